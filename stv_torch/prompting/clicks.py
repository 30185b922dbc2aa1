"""What one click may change in a mask: the connected error under it, and nothing far away."""

from collections.abc import Sequence

import numpy as np

from stv_torch.core.opencv import cv2
from stv_torch.prompting.guess import Click

_CLICK_MARGIN = 1.0  # Where the logits disagree with a click, they are shifted until it wins by this much.
_RADIUS_IN_DEPTHS = 4.0  # People click near the middle of an error, so the click's depth tells its size.
_FORCED_RADIUS_IN_DEPTHS = 2.0  # Shifted logits say less about where the error ends.
_LEAST_RADIUS = 0.01  # Of the frame's mean side.
_LARGEST_STRAY = 0.25  # Of the mask.


def flipped_part(logits: np.ndarray, is_open: np.ndarray, click: Click, *, is_local: bool) -> np.ndarray:
    """Return the (H, W) pixels that a click flips. They hold together, and include its own.

    Args:
        logits: (H, W) a segmenter's new answer, above 0 on the object.
        is_open: (H, W) bool, the pixels that the click may flip.
        click: The click.
        is_local: Whether to keep within a radius that follows the size of the error under the click.
    """
    agreement = logits if click.adds else -logits
    threshold = min(0, agreement[click.pixel] - _CLICK_MARGIN)
    part = _piece_under(is_open & (agreement > threshold), click)
    if not is_local and threshold == 0:
        return part
    depths = cv2.distanceTransform(np.pad(part, 1).view(np.uint8), cv2.DIST_L2, 5)[1:-1, 1:-1]
    scale = _RADIUS_IN_DEPTHS if agreement[click.pixel] > 0 else _FORCED_RADIUS_IN_DEPTHS
    radius = scale * depths[click.pixel] + _LEAST_RADIUS * part.size**0.5
    disc = cv2.circle(np.zeros(part.shape, np.uint8), (click.column, click.row), round(radius), (1,), -1)
    return _piece_under(part & (disc > 0), click)


def stray_piece(mask: np.ndarray, clicks: Sequence[Click]) -> np.ndarray | None:
    """Return the separate piece of a mask under the last click, if it is small and no click added to it."""
    piece = _piece_under(mask, clicks[-1])
    is_wanted = any(click.adds and piece[click.pixel] for click in clicks[:-1])
    return None if is_wanted or piece.sum() > _LARGEST_STRAY * mask.sum() else piece


def _piece_under(mask: np.ndarray, click: Click) -> np.ndarray:
    _, pieces = cv2.connectedComponents(mask.view(np.uint8), connectivity=4)
    return mask & (pieces == pieces[click.pixel])
