"""The part of a frame that the classifier looks at, and at what resolution."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor
from typing_extensions import Self

from stv_torch.clip.footage import Footage
from stv_torch.core.grids import Size
from stv_torch.core.patches import Patch, picture_of

# The features suit objects whose area has a square root between these many pixels.
_SMALL_OBJECT, _LARGE_OBJECT = 100, 220
_CROWD_POWER = 0.5  # N objects count as one of their total area over N to this power.
_MOST_ENLARGEMENT = 3.0
_USUAL_PIXELS = 480 * 854  # A larger picture raises those three limits in proportion to its side.
_STEP = 0.7  # Between zooms. A few fixed ones keep what was learned valid.
_ROOM = 1.3  # Around the last region, for the objects to move in.
_CROP_ROOM = 1.1
_CROP_STEP = 64  # Convolutions are set up anew for each size, so crops come in few.


@dataclass(frozen=True)
class View:
    """A picture for the backbone, with sides of 16 k + 1."""

    picture: Patch

    @classmethod
    def around(cls, region: Patch, areas: np.ndarray, frame: Size, pixels: int) -> Self:
        """At most about `pixels`: the whole frame, or the `region` closer up for small (N,) `areas`."""
        area = float(areas.sum()) / max(1, int(np.count_nonzero(areas))) ** _CROWD_POWER
        detail = max(1, math.sqrt(pixels / _USUAL_PIXELS))
        small, large, most = (detail * limit for limit in (_SMALL_OBJECT, _LARGE_OBJECT, _MOST_ENLARGEMENT))
        scale = min(math.sqrt(pixels / (frame[0] * frame[1])), most)
        for _ in range(2):
            scale *= _STEP if math.sqrt(area) * scale > large else 1
        height, width = (16 * max(1, round(side * scale / 16)) + 1 for side in frame)
        left, top, right, bottom = region.edges
        span = max((right - left) / frame[1], (bottom - top) / frame[0])
        least = max(_ROOM * span, math.sqrt(area) * scale / small, scale / most)
        share = min((_STEP**zoom for zoom in range(6) if _STEP**zoom >= least), default=1.0)
        shown = max(1, round(frame[0] * share)), max(1, round(frame[1] * share))
        return cls(_centred(region, shown, (height, width), frame))

    def narrowed(self, region: Patch, frame: Size) -> "View":
        """At the same scale, little more than the `region`."""
        (left, top, right, bottom), picture = region.edges, self.picture
        height, width = (
            min(side, _CROP_STEP * math.ceil((_CROP_ROOM * span / step + 1) / _CROP_STEP) + 1)
            for side, span, step in zip(
                picture.size, (bottom - top, right - left), (picture.step_y, picture.step_x), strict=True
            )
        )
        shown = max(1, round(height * picture.step_y)), max(1, round(width * picture.step_x))
        return View(_centred(region, shown, (height, width), frame))

    def shows(self, region: Patch, frame: Size) -> bool:
        """Whether it holds as much of `region` as lies in the frame, to within a cell of its last level."""
        own, wanted = np.array(self.picture.edges), np.clip(region.edges, 0, frame[::-1] * 2)
        return bool(((own - wanted) * (1, 1, -1, -1) <= self.level(3).step_x).all())

    def level(self, level: int) -> Patch:
        """The grid of one level of features: every 2nd, 4th, 8th or 16th pixel."""
        return self.picture.every(2 << level)

    def look(self, footage: Footage, index: int) -> Tensor:
        """(3, H, W) uint8."""
        return picture_of(footage.frame(index), self.picture)


def _centred(region: Patch, shown: Size, size: Size, frame: Size) -> Patch:
    left, top, right, bottom = region.edges
    x = min(max(round((left + right - shown[1]) / 2), 0), frame[1] - shown[1])
    y = min(max(round((top + bottom - shown[0]) / 2), 0), frame[0] - shown[0])
    return Patch.covering(shown, size, x, y)
