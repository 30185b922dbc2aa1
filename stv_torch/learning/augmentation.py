"""Exactly labelled pictures from a given mask: altered copies, and the objects on later backgrounds."""

import math
import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.core.grids import (
    Size,
    as_colours,
    dilate,
    is_inside,
    nearest_pixel,
    pixel_grid,
    resize,
    sample,
    size_of,
)
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.patches import Estimate, extent
from stv_torch.core.ragged import take
from stv_torch.learning.cues import Cues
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
_PLACES = 12  # Tried for each paste.
_BORDER = 24  # Pixels of background around a pasted object.


class Example(NamedTuple):
    """A (3, H, W) picture, its cues, and on its grid the (h, w) labels and which of them are known."""

    picture: Tensor
    cues: Cues
    labels: Tensor
    usable: Tensor


class ReferenceFrame:
    """A keyframe as the classifier sees it."""

    def __init__(self, footage: Footage, index: int, keyframe: Keyframe, pixels: int) -> None:
        seed = keyframe.seed()
        self.keyframe, self.area = keyframe, float(seed.areas().sum())
        self._view = View.around(seed.patch, self.area, footage.size, pixels)
        self._objects = keyframe.estimate(self._view.level(0)).probabilities[1:]
        self._picture = self._view.look(footage, index)
        self._cues = Cues.of(footage, self._view, index, F.avg_pool2d(self._objects, 3, 2, 1))
        self._centre, self._span = _bounds(self._objects.sum(0) > 0)
        self._random = random.Random(index)

    def copies(self, count: int) -> Iterator[Example]:
        """The frame itself, then up to `count` mirrored, scaled, turned or blurred copies."""
        size, keyframe = size_of(self._picture), self.keyframe
        for mirrored, scale, degrees, blur, gain in ((False, 1.0, 0, 1, 1.0), *_COPIES[:count]):
            sources = self._sources(size, self._centre, self._centre, mirrored, scale, math.radians(degrees))
            blurred = resize(self._picture[None], (max(1, size[0] // blur), max(1, size[1] // blur)))[0]
            picture = (sample(as_colours(blurred), sources, size, "reflection") * gain).clamp_(0, 1)
            pixels = nearest_pixel(self._view.picture.in_frame(sources[::2, ::2]), size_of(keyframe.labels))
            usable = is_inside(sources[::2, ::2], size)
            if keyframe.unlabelled is not None:
                usable &= ~take(keyframe.unlabelled, pixels)
            yield Example(picture, self._cues.at(sources), take(keyframe.labels, pixels).long(), usable)

    def pasted(self, picture: Tensor, view: View, taken: Tensor, area: float, side: int) -> Example:
        """The objects at about `area`, beside the (h, w) `taken` pixels in a crop of a later picture.

        A frame's own labels repeat the classifier's errors. These show true boundaries on that background.
        """
        uniform = self._random.uniform
        # What tells several objects apart is often slight, so they are pasted nearly as they were given.
        is_alone = len(self._objects) == 1
        leeway, growth = 1 if is_alone else 0.5, min(max(math.sqrt(area / max(self.area, 1)), 0.5), 2)
        scale = (
            growth
            * math.exp(leeway * uniform(-_LOG_SCALE, _LOG_SCALE))
            * self._view.picture.step_x
            / view.picture.step_x
        )
        height, width = size = (
            min(picture.shape[1], side, int(self._span[0] * scale + 2 * _BORDER) // 16 * 16 + 1),
            min(picture.shape[2], side, int(self._span[1] * scale + 2 * _BORDER) // 16 * 16 + 1),
        )
        y, x = self._free_place(taken, size)
        aim = [
            centre + uniform(-0.5, 0.5) * max(0, span - shown / scale + _BORDER)
            for centre, span, shown in zip(self._centre, self._span, size, strict=True)
        ]
        mirrored, angle = uniform(0, 3) < 1, leeway * uniform(-_RADIANS, _RADIANS)
        sources = self._sources(size, (height / 2, width / 2), aim, mirrored, scale, angle)
        objects = sample(self._objects, sources / 2, padding="zeros")
        colours, alpha = sample(as_colours(self._picture), sources), (2 * objects.sum(0) - 0.5).clamp(0, 1)
        layer = torch.cat([(self._relit(colours) if is_alone else colours) * alpha, alpha[None]])
        streak = self._random.choice([1, 1, 1, 3, 5, 7]) if is_alone else 1
        layer = F.avg_pool2d(layer, (1, streak), 1, (0, streak // 2))
        crop = as_colours(picture[:, y : y + height, x : x + width]) * (1 - layer[3]) + layer[:3]
        labels = Estimate.of_objects(objects[:, ::2, ::2], view.level(0)).probabilities.max(0).indices
        under = dilate(taken[y // 2 : (y + height + 1) // 2, x // 2 : (x + width + 1) // 2], 3)
        return Example(crop, self._cues.at(sources), labels, (labels > 0) | ~under)

    def _relit(self, colours: Tensor) -> Tensor:
        """(3, H, W) colours under haze, another exposure and another white."""
        haze, exposure = self._random.uniform(*_HAZE), self._random.gauss(0, _LOG_EXPOSURE)
        channels = [
            (channel + haze) * math.exp(exposure + self._random.gauss(0, _LOG_TINT)) for channel in colours
        ]
        return torch.stack(channels).clamp_(0, 1)

    def _free_place(self, taken: Tensor, size: Size) -> tuple[int, int]:
        """The even (y, x) of a crop that is level with and near the objects, but covers little of them."""
        coarse, places = taken[::4, ::4].cpu(), []
        middle = [4 * centre for centre in _bounds(coarse)[0]]
        for _ in range(_PLACES):
            y, x = (
                int(min(max(self._random.gauss(centre - side / 2, spread * side), 0), 2 * grid - 1 - side))
                // 2
                * 2
                for centre, side, spread, grid in zip(middle, size, (0.25, 1), taken.shape, strict=True)
            )
            covered = coarse[y // 8 : (y + size[0]) // 8, x // 8 : (x + size[1]) // 8].numpy().mean()
            places.append((covered + _DISTANCE_COST * abs(x + size[1] / 2 - middle[1]) / size[1], y, x))
        return min(places)[1:]

    def _sources(
        self,
        size: Size,
        pivot: Sequence[float],
        origin: Sequence[float],
        mirrored: bool,
        scale: float,
        angle: float,
    ) -> Tensor:
        """(H, W, 2) where each new pixel lies in the given picture. (y, x) `pivot` shows `origin`."""
        x, y = pixel_grid(size, self._picture.device).unbind(-1)
        x, y, cos, sin = x - pivot[1], y - pivot[0], math.cos(angle) / scale, math.sin(angle) / scale
        return torch.stack(
            [(cos * x - sin * y) * (-1 if mirrored else 1) + origin[1], sin * x + cos * y + origin[0]], -1
        )


def _bounds(mask: Tensor) -> tuple[list[float], list[float]]:
    """The (y, x) centre and the (height, width) of a mask on the grid, in pixels of the picture."""
    spans = extent(mask) or [slice(0, side) for side in mask.shape]
    return [span.start + span.stop - 1 for span in spans], [2 * (span.stop - span.start) for span in spans]
