"""Simple measures of masks that every part's confidence is built from."""

from typing import TypeVar

import numpy as np
from torch import Tensor

from stv_torch.core.opencv import cv2

# The confidence of an empty mask. It is right if the object is hidden and wrong if the object is lost, and
# nothing tells the two apart.
UNSEEN = 0.4

Maps = TypeVar("Maps", np.ndarray, Tensor)


def own_confidence(levels: np.ndarray) -> np.ndarray:
    """Return each object's (N,) expected J, supposing that its (N, h, w) uint8 probabilities are right."""
    counts = np.array([cv2.calcHist([level], [0], None, [256], [0, 256]).ravel() for level in levels])
    masses = counts * np.linspace(0, 1, 256)
    return (masses[:, 128:].sum(1) + 1) / (counts[:, 128:].sum(1) + masses[:, :128].sum(1) + 1)


def agreement(first: Maps, second: Maps) -> Maps:
    """Return the (N,) J between two sets of (N, h, w) masks. It is 1 where both masks are empty."""
    return ((first & second).sum((1, 2)) + 0.5) / ((first | second).sum((1, 2)) + 0.5)
