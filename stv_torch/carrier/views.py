"""The part of each frame of an interval that the classifier looks at, and at what resolution."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.core.boxes import (
    centred,
    clipped,
    enclosing,
    extents,
    is_present,
    padded,
    patch_over,
    whole_frame,
)
from stv_torch.core.grids import Size, from_host
from stv_torch.core.patches import Patch, picture_of

_MARGIN = 0.15  # Around the objects, as a share of their box's mean side,
_LEAST_MARGIN = 0.04  # and as a share of the frame's shorter side.
_MOST_ENLARGEMENT = 2.5
_SIZE_STEP = 32  # Convolutions are set up anew for each size, so pictures come in few.


class Views(NamedTuple):
    """One picture for each of B frames. All have one size, with sides of 16 k + 1, so they make a batch."""

    frames: list[int]
    pictures: list[Patch]

    @classmethod
    def around(
        cls,
        frames: list[int],
        boxes: np.ndarray,
        areas: np.ndarray,
        size: Size,
        object_side: int,
        pixels: int,
    ) -> "Views":
        """Place a view around the (B, N, 4) boxes of each frame, or on the whole of one that has none.

        Objects of those (N,) areas appear about `object_side` pixels across, in at most about `pixels`.
        """
        regions = clipped(padded(enclosing(boxes), _MARGIN, _LEAST_MARGIN * min(size)), size)
        regions[~is_present(regions)] = whole_frame(size)
        extent = extents(regions).max(0).clip(1)
        side = math.sqrt(np.median(areas[areas > 0])) if areas.any() else min(size)
        scale = min(object_side / side, _MOST_ENLARGEMENT, math.sqrt(pixels / extent.prod()))
        width, height = shape = _SIZE_STEP * np.ceil(extent * scale / _SIZE_STEP).astype(int) + 1
        shown = centred(regions, shape / scale, size)
        return cls(frames, [patch_over(box, (int(height), int(width))) for box in shown])

    def part(self, rows: slice) -> "Views":
        """Return the views of some of the frames."""
        return Views(self.frames[rows], self.pictures[rows])

    def grids(self, level: int) -> list[Patch]:
        """Return each frame's grid on a level of the features: every 2nd, 4th, 8th or 16th pixel."""
        return [picture.every(2 << level) for picture in self.pictures]

    def places(self, level: int, footage: Footage) -> Tensor:
        """Return the (B, 2, h, w) places of a level's points in the frames, as `look_up` takes them."""
        grids = self.grids(level)
        height, width = grids[0].size
        lines = np.array([np.concatenate(grid.lines()) for grid in grids])
        sides = np.repeat(footage.size[::-1], (width, height))
        x, y = from_host((2 * lines + 1) / sides - 1, footage.device).split([width, height], 1)
        return torch.stack([x[:, None].expand(-1, height, -1), y[..., None].expand(-1, -1, width)], 1)

    def within(self, places: Tensor, size: Size) -> Tensor:
        """Turn (B, 2, h, w) places in the frames into places between the corner points of the views."""
        first = np.array([(picture.x, picture.y) for picture in self.pictures])
        spans = np.array([(p.step_x * (p.size[1] - 1), p.step_y * (p.size[0] - 1)) for p in self.pictures])
        frame = np.array(size[::-1])
        change = np.stack([(frame - 1 - 2 * first) / spans - 1, frame / spans])
        offset, scale = from_host(change[..., None, None], places.device)
        return offset.addcmul(places, scale)

    def look(self, footage: Footage) -> Tensor:
        """Return the (B, 3, H, W) uint8 pictures."""
        pictures = map(picture_of, map(footage.frame, self.frames), self.pictures)
        return torch.stack([picture.permute(1, 2, 0) for picture in pictures]).permute(0, 3, 1, 2)
