"""From probabilities on a coarse grid to the pixels of the full-size frame.

The host, which holds the packed grid, finds the cells where the class changes, so nothing waits for the
device. The pixels of those cells are then decided by joint bilateral upsampling (Kopf et al., 2007).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.devices import batch_size
from stv_torch.core.grids import from_host, size_of
from stv_torch.core.opencv import cv2
from stv_torch.core.patches import Patch, picture_of

_PLACE_SPREAD = 0.8  # In grid steps.
_COLOUR_SPREAD = 0.1 * 255
_MOST_COST = 60  # Keeps clear of slow denormals.


def restore_labels(levels: np.ndarray, patch: Patch, frame: Tensor) -> Tensor:
    """(H, W) uint8 classes of a (3, H, W) frame, from the objects' (N, h, w) uint8 levels on a patch."""
    levels, coarse = _with_background(levels)
    labels = torch.zeros(size_of(frame), dtype=torch.uint8, device=frame.device)
    rows, columns = axes = _axes(patch, frame)
    labels[rows.pixels, columns.pixels] = _spread(coarse, axes, frame.device)
    for pixels, shares in _boundary_pixels(levels, coarse, patch, frame):
        labels.view(-1)[pixels] = shares.max(1).indices.to(torch.uint8)
    return labels


def restore_probabilities(levels: np.ndarray, patch: Patch, frame: Tensor) -> Tensor:
    """(C, H, W) probabilities whose largest is the class that `restore_labels` gives."""
    levels, coarse = _with_background(levels)
    restored = torch.zeros(len(levels), *size_of(frame), device=frame.device)
    restored[0] = 1
    rows, columns = axes = _axes(patch, frame)
    restored[:, rows.pixels, columns.pixels] = _spread(levels, axes, frame.device)
    for pixels, shares in _boundary_pixels(levels, coarse, patch, frame):
        restored.flatten(1)[:, pixels] = shares.T
    return restored.div_(restored.sum(0))


def _with_background(objects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (C, h, w) levels of all classes, and the (h, w) class with the highest."""
    levels = np.concatenate(
        [255 - objects.sum(0, np.uint16, keepdims=True).clip(0, 255).astype(np.uint8), objects]
    )
    best = levels[0]
    labels = np.zeros_like(levels[0])
    for label, level in enumerate(objects, 1):  # Many times faster than argmax along the first axis.
        labels[level > best] = label
        best = np.maximum(best, level)
    return levels, labels


class _Axis(NamedTuple):
    """The frame's rows, or its columns, under a patch."""

    pixels: slice
    places: np.ndarray  # of each of them on the grid
    cells: np.ndarray  # the nearest row or column of the grid to each
    side: int  # of the grid

    def around(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For (K,) cells: (K, S) pixels, the last repeated; (K, 3) neighbours; (K, S, 3) costs between."""
        counts = np.bincount(self.cells, minlength=self.side)
        own = counts.cumsum()[:, None] - 1 - np.minimum(np.arange(counts.max()), counts[:, None] - 1)
        neighbours = np.arange(self.side)[:, None] + np.arange(-1, 2)
        gaps = self.places[own.clip(0, len(self.cells) - 1), None] - neighbours[:, None]
        costs = (gaps**2 / (2 * _PLACE_SPREAD**2)).astype(np.float32)
        return own[cells] + self.pixels.start, neighbours.clip(0, self.side - 1)[cells], costs[cells]


def _axes(patch: Patch, frame: Tensor) -> list[_Axis]:
    axes = []
    spans = patch.pixels(size_of(frame))
    for span, first, step, side in zip(
        spans, (patch.y, patch.x), (patch.step_y, patch.step_x), patch.size, strict=True
    ):
        places = (np.arange(span.start, span.stop) - first) / step
        axes.append(_Axis(span, places, places.round().astype(np.int64).clip(0, side - 1), side))
    return axes


def _spread(values: np.ndarray, axes: list[_Axis], device: torch.device) -> Tensor:
    """(..., h, w) uint8 values of the grid, on the pixels under it."""
    rows, columns = (from_host(axis.cells, device, np.int64) for axis in axes)
    wide = from_host(values, device, np.uint8).gather(-1, columns.expand(*values.shape[:-1], -1))
    return wide.index_select(-2, rows)


def _boundary_pixels(
    levels: np.ndarray, coarse: np.ndarray, patch: Patch, frame: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """Batches of (M,) flat pixels near a change of class, and their (M, C) levels."""
    if patch == Patch.covering(size_of(frame), size_of(frame)):
        return
    device = frame.device
    rows, columns = _axes(patch, frame)
    changes = cv2.morphologyEx(coarse, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) > 0
    y, x = np.divmod(np.flatnonzero(changes), patch.size[1])
    has_pixels = np.isin(y, rows.cells) & np.isin(x, columns.cells)  # A zoomed grid is finer than the frame.
    y, x = y[has_pixels], x[has_pixels]
    table = torch.cat([picture_of(frame, patch), from_host(levels, device, np.uint8)]).flatten(1)
    colours = frame.permute(1, 2, 0).flatten(0, 1)
    step = batch_size(int((patch.step_x + 1) * (patch.step_y + 1) * (120 + 4 * len(levels))), device)
    for part in (slice(start, start + step) for start in range(0, len(y), step)):
        top, above, down = rows.around(y[part])
        left, beside, across = columns.around(x[part])
        pixels = from_host((top[..., None] * frame.shape[2] + left[:, None]).ravel(), device, np.int64)
        nine = from_host((above[..., None] * patch.size[1] + beside[:, None]).ravel(), device, np.int64)
        # With the cells innermost, every operation runs over long contiguous rows.
        around = (
            table.gather(1, nine.view(-1, 9).T.flatten().expand(len(table), -1))
            .float()
            .view(len(table), 9, 1, -1)
        )
        own = (
            colours.index_select(0, pixels)
            .view(len(top), -1, 3)
            .permute(2, 1, 0)
            .to(torch.float32, memory_format=torch.contiguous_format)
        )
        down_costs, across_costs = (from_host(-costs.T, device) for costs in (down, across))
        scores = (down_costs[:, None, :, None] + across_costs[None, :, None]).view(9, -1, len(top))
        scores.add_((around[:3] - own[:, None]).square_().sum(0), alpha=-0.5 / _COLOUR_SPREAD**2)
        shares = (around[3:] * scores.clamp_min_(-_MOST_COST).softmax(0)).sum(1)
        yield pixels, shares.permute(2, 1, 0).flatten(0, 1)
