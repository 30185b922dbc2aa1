"""Trimaps, as matting tools take them: a white object on black, with a grey rim that means "unsure"."""

import numpy as np

from stv_torch.core.opencv import cv2

_NOISE = 24  # Levels of 255 by which compression may move black, grey or white.
_FEW_LEVELS = 16  # Compression and resizing make more levels than this. Fewer are ids.
_GREYS = range(64, 193)
_FLAT = 0.7  # The least share of the in-between pixels that have the one grey. A soft edge has many greys.
_PAINTED = 0.8  # Unlike in a photograph, this share of all pixels has one of the three levels,
_EXACT = 4  # within so many levels.
_TOUCHING = 0.25  # The greatest share of the pixels around the white that are black.


def is_trimap(levels: np.ndarray) -> bool:
    """Return whether an (H, W) uint8 picture has black, white, and one grey that keeps them apart."""
    counts = np.bincount(levels.ravel(), minlength=256)
    if not (counts[0] and counts[255]) or 3 < np.count_nonzero(counts) <= _FEW_LEVELS:
        return False
    black = levels <= _NOISE
    white = levels >= 255 - _NOISE
    between = levels[~black & ~white]
    if not between.size:
        return False
    grey = int(np.median(between))
    if grey not in _GREYS or (np.abs(between - float(grey)) <= _NOISE).mean() < _FLAT:
        return False
    off_level = np.abs(np.arange(256)[:, None] - (0, grey, 255)).min(1)
    if counts[off_level <= _EXACT].sum() < _PAINTED * levels.size:
        return False
    around_white = (cv2.dilate(white.view(np.uint8), np.ones((5, 5), np.uint8)) > 0) & ~white
    return bool(black[around_white].mean() < _TOUCHING)


def object_in_trimap(levels: np.ndarray) -> np.ndarray:
    """Return (H, W) bool: the pixels that are nearer to the white than to the black."""
    to_white, to_black = (
        cv2.distanceTransform(others.view(np.uint8), cv2.DIST_L2, 5)
        for others in (levels < 255 - _NOISE, levels > _NOISE)
    )
    return to_white <= to_black
