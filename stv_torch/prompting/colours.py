"""Boxes and clicks without any weights: GrabCut for a box, and likeness of colour for a click."""

import numpy as np

from stv_torch.core.opencv import cv2
from stv_torch.prompting.crops import Crop
from stv_torch.prompting.guess import Click

CONFIDENCE = 0.6  # The IoU to expect of these masks on real video.

_BACKGROUND_MARGIN = 0.25  # Of the box's longer side. GrabCut learns the background's colours there.
_MOST_SIDE = 320  # In pixels. A larger window is shrunk for GrabCut.
_LEAST_SAMPLES = 5  # GrabCut fits this many Gaussians to the object, and as many to the background.
_GRABCUT_ROUNDS = 3
_COLOUR_TOLERANCE = 55.0  # The distance between RGB colours, of 255, up to which they count as alike.
_COLOUR_LOGIT = 8.0  # At the clicked colour itself.


def box_logits(picture: np.ndarray, box: Crop) -> np.ndarray:
    """Return (H, W) logits of what stands out in a box of an (H, W, 3) picture (Rother et al., 2004)."""
    size = picture.shape[0], picture.shape[1]
    window = box.grown(round(_BACKGROUND_MARGIN * max(box.size)) + 1, size)
    states = np.full(size, cv2.GC_BGD, np.uint8)
    if window == box:  # The box holds the whole frame, so only its rim can teach the background.
        states[:] = cv2.GC_PR_BGD
        states[1:-1, 1:-1] = cv2.GC_PR_FGD
    else:
        states[box.slices] = cv2.GC_PR_FGD
    scale = min(1, _MOST_SIDE / max(window.size))
    small_size = [max(1, round(scale * length)) for length in window.size[::-1]]
    colours = cv2.resize(picture[window.slices], small_size, interpolation=cv2.INTER_AREA)
    small = cv2.resize(states[window.slices], small_size, interpolation=cv2.INTER_NEAREST_EXACT)
    inside = np.count_nonzero(small == cv2.GC_PR_FGD)
    logits = np.full(size, -1, np.float32)
    if min(inside, small.size - inside) >= _LEAST_SAMPLES:
        cv2.setRNGSeed(0)  # GrabCut starts from k-means.
        behind, ahead = np.zeros((2, 1, 65))  # Room for its two colour models.
        cv2.grabCut(colours, small, (0, 0, 0, 0), behind, ahead, _GRABCUT_ROUNDS, cv2.GC_INIT_WITH_MASK)
        signs = np.where(small == cv2.GC_PR_FGD, 1, -1).astype(np.float32)
        logits[window.slices] = cv2.resize(signs, window.size[::-1])
    return logits


def click_logits(picture: np.ndarray, click: Click) -> np.ndarray:
    """Return (H, W) logits that give the click's label to the colours like the one under it."""
    colours = cv2.medianBlur(np.ascontiguousarray(picture), 3).astype(np.float32)
    distances = np.linalg.norm(colours - colours[click.pixel], axis=2)
    likeness = _COLOUR_LOGIT * (1 - distances / _COLOUR_TOLERANCE)
    return likeness if click.adds else -likeness
