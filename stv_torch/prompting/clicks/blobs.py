"""What a click flips by the mask's shape alone, whatever the picture shows."""

from collections.abc import Sequence

import numpy as np

from stv_torch.core.opencv import cv2
from stv_torch.prompting.clicks.click import Click

_LARGEST_STRAY = 0.25  # Of the mask.
_LARGEST_CRUMB = 0.5  # Of a superpixel.


def stray_blob(mask: np.ndarray, clicks: Sequence[Click]) -> np.ndarray | None:
    """The piece of an (H, W) bool mask under the last click, if it is small and no click has claimed it."""
    _, blobs = cv2.connectedComponents(mask.view(np.uint8))
    blob = blobs == blobs[clicks[-1].pixel]
    is_claimed = any(click.adds and blob[click.pixel] for click in clicks)
    return None if is_claimed or blob.sum() > _LARGEST_STRAY * mask.sum() else blob


def crumbs_beside(part: np.ndarray, wrong: np.ndarray, superpixel_area: float) -> np.ndarray:
    """The specks of the (h, w) `wrong` pixels that flipping `part` would leave: of mixed colour, mostly."""
    rest = wrong & ~part
    _, blobs, measures, _ = cv2.connectedComponentsWithStats(rest.view(np.uint8), connectivity=4)
    beside = cv2.dilate(part.astype(np.uint8), np.ones((3, 3), np.uint8)) > 0
    touched = blobs[rest & beside]
    is_small = measures[touched, cv2.CC_STAT_AREA] <= _LARGEST_CRUMB * superpixel_area
    return np.isin(blobs, touched[is_small])
