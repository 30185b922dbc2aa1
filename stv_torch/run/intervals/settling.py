"""Whether a correction still shows, so far from its frame, or the masks from before it hold again."""

import numpy as np

from stv_torch.core.opencv import cv2

_RIM = 0.02  # Of an object's side. A thinner difference is only another outline, and no corrected part.
_SETTLED = 0.015  # The share of an object by which the new and the old mask may differ beyond that rim.


def has_settled(new: np.ndarray, old: np.ndarray) -> bool:
    """Return whether two (H, W) bool masks of an object show the same parts. Empty masks tell nothing."""
    area = np.count_nonzero(new | old)
    width = 2 * round(_RIM * area**0.5) + 3
    parts = cv2.morphologyEx((new ^ old).view(np.uint8), cv2.MORPH_OPEN, np.ones((width, width), np.uint8))
    return bool(np.count_nonzero(new & old) > area / 2 and np.count_nonzero(parts) <= _SETTLED * area)
