"""Whether a mask's boundary lies on the picture's edges."""

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.grids import near_boundary

_RADIUS = 3  # Pixels to either side of the boundary, with which it is compared.


def edge_fit(picture: Tensor, labels: Tensor) -> Tensor:
    """How many times faster (3, h, w) colours change across the boundary of (h, w) labels than beside it.

    About 1 for a boundary drawn without a look at the picture, 1.5 to 3 for a true one, and NaN for none.
    """
    inside = F.avg_pool2d((labels > 0).float()[None], 2 * _RADIUS + 1, 1, _RADIUS, count_include_pad=False)
    normals = _slopes(inside)
    slopes = _slopes(picture.float())
    lengths = normals.square().sum((0, 1))
    across = ((normals * slopes).sum(0).square().sum(0) / lengths.clamp_min(1e-9)).sqrt()
    is_on = near_boundary(labels > 0, 1)
    bands = torch.stack([is_on, ~is_on & (lengths > 1e-6)])
    on, beside = (bands * across).sum((1, 2)) / bands.sum((1, 2))
    return on / beside.clamp_min(1e-3)


def _slopes(maps: Tensor) -> Tensor:
    """(2, C, h, w) central differences of (C, h, w) maps, across and down."""
    wide = F.pad(maps, (1, 1, 1, 1), mode="replicate")
    return torch.stack([wide[:, 1:-1, 2:] - wide[:, 1:-1, :-2], wide[:, 2:, 1:-1] - wide[:, :-2, 1:-1]])
