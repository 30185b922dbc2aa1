"""Mean-field steps that pull uncertain pixels towards neighbours of like colour."""

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.grids import MOST_EXPONENT, from_host
from stv_torch.core.ragged import weighted_rows

_CERTAIN = 0.97
_COLOUR_SPREAD = 0.16
_STRENGTH = 5.0
_SMOOTHED_SHARE = 0.12  # Of the pixels.
_STEPS = 3


def mean_field(logits: Tensor, colours: Tensor, *, radius: int) -> Tensor:
    """Return (B, C, h, w) probabilities from logits, smoothed along (B, 3, h, w) opponent colours.

    Only the least certain pixels change. Their number is fixed so that the host need not wait for it.
    """
    probabilities = logits.softmax(1)
    if not radius:
        return probabilities
    count, classes, height, width = logits.shape
    certainties = probabilities.amax(1).flatten(1)
    certainty, chosen = certainties.topk(int(_SMOOTHED_SHARE * height * width), largest=False, sorted=False)
    chosen = (chosen + height * width * torch.arange(count, device=logits.device)[:, None]).flatten()
    dy, dx = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    offsets = (dy * width + dx)[((dy + dx) % 2 == 0) | (abs(dy) + abs(dx) == 1)]  # A chequer is enough.
    around = (from_host(offsets[:, None], logits.device, np.int64) + chosen).clamp_(
        0, certainties.numel() - 1
    )
    near = _by_channel(colours).gather(1, around.view(1, -1).expand(3, -1)).view(3, *around.shape)
    gaps = (near - near[:, len(offsets) // 2, None]).square_().sum(0)
    weights = gaps.mul_(-0.5 / _COLOUR_SPREAD**2).clamp_min_(-MOST_EXPONENT).softmax(0)
    weights = weights.mul_(certainty.flatten() < _CERTAIN).T.contiguous()
    own = _by_channel(logits)[:, chosen]
    rows = _by_channel(probabilities).T.contiguous()
    around = around.T.contiguous()
    for _ in range(_STEPS):
        rows[chosen] = own.add(weighted_rows(rows, around, weights).T, alpha=_STRENGTH).softmax(0).T
    return rows.view(count, height, width, classes).permute(0, 3, 1, 2).contiguous()


def _by_channel(maps: Tensor) -> Tensor:
    return maps.transpose(0, 1).flatten(1)
