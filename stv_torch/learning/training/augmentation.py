"""Exactly labelled pictures from a given mask: altered copies, and the objects on later backgrounds."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.core.grids import (
    Size,
    as_colours,
    from_host,
    look_up,
    near_boundary,
    nearest_pixel,
    resize,
    size_of,
    xy,
)
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.ragged import take
from stv_torch.learning.features.cues import Cues
from stv_torch.learning.features.view import CROP_STEP, View
from stv_torch.learning.training.pseudo_labels import Observation
from stv_torch.memory.semantic import SemanticMemory

# How far copies and pastes differ from the given frame.
_LOG_SCALE = 0.3
_RADIANS = 0.4
_LOG_EXPOSURE = 0.25
_LOG_TINT = 0.07
_HAZE = 0.05
_STREAK = 3  # Pixels of motion blur to either side.
_MIRRORED_SHARE = 1 / 3
# Each copy's change of scale and of angle, as shares of those. Later ones are more blurred.
_COPIES = ((0, 0), (-1, 0.5), (1, -0.5), (0.5, -1))
_MOST_GROWTH = 2  # Pastes follow the objects' size up to this factor.
_PLACES = 12  # Tried for each paste.
_DISTANCE_COST = 0.03  # For each width that a paste lies from the objects, against covering all of one.
_BORDER = 24  # Pixels of background around a pasted object.
_UNSURE_RIM = 3  # Points of level 0 around an outline that is the tracker's own, which are not learned from.


class Example(NamedTuple):
    """A (3, H, W) picture, its cues, and on level 0 the (h, w) labels and which of them are known."""

    picture: Tensor
    cues: Cues
    labels: Tensor
    usable: Tensor


class _Pose(NamedTuple):
    """How a new picture shows the given one."""

    is_mirrored: bool = False
    scale: float = 1.0
    angle: float = 0.0


class ReferenceFrame:
    """A keyframe as the classifier sees it, from which examples are made."""

    def __init__(
        self,
        footage: Footage,
        index: int,
        keyframe: Keyframe,
        pixels: int,
        seed: int,
        memory: SemanticMemory | None = None,
    ) -> None:
        given = keyframe.seed()
        self.keyframe = keyframe
        self.speaks_of = keyframe.speaks_of.cpu().numpy()
        self.areas = given.areas()
        self._view = view = View.around(given.patch, self.areas, footage.size, pixels)
        estimate = keyframe.estimate(view.level(0))
        self._objects = estimate.probabilities[1:]
        self._centre, self._span = _bounds(estimate.levels.max(0) > 0)
        self._colours = as_colours(view.look(footage, index))
        semantics = memory.given_features(index, view.level(3)) if memory else None
        self._cues = Cues.around(footage, view, index, self._objects, semantics)
        self._random = np.random.default_rng([index, seed])

    def copies(self, count: int) -> Iterator[Example]:
        """The frame itself, then up to `count` mirrored, scaled, turned and blurred copies."""
        yield self._copy(_Pose(), blur=1, gain=1)
        for number, (growth, turn) in enumerate(_COPIES[:count]):
            pose = _Pose(number % 2 == 0, math.exp(growth * _LOG_SCALE), turn * _RADIANS)
            gain = math.exp(growth * _LOG_EXPOSURE / 2)
            yield self._copy(pose, blur=number + 1 if number > 1 else 1, gain=gain)

    def pasted(self, frame: Observation, taken: Tensor, usual_area: np.ndarray, side: int) -> Example:
        """The objects at about their (N,) usual area, in a crop of a later frame with (h, w) labels `taken`.

        A frame's own labels repeat the classifier's errors. These show true boundaries on that background.
        """
        is_shown = self.areas > 0
        growth = math.sqrt(usual_area[is_shown].sum() / max(self.areas[is_shown].sum(), 1))
        growth = min(max(growth, 1 / _MOST_GROWTH), _MOST_GROWTH)
        usual_scale = growth * self._view.picture.step_x / frame.view.picture.step_x
        height, width = size = (
            min(frame.picture.shape[1], side, _crop_side(self._span[0] * usual_scale)),
            min(frame.picture.shape[2], side, _crop_side(self._span[1] * usual_scale)),
        )
        places = self._random_places(size, usual_scale)
        objects = look_up(self._objects[None], places, "zeros", corners=True)[0]
        alpha = objects.sum(0).mul_(2).sub_(0.5).clamp_(0, 1)
        layer = self._layer(look_up(self._colours[None], places, corners=True)[0], alpha)

        y, x = self._free_place(frame.coarse.objects.sum(0), size)
        behind = frame.picture[:, y : y + height, x : x + width]
        picture = layer[:3].addcmul(behind, 1 - layer[3], value=1 / 255)
        labels = (objects[:, ::2, ::2].max(0).indices + 1).mul_(alpha[::2, ::2] > 0.5)
        under = taken[None, y // 2 : (y + height + 1) // 2, x // 2 : (x + width + 1) // 2].float()
        window = 2 * _UNSURE_RIM + 1
        across = F.max_pool2d(under, (1, window), 1, (0, _UNSURE_RIM))
        is_free = F.max_pool2d(across, (window, 1), 1, (_UNSURE_RIM, 0))[0] == 0
        return Example(picture, self._cues.at(places), labels, is_free.logical_or_(labels))

    def _copy(self, pose: _Pose, blur: int, gain: float) -> Example:
        keyframe = self.keyframe
        height, width = size = size_of(self._colours)
        places = self._places(size, self._centre, self._centre, pose)
        blurred = resize(self._colours[None], (max(1, height // blur), max(1, width // blur)))
        picture = look_up(blurred, places, "reflection", corners=True)[0].mul_(gain).clamp_(0, 1)
        grid = places[0, :, ::2, ::2]
        points = (grid.permute(1, 2, 0) + 1) * xy((width - 1) / 2, (height - 1) / 2, grid.device)
        pixels = nearest_pixel(self._view.picture.in_frame(points), size_of(keyframe.labels))
        labels = take(keyframe.labels, pixels).long()
        usable = grid.abs().amax(0) < 1 + 1e-3
        if keyframe.unlabelled is not None:
            usable &= ~take(keyframe.unlabelled, pixels)
        if keyframe.is_mended:
            usable &= ~near_boundary(labels, _UNSURE_RIM - 1)
        return Example(picture, self._cues.at(places), labels, usable)

    def _random_places(self, size: Size, usual_scale: float) -> Tensor:
        """(1, 2, H, W) places of a crop that shows the objects, or any part of them if they do not fit."""
        random = self._random
        # What tells several objects apart is often slight, so they are pasted nearly as they were given.
        leeway = 1 if len(self._objects) == 1 else 0.5
        pose = _Pose(
            is_mirrored=random.random() < _MIRRORED_SHARE,
            scale=usual_scale * math.exp(leeway * random.uniform(-_LOG_SCALE, _LOG_SCALE)),
            angle=leeway * random.uniform(-_RADIANS, _RADIANS),
        )
        overhang = (self._span - np.array(size) / pose.scale + _BORDER).clip(0)
        aim = self._centre + random.uniform(-0.5, 0.5, 2) * overhang
        return self._places(size, np.array(size) / 2, aim, pose)

    def _layer(self, colours: Tensor, alpha: Tensor) -> Tensor:
        """(4, H, W) premultiplied colours and alpha. A lone object gets other light, and motion blur."""
        random = self._random
        if len(self._objects) > 1:
            return torch.cat([colours * alpha, alpha[None]])
        gains = np.exp(random.normal(0, _LOG_EXPOSURE) + random.normal(0, _LOG_TINT, (3, 1, 1)))
        haze = _HAZE * random.uniform(-0.5, 1.5)
        colours = (colours + haze).mul_(from_host(gains, colours.device)).clamp_(0, 1)
        layer = torch.cat([colours * alpha, alpha[None]])
        reach = int(random.integers(-_STREAK, _STREAK)) + 1  # Half of the pastes stay sharp.
        return F.avg_pool2d(layer, (1, 2 * reach + 1), 1, (0, reach)) if reach > 0 else layer

    def _free_place(self, taken: np.ndarray, size: Size) -> tuple[int, int]:
        """The even (y, x) of a crop that is level with and near the objects, but covers little of them.

        `taken` is where they are on level 2.
        """
        height, width = size
        level_with = 4 * _bounds(taken > 0.5)[0] - np.array(size) / 2
        furthest = 8 * (np.array(taken.shape) - 1) + 1 - size
        tried = self._random.normal(level_with, (height / 4, width), (_PLACES, 2)).clip(0, furthest)

        def cost(corner: list[int]) -> float:
            y, x = corner
            covered = taken[y // 8 : (y + height) // 8, x // 8 : (x + width) // 8].mean()
            return covered + _DISTANCE_COST * abs(x - level_with[1]) / width

        y, x = min((tried.astype(int) // 2 * 2).tolist(), key=cost)
        return y, x

    def _places(self, size: Size, pivot: np.ndarray, origin: np.ndarray, pose: _Pose) -> Tensor:
        """(1, 2, H, W) where each new pixel lies in the given picture. (y, x) `pivot` shows `origin`."""
        cos = math.cos(pose.angle) / pose.scale
        sin = math.sin(pose.angle) / pose.scale
        flip = -1 if pose.is_mirrored else 1
        unit = 2 / (np.array(size_of(self._colours)[::-1])[:, None] - 1)
        across = (np.outer([flip * cos, sin], np.arange(size[1]) - pivot[1]) + origin[::-1, None]) * unit - 1
        down = np.outer([-flip * sin, cos], np.arange(size[0]) - pivot[0]) * unit
        device = self._colours.device
        return from_host(across[None, :, None], device) + from_host(down[None, ..., None], device)


def _crop_side(span: float) -> int:
    """Room for an object and a border."""
    return max(1, round((span + 2 * _BORDER) / CROP_STEP)) * CROP_STEP + 1


def _bounds(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (y, x) centre and the (height, width) of a mask, in half cells; of all of it if it is empty."""
    lines = [np.flatnonzero(mask.any(axis) | ~mask.any()) for axis in (1, 0)]
    first = np.array([line[0] for line in lines])
    last = np.array([line[-1] for line in lines])
    return first + last, 2 * (last + 1 - first)
