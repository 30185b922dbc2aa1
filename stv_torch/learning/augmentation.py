"""Exactly labelled pictures from a given mask: altered copies, and the objects on later backgrounds."""

import math
import random
from collections.abc import Iterator, Sequence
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
from stv_torch.learning.cues import Cues
from stv_torch.learning.pseudo_labels import Observation
from stv_torch.learning.view import View

# Mirrored, scale, degrees, blur in pixels, and gain.
_COPIES = (
    (True, 1.0, 0, 1, 1.0),
    (False, 0.75, 12, 1, 0.85),
    (True, 1.3, -12, 3, 1.15),
    (False, 1.1, -20, 4, 1.0),
)
# How far a lone object's pastes differ from it. Several objects' differ half as much in scale and angle.
_LOG_SCALE, _RADIANS, _HAZE, _LOG_EXPOSURE, _LOG_TINT = 0.3, 0.4, (-0.03, 0.08), 0.25, 0.07
_DISTANCE_COST = 0.03  # For each width that a paste lies from the objects, against covering all of one.
_MOST_GROWTH = 2  # Pastes follow the objects' size up to this factor.
_STREAKS = (1, 1, 1, 3, 5, 7)  # Lengths of motion blur, in pixels.
_PLACES = 12  # Tried for each paste.
_CROP_STEP = 64
_BORDER = 24  # Pixels of background around a pasted object.
_UNSURE_RIM = 2  # Grid points to either side of a mended mask's outline, which are not learned from.


class Example(NamedTuple):
    """A (3, H, W) picture, its cues, and on its grid the (h, w) labels and which of them are known."""

    picture: Tensor
    cues: Cues
    labels: Tensor
    usable: Tensor


