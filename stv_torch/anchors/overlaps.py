"""Which object gets a pixel that the anchor model gives to several."""

import torch
from torch import Tensor

_INSIDE = 0.8  # The share of a mask that must lie in another, for it to be a part of that one.
_PART = 0.5  # A part has at most this share of its whole's area.
_PART_BONUS = 100.0  # More than any logit.


def settled(logits: Tensor) -> Tensor:
    """Return (N, h, w) logits in which each pixel is positive for at most one object.

    The highest logit wins, but a part keeps its pixels against the whole that it lies in.
    """
    if len(logits) == 1:
        return logits
    masks = (logits > 0).float()
    shared = masks.flatten(1) @ masks.flatten(1).T
    areas = shared.diagonal()
    is_inside = (shared > _INSIDE * areas[:, None]) & (areas[:, None] < _PART * areas)
    scores = logits.addcmul(masks, is_inside.sum(1).float()[:, None, None], value=_PART_BONUS)
    best = scores.amax(0)
    return torch.where(scores >= best, logits, torch.minimum(logits, -best.clamp_min(0)))
