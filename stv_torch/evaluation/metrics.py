"""DAVIS's region similarity J and boundary accuracy F (Perazzi et al., 2016)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stv_torch.core.opencv import cv2

_TOLERANCE = 0.008  # Of the frame's diagonal.


class Statistics(NamedTuple):
    """Of one measure over the frames of one object."""

    mean: float
    recall: float  # the share of frames above 0.5
    decay: float  # the mean of the first quarter less that of the last


def region_similarity(mask: np.ndarray, truth: np.ndarray) -> float:
    """J: intersection over union of two (H, W) bool masks; 1 if both are empty."""
    union = np.count_nonzero(mask | truth)
    return float(np.count_nonzero(mask & truth) / union) if union else 1.0


def boundary_accuracy(mask: np.ndarray, truth: np.ndarray) -> float:
    """F: the harmonic mean of the precision and recall of the boundaries of two (H, W) bool masks."""
    radius = math.ceil(_TOLERANCE * math.hypot(*mask.shape))
    found = _boundary(mask)
    wanted = _boundary(truth)
    if not (found.any() and wanted.any()):
        return float(found.any() == wanted.any())
    left, top, width, height = cv2.boundingRect((found | wanted).view(np.uint8))
    found, wanted = (edge[top : top + height, left : left + width] for edge in (found, wanted))
    y, x = np.ogrid[-radius : radius + 1, -radius : radius + 1]
    disc = (x * x + y * y <= radius * radius).astype(np.uint8)
    precision, recall = (
        float(cv2.dilate(other.astype(np.uint8), disc)[edge].mean())
        for edge, other in ((found, wanted), (wanted, found))
    )
    return 2 * precision * recall / (precision + recall) if precision + recall else 0.0


def statistics(scores: Sequence[float]) -> Statistics:
    """Mean, recall and decay of one object's scores, frame by frame."""
    values = np.asarray(scores)
    edges = (np.round(np.linspace(1, len(values), 5) + 1e-10) - 1).astype(int)
    decay = values[: edges[1] + 1].mean() - values[edges[3] :].mean()
    return Statistics(float(values.mean()), float((values > 0.5).mean()), float(decay))


def _boundary(mask: np.ndarray) -> np.ndarray:
    """The pixels that differ from the one to the right, below, or both."""
    padded = np.pad(mask, ((0, 1), (0, 1)), mode="edge")
    return (mask != padded[:-1, 1:]) | (mask != padded[1:, :-1]) | (mask != padded[1:, 1:])
