"""The J that each carried mask probably has, from the anchors' quality and from how well the ends agree.

benchmarks/accuracy.py measures how far it is from the true J.
"""

from typing import NamedTuple

import numpy as np

from stv_torch.core.scores import UNSEEN, own_confidence


class Signs(NamedTuple):
    """Signs of trouble, each (N,) and 0 where all is well. As weights they give J = exp(-sum of products)."""

    anchors: np.ndarray | float  # minus the log of the quality of the two ends, weighed by their nearness
    doubt: np.ndarray | float  # 1 - the J that the mask would have if its probabilities were right
    dissent: np.ndarray | float  # 1 - J between the masks that were carried from either end


WEIGHTS = Signs(anchors=0.7, doubt=1.5, dissent=0.7)


def expected_j(levels: np.ndarray, quality: np.ndarray, agreement: np.ndarray) -> np.ndarray:
    """Return the (N,) confidence of one frame's masks, whose probabilities are (N, h, w) uint8 `levels`."""
    signs = Signs(-np.log(quality.clip(1e-3)), 1 - own_confidence(levels), 1 - agreement)
    rated = np.exp(-np.sum([weight * sign for weight, sign in zip(WEIGHTS, signs, strict=True)], 0))
    return np.where(levels.max((1, 2)) > 127, rated, UNSEEN)