class ReferenceFrame:
    """A keyframe as the classifier sees it."""

    def __init__(self, footage: Footage, index: int, keyframe: Keyframe, pixels: int, seed: int) -> None:
        given = keyframe.seed()
        self.keyframe, self.speaks_of, self.areas = keyframe, keyframe.speaks_of.cpu().numpy(), given.areas()
        self._view = View.around(given.patch, self.areas, footage.size, pixels)
        estimate = keyframe.estimate(self._view.level(0))
        self._objects, self._present = estimate.probabilities[1:], estimate.levels.max(0) > 0
        self._colours = as_colours(self._view.look(footage, index))
        self._cues = Cues.around(footage, self._view, index, self._objects)
        self._random = random.Random(index + 1000 * seed)

    def copies(self, count: int) -> Iterator[Example]:
        """The frame itself, then up to `count` mirrored, scaled, turned or blurred copies."""
        size, keyframe, (centre, _) = size_of(self._colours), self.keyframe, _bounds(self._present)
        for mirrored, scale, degrees, blur, gain in ((False, 1.0, 0, 1, 1.0), *_COPIES[:count]):
            places = self._places(size, centre, centre, mirrored, scale, math.radians(degrees))
            blurred = resize(self._colours[None], (max(1, size[0] // blur), max(1, size[1] // blur)))
            picture = look_up(blurred, places, "reflection", corners=True)[0].mul_(gain).clamp_(0, 1)
            grid = places[0, :, ::2, ::2]
            points = (grid.permute(1, 2, 0) + 1) * xy((size[1] - 1) / 2, (size[0] - 1) / 2, grid.device)
            pixels = nearest_pixel(self._view.picture.in_frame(points), size_of(keyframe.labels))
            usable = grid.abs().amax(0) < 1.001
            if keyframe.unlabelled is not None:
                usable &= ~take(keyframe.unlabelled, pixels)
            labels = take(keyframe.labels, pixels).long()
            if keyframe.is_mended:
                usable &= ~near_boundary(labels, _UNSURE_RIM)
            yield Example(picture, self._cues.at(places), labels, usable)

    def pasted(self, frame: Observation, taken: Tensor, usual_area: np.ndarray, side: int) -> Example:
        """The objects at about their (N,) usual area, in a crop of a later frame with (h, w) labels `taken`.

        A frame's own labels repeat the classifier's errors. These show true boundaries on that background.
        """
        uniform, picture = self._random.uniform, frame.picture
        chosen = self.areas > 0
        centre, span = _bounds(self._present)
        # What tells several objects apart is often slight, so they are pasted nearly as they were given.
        is_alone = len(self._objects) == 1
        leeway = 1 if is_alone else 0.5
        growth = math.sqrt(usual_area[chosen].sum() / max(self.areas[chosen].sum(), 1))
        usual = (
            min(max(growth, 1 / _MOST_GROWTH), _MOST_GROWTH)
            * self._view.picture.step_x
            / frame.view.picture.step_x
        )
        scale = usual * math.exp(leeway * uniform(-_LOG_SCALE, _LOG_SCALE))
        height, width = size = (
            min(picture.shape[1], side, _crop_side(span[0] * usual)),
            min(picture.shape[2], side, _crop_side(span[1] * usual)),
        )
        y, x = self._free_place(frame.survey.objects.sum(0), size)
        aim = [
            middle + uniform(-0.5, 0.5) * max(0, length - shown / scale + _BORDER)
            for middle, length, shown in zip(centre, span, size, strict=True)
        ]
        mirrored, angle = uniform(0, 3) < 1, leeway * uniform(-_RADIANS, _RADIANS)
        places = self._places(size, (height / 2, width / 2), aim, mirrored, scale, angle)
        objects = look_up(self._objects[None], places, "zeros", corners=True)[0]
        colours, alpha = (
            look_up(self._colours[None], places, corners=True)[0],
            objects.sum(0).mul_(2).sub_(0.5).clamp_(0, 1),
        )
        layer = torch.cat([(self._relit(colours) if is_alone else colours) * alpha, alpha[None]])
        if is_alone and (streak := self._random.choice(_STREAKS)) > 1:
            layer = F.avg_pool2d(layer, (1, streak), 1, (0, streak // 2))
        behind = picture[:, y : y + height, x : x + width]
        crop = layer[:3].addcmul(behind, 1 - layer[3], value=1 / 255)
        shown = objects[:, ::2, ::2]
        labels = (shown.max(0).indices + 1).mul_(alpha[::2, ::2] > 0.5)
        under = taken[None, y // 2 : (y + height + 1) // 2, x // 2 : (x + width + 1) // 2].float()
        is_free = F.max_pool2d(F.max_pool2d(under, (1, 7), 1, (0, 3)), (7, 1), 1, (3, 0))[0] == 0
        return Example(crop, self._cues.at(places), labels, is_free.logical_or_(labels))

    def _relit(self, colours: Tensor) -> Tensor:
        """(3, H, W) colours under haze, another exposure and another white."""
        haze, exposure = self._random.uniform(*_HAZE), self._random.gauss(0, _LOG_EXPOSURE)
        gains = np.exp([exposure + self._random.gauss(0, _LOG_TINT) for _ in range(3)])
        return (colours + haze).mul_(from_host(gains[:, None, None], colours.device)).clamp_(0, 1)

    def _free_place(self, taken: np.ndarray, size: Size) -> tuple[int, int]:
        """The even (y, x) of a crop that is level with and near the objects, but covers little of them.

        `taken` is where they are on level 2.
        """
        middle, places = (
            [4 * centre for centre in _bounds(taken > 0.5)[0]],
            [],
        )
        for _ in range(_PLACES):
            y, x = (
                int(min(max(self._random.gauss(centre - side / 2, spread * side), 0), 8 * cells - 7 - side))
                // 2
                * 2
                for centre, side, spread, cells in zip(middle, size, (0.25, 1), taken.shape, strict=True)
            )
            covered = taken[y // 8 : (y + size[0]) // 8, x // 8 : (x + size[1]) // 8].mean()
            places.append((covered + _DISTANCE_COST * abs(x + size[1] / 2 - middle[1]) / size[1], y, x))
        return min(places)[1:]

    def _places(
        self,
        size: Size,
        pivot: Sequence[float],
        origin: Sequence[float],
        mirrored: bool,
        scale: float,
        angle: float,
    ) -> Tensor:
        """(1, 2, H, W) where each new pixel lies in the given picture. (y, x) `pivot` shows `origin`."""
        cos, sin, flip = math.cos(angle) / scale, math.sin(angle) / scale, -1 if mirrored else 1
        x, y = np.arange(size[1]) - pivot[1], np.arange(size[0]) - pivot[0]
        unit = 2 / (np.array(size_of(self._colours)[::-1])[:, None] - 1)
        across = (np.outer([flip * cos, sin], x) + np.array(origin)[::-1, None]) * unit - 1
        down = np.outer([-flip * sin, cos], y) * unit
        device = self._colours.device
        return from_host(across[None, :, None], device) + from_host(down[None, ..., None], device)


def _crop_side(span: float) -> int:
    """Room for an object and a border. Convolutions are set up anew for each size, so crops come in few."""
    return max(1, round((span + 2 * _BORDER) / _CROP_STEP)) * _CROP_STEP + 1


def _bounds(mask: np.ndarray) -> tuple[list[float], list[float]]:
    """The (y, x) centre and the (height, width) of a mask on the grid, in pixels of the picture."""
    lines = [np.flatnonzero(mask.any(axis) | ~mask.any()) for axis in (1, 0)]
    return [line[0] + line[-1] for line in lines], [2 * (line[-1] + 1 - line[0]) for line in lines]
