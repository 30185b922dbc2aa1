"""Mean-field steps that pull uncertain pixels towards neighbours of like colour."""

import torch
from torch import Tensor

from stv_torch.core.grids import pixel_grid, size_of
from stv_torch.core.ragged import take, weighted_rows

_CERTAIN = 0.97
_COLOUR_SPREAD = 0.04
_STRENGTH = 5.0


def mean_field(logits: Tensor, colours: Tensor, *, radius: int, steps: int = 4) -> Tensor:
    """(C, h, w) probabilities from logits, smoothed within `radius` along (3, h, w) opponent colours."""
    probabilities = logits.softmax(0)
    if not radius:
        return probabilities
    (height, width), flat = size_of(logits), probabilities.flatten(1)
    pixels = (flat.amax(0) < _CERTAIN).nonzero()[:, 0]
    dx, dy = (pixel_grid((2 * radius + 1, 2 * radius + 1), logits.device).flatten(0, 1) - radius).long().T
    around = (pixels[:, None] // width + dy).clamp_(0, height - 1) * width
    around += (pixels[:, None] % width + dx).clamp_(0, width - 1)
    gaps = torch.stack(
        [take(channel, around) - take(channel, pixels)[:, None] for channel in colours.flatten(1)]
    )
    weights = torch.exp((gaps.square_().sum(0) / (-2 * _COLOUR_SPREAD**2)).clamp_min(-30))
    weights *= _STRENGTH / weights.sum(1, keepdim=True)
    own, rows = logits.flatten(1)[:, pixels], flat.T.contiguous()
    for _ in range(steps):
        support = weighted_rows(rows, around, weights)
        rows[pixels] = (own + support.T).softmax(0).T
    return rows.T.contiguous().view_as(logits)
