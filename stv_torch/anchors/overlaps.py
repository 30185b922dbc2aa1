"""Which object gets a pixel that the anchor model gives to several."""

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.boxes import overlap

_INSIDE = 0.8  # The share of a mask that must lie in another, for it to be a part of that one.
_PART = 0.5  # A part has at most this share of its whole's area.
_SAME_BOX = 0.8  # The overlap from which two objects have been found as one.
_UNSURE = 0.6  # A quality that does not justify a jump.
_AS_EXPECTED = 0.25  # The overlap with its expected box from which an object has not jumped.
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


def mistaken(found: np.ndarray, expected: np.ndarray, quality: np.ndarray) -> np.ndarray:
    """Return (N,) bool: the objects whose (N, 4) box has jumped, with a low quality or onto another object.

    A network that has lost an object tends to offer the likest thing in view: a neighbour, or what hides it.
    """
    has_stayed = overlap(found, expected) > _AS_EXPECTED
    is_on_another = ((overlap(found[:, None], found) > _SAME_BOX) & has_stayed).any(1)
    return ~has_stayed & (is_on_another | (quality < _UNSURE))
