"""The pixels near a mask's edge, as a list. They are few, so all work on them is cheap."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from stv_torch.core.devices import has_all_operators
from stv_torch.core.grids import Size, from_host
from stv_torch.core.opencv import cv2

RING = 3  # Pixels beyond the open ones that are listed too, since their windows include the open ones.
_CELL = 1.4  # The side of a cell, in band radii.
_OPEN_SHARE = 0.7  # Of a thin part's half-width. Its core stays solid, and that of a narrow gap stays clear.
_SHORT_OF_RADIUS = 0.45  # Depths are counted from between pixels, and the radius from the nearest one beyond.
_SMOOTHING = 1.0  # In pixels. It takes the staircase out of the distances.


class Band(NamedTuple):
    """A list of the M pixels near a mask's edge.

    The first U are open, which means that their alpha is to be found. The others have the mask's value.

    Statistics that vary slowly along the edge are kept on a grid of cells.
    """

    pixels: Tensor  # (M,) flat indices in the window
    inside: Tensor  # (M,) the mask, as 0 and 1
    distance: Tensor  # (M,) from the mask's edge in pixels, positive inside
    room: Tensor  # (U,) how far the open pixels extend from the edge on this side
    neighbours: Tensor  # (5, 5, M) the place in the list of each pixel around; its own, if that is not listed
    cells: Tensor  # (M,) flat indices in the grid
    places: Tensor  # (1, 1, M, 2) on the grid, as `grid_sample` takes them
    grid: Size
    radius: int  # how far from the edge a pixel may be open

    @property
    def open_count(self) -> int:
        """The number of open pixels, U."""
        return len(self.room)

    def windows(self) -> tuple[Tensor, Tensor]:
        """Return the (9, M) places of each pixel's 3x3 window, and (M,) whether all nine are listed."""
        places = self.neighbours[1:4, 1:4].flatten(0, 1)
        return places, (places == places[4]).sum(0) == 1

    def sums(self, values: Tensor) -> Tensor:
        """Add up the (C, M) values in each cell, giving (C, h, w)."""
        sums = values.new_zeros(len(values), self.grid[0] * self.grid[1])
        return sums.index_add_(1, self.cells, values).view(-1, *self.grid)

    def at_open_pixels(self, values: Tensor) -> Tensor:
        """Interpolate the (C, h, w) values of the cells at the open pixels, giving (C, U)."""
        places = self.places[:, :, : self.open_count]
        return functional.grid_sample(values[None], places, align_corners=False)[0, :, 0]


def find_band(mask: np.ndarray, radius: int, device: torch.device) -> Band:
    """List the band of an (H, W) bool mask on the CPU, open up to `radius` pixels from the edge."""
    height, width = mask.shape
    inward, outward = (_depth(side, radius + RING) for side in (mask, ~mask))
    depth = inward + outward
    listed = np.flatnonzero(depth < radius + RING)
    inside = mask.ravel()[listed]
    square = np.ones((4 * radius + 1,) * 2, np.uint8)
    thickest = [cv2.dilate(side, square).ravel()[listed] for side in (inward, outward)]
    room = np.minimum(radius - _SHORT_OF_RADIUS, np.where(inside, *thickest) * _OPEN_SHARE)
    is_open = depth.ravel()[listed] < room
    order = np.argsort(~is_open, kind="stable")
    listed = listed[order]
    rows, columns = np.divmod(listed, width)
    own = np.arange(len(listed), dtype=np.int32)
    lookup = np.full((height + 4, width + 4), -1, np.int32)
    lookup[rows + 2, columns + 2] = own
    offsets = np.arange(5)[:, None, None] * (width + 4) + np.arange(5)[:, None]
    neighbours = lookup.ravel()[offsets + (rows * (width + 4) + columns)]
    cell = round(_CELL * radius)
    grid = height // cell + 3, width // cell + 3  # With an empty cell all around.
    places = (np.column_stack([columns, rows]) + 0.5 + cell) / cell / grid[::-1] * 2 - 1
    distance = cv2.GaussianBlur(inward - outward, (0, 0), _SMOOTHING)
    return Band(
        pixels=from_host(listed, device, np.int64),
        inside=from_host(inside[order], device),
        distance=from_host(distance.ravel()[listed], device),
        room=from_host(room[is_open], device),
        neighbours=from_host(np.where(neighbours < 0, own, neighbours), device, np.int32),
        cells=from_host((rows // cell + 1) * grid[1] + columns // cell + 1, device, np.int64),
        places=from_host(places[None, None], device),
        grid=grid,
        radius=radius,
    )


def gathered(values: Tensor, places: Tensor) -> Tensor:
    """Return `values[..., places]`, a row at a time, which is several times faster on a CPU."""
    flat = places.flatten()
    if values.ndim == 1:
        return values.index_select(0, flat).view(places.shape)
    return torch.stack([row.index_select(0, flat) for row in values]).view(len(values), *places.shape)


def blurred(values: Tensor, sigma: float) -> Tensor:
    """Blur the (C, h, w) values of cells with an unnormalised Gaussian, which suits ratios of sums.

    The products are in float64: the caller may allow TF32 or bfloat16 for those in float32, and variances
    that are taken from such rough sums tear the matte.
    """
    _, height, width = values.shape
    exact = torch.float64 if has_all_operators(values.device) else values.dtype
    steps = torch.arange(max(height, width), device=values.device)
    gaps = (steps[:, None] - steps).abs() / sigma
    weights = torch.where(gaps <= 4, (-0.5 * gaps.clamp_max(4) ** 2).exp(), 0).to(exact)
    return (weights[:height, :height] @ values.to(exact) @ weights[:width, :width]).to(values.dtype)


def _depth(mask: np.ndarray, most: int) -> np.ndarray:
    """Measure how far each pixel of `mask` lies from its edge, which runs between pixels. Others get 0."""
    steps = cv2.distanceTransform(mask.view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_5)
    return (steps - 0.5).clip(0, 2 * most)
