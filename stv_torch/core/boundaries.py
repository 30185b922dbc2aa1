"""From probabilities on a coarse grid to the pixels of the full-size frame."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.devices import batch_size
from stv_torch.core.grids import as_colours, near_boundary, size_of
from stv_torch.core.patches import Estimate, Patch, picture_of
from stv_torch.core.ragged import take, weighted_rows

_PLACE_SPREAD = 0.8  # In grid steps.
_COLOUR_SPREAD = 0.1


def restore_labels(estimate: Estimate, frame: Tensor) -> Tensor:
    """(H, W) uint8 classes of a (3, H, W) frame, with boundaries that follow its colours."""
    labels = torch.zeros(size_of(frame), dtype=torch.uint8, device=frame.device)
    box, cells = _cells(estimate, frame)
    coarse = estimate.probabilities.max(0).indices
    labels[box] = _spread(coarse.to(torch.uint8), cells)
    for y, x, probabilities in _boundary_pixels(estimate, coarse, frame):
        labels[y, x] = probabilities.max(1).indices.to(torch.uint8)
    return labels


def restore_probabilities(estimate: Estimate, frame: Tensor) -> Tensor:
    """(C, H, W) probabilities whose largest is the class that `restore_labels` gives."""
    restored = torch.zeros(len(estimate.probabilities), *size_of(frame), device=frame.device)
    restored[0] = 1
    (rows, columns), cells = _cells(estimate, frame)
    restored[:, rows, columns] = _spread(estimate.probabilities, cells)
    for y, x, probabilities in _boundary_pixels(estimate, estimate.probabilities.max(0).indices, frame):
        restored[:, y, x] = probabilities.T
    return restored


def _cells(estimate: Estimate, frame: Tensor) -> tuple[tuple[slice, slice], list[Tensor]]:
    """The frame's rows and columns under the estimate, and the nearest row or column of its grid to each."""
    patch = estimate.patch
    box = patch.pixels(size_of(frame))
    axes = zip(box, (patch.y, patch.x), (patch.step_y, patch.step_x), patch.size, strict=True)
    return box, [
        ((torch.arange(span.start, span.stop, device=frame.device) - first) / step)
        .round()
        .long()
        .clamp(0, side - 1)
        for span, first, step, side in axes
    ]


def _spread(values: Tensor, cells: list[Tensor]) -> Tensor:
    return values.gather(-1, cells[1].expand(*values.shape[:-1], -1)).index_select(-2, cells[0])


def _boundary_pixels(
    estimate: Estimate, coarse: Tensor, frame: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Batches of (y, x, (M, C) probabilities) near a change of class, by joint bilateral upsampling."""
    patch, device = estimate.patch, frame.device
    if patch == Patch.covering(size_of(frame), size_of(frame)):
        return
    (rows, columns), cells = _cells(estimate, frame)
    pixels = _spread(near_boundary(coarse, 1), cells).nonzero()
    # With a rim around the grid, the nine points around any one lie at fixed offsets.
    maps = torch.cat([as_colours(picture_of(frame, patch)), estimate.probabilities])
    colours, table = F.pad(maps, (1, 1, 1, 1), mode="replicate").flatten(1).tensor_split([3])
    table, width, three = table.T.contiguous(), patch.size[1] + 2, torch.arange(3, device=device)[:, None]
    for batch in pixels.split(batch_size(512 + 4 * table.shape[1], device)):
        row, column = take(cells[0], batch[:, 0]) + three, take(cells[1], batch[:, 1]) + three
        y, x = batch[:, 0] + rows.start, batch[:, 1] + columns.start
        down, across = row - 1 - (y - patch.y) / patch.step_y, column - 1 - (x - patch.x) / patch.step_x
        index = (row[:, None] * width + column).flatten(0, 1)
        cost = (down.square_()[:, None] + across.square_()).flatten(0, 1).div_(2 * _PLACE_SPREAD**2)
        for coarse_channel, channel in zip(colours, as_colours(frame[:, y, x]), strict=True):
            gap = take(coarse_channel, index).sub_(channel)
            cost.addcmul_(gap, gap, value=0.5 / _COLOUR_SPREAD**2)
        weights = cost.clamp_max_(60).neg_().softmax(0).T.contiguous()
        yield y, x, weighted_rows(table, index.T.contiguous(), weights)
