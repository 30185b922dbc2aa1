"""Boxes on the host, as arrays of (left, top, right, bottom) in pixels from the frame's edge.

An object that is absent has a box of NaN.
"""

import numpy as np

from stv_torch.core.grids import Size
from stv_torch.core.patches import Patch

_OUTWARD = np.array([-1, -1, 1, 1])


def boxes_of(masks: np.ndarray, patch: Patch) -> np.ndarray:
    """Return the (N, 4) boxes of (N, h, w) bool masks on a patch."""
    boxes = np.full((len(masks), 4), np.nan)
    for box, mask in zip(boxes, masks, strict=True):
        rows = np.flatnonzero(mask.any(1))
        columns = np.flatnonzero(mask.any(0))
        if len(rows):
            box[:] = patch.part(slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)).edges
    return boxes


def whole_frame(size: Size) -> np.ndarray:
    """Return the (4,) box of a frame of that size."""
    return np.array([0, 0, size[1], size[0]], float)


def is_present(boxes: np.ndarray) -> np.ndarray:
    """Return which of the (..., 4) boxes belong to an object that shows."""
    return ~np.isnan(boxes[..., 0])


def extents(boxes: np.ndarray) -> np.ndarray:
    """Return the (..., 2) width and height of (..., 4) boxes."""
    return boxes[..., 2:] - boxes[..., :2]


def enclosing(boxes: np.ndarray) -> np.ndarray:
    """Return the (..., 4) box around each set of (..., K, 4) boxes. Absent objects play no part."""
    return np.fmax.reduce(boxes * _OUTWARD, axis=-2) * _OUTWARD


def overlap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the intersection over union of (..., 4) boxes. It is 0 where an object is absent."""
    shared = extents(np.minimum(first * _OUTWARD, second * _OUTWARD) * _OUTWARD).clip(0).prod(-1)
    return np.nan_to_num(shared / (extents(first).prod(-1) + extents(second).prod(-1) - shared))


def padded(boxes: np.ndarray, share: float, pixels: float = 0) -> np.ndarray:
    """Return (..., 4) boxes grown on each side by a share of their mean side, and by some pixels."""
    return boxes + _OUTWARD * (share * extents(boxes).mean(-1, keepdims=True) + pixels)


def centred(boxes: np.ndarray, extent: np.ndarray, size: Size) -> np.ndarray:
    """Return whole-pixel boxes of a (2,) width and height around (..., 4) boxes, moved into the frame."""
    frame = np.array(size[::-1])
    extent = extent.round().clip(1, frame)
    corners = ((boxes[..., :2] + boxes[..., 2:] - extent) / 2).round().clip(0, frame - extent)
    return np.concatenate([corners, corners + extent], -1)


def clipped(boxes: np.ndarray, size: Size) -> np.ndarray:
    """Return the parts of (..., 4) boxes that lie in a frame of that size."""
    return boxes.clip(0, size[::-1] * 2)


def patch_over(box: np.ndarray, size: Size) -> Patch:
    """Return a grid of `size` points that covers a (4,) box."""
    left, top, right, bottom = box.tolist()
    return Patch.covering((bottom - top, right - left), size, left, top)
