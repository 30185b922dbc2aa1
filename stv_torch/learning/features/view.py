"""The part of a frame that the classifier looks at, and at what resolution."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor
from typing_extensions import Self

from stv_torch.clip.footage import Footage
from stv_torch.core.grids import Size
from stv_torch.core.patches import Patch, picture_of

USUAL_PIXELS = 480 * 854
CROP_STEP = 64  # Convolutions are set up anew for each size, so crops come in few.
# The features suit objects whose area has a square root between these many pixels.
_SMALL_OBJECT = 100
_LARGE_OBJECT = 220
_MOST_ENLARGEMENT = 3.0
_ZOOM_STEP = 0.7  # A few fixed zooms keep what was learned valid.
_WIDE_ROOM = 1.3  # Around the last region, for the objects to move in.
_NARROW_ROOM = 1.1


@dataclass(frozen=True)
class View:
    """A picture for the backbone, with sides of 16 k + 1. Its four levels are the grids of the features."""

    picture: Patch

    @classmethod
    def around(cls, region: Patch, areas: np.ndarray, frame: Size, pixels: int) -> Self:
        """A view of at most about `pixels` that holds `region`.

        It shows the whole frame, shrunk if the objects' (N,) `areas` are large. If they are small, it shows
        a part of the frame closer up.
        """
        side = math.sqrt(float(areas.sum()) / math.sqrt(max(1, int(np.count_nonzero(areas)))))
        detail = max(1, math.sqrt(pixels / USUAL_PIXELS))  # A larger picture raises the limits in proportion.
        most_scale = detail * _MOST_ENLARGEMENT
        scale = min(math.sqrt(pixels / (frame[0] * frame[1])), most_scale)
        for _ in range(2):
            if side * scale > detail * _LARGE_OBJECT:
                scale *= _ZOOM_STEP
        height, width = (16 * max(1, round(length * scale / 16)) + 1 for length in frame)

        left, top, right, bottom = region.edges
        span = max((right - left) / frame[1], (bottom - top) / frame[0])
        least_share = max(_WIDE_ROOM * span, side * scale / (detail * _SMALL_OBJECT), scale / most_scale)
        share = 1.0
        while share * _ZOOM_STEP >= least_share:
            share *= _ZOOM_STEP
        shown = max(1, round(frame[0] * share)), max(1, round(frame[1] * share))
        return cls(_centred(region, shown, (height, width), frame))

    def narrowed(self, region: Patch, frame: Size) -> "View":
        """A view at the same scale that shows little more than `region`."""
        left, top, right, bottom = region.edges
        picture = self.picture
        height = min(picture.size[0], _crop_side((bottom - top) / picture.step_y))
        width = min(picture.size[1], _crop_side((right - left) / picture.step_x))
        shown = max(1, round(height * picture.step_y)), max(1, round(width * picture.step_x))
        return View(_centred(region, shown, (height, width), frame))

    def shows(self, region: Patch, frame: Size) -> bool:
        """Whether it holds as much of `region` as lies in the frame, to within a cell of its last level."""
        wanted = np.clip(region.edges, 0, frame[::-1] * 2)
        missing = (np.array(self.picture.edges) - wanted) * (1, 1, -1, -1)
        return bool((missing <= self.level(3).step_x).all())

    def level(self, level: int) -> Patch:
        """The grid of one level of features: every 2nd, 4th, 8th or 16th pixel."""
        return self.picture.every(2 << level)

    def look(self, footage: Footage, index: int) -> Tensor:
        """(3, H, W) uint8, the picture of a frame."""
        return picture_of(footage.frame(index), self.picture)


def _crop_side(span: float) -> int:
    return CROP_STEP * math.ceil((_NARROW_ROOM * span + 1) / CROP_STEP) + 1


def _centred(region: Patch, shown: Size, size: Size, frame: Size) -> Patch:
    """A picture of `size` that shows `shown` pixels around the region, moved to lie within the frame."""
    left, top, right, bottom = region.edges
    x = min(max(round((left + right - shown[1]) / 2), 0), frame[1] - shown[1])
    y = min(max(round((top + bottom - shown[0]) / 2), 0), frame[0] - shown[0])
    return Patch.covering(shown, size, x, y)
