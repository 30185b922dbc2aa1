"""Which detections of one frame show tracked objects, and which show new ones."""

import math
from collections.abc import Sequence

import numpy as np

from stv_torch.core.opencv import cv2
from stv_torch.detection.detections import Detection
from stv_torch.io.masks.sheets import Box

_LEAST_FIT = 0.4  # A detection that fits a tracked mask of its class this well may show that object.
_SAME_PLACE = 0.8  # Two shapes that fit this well are one object, even if their classes differ.
_INSIDE = 0.8  # A shape lies inside another if this share of it does.
_FILLED = 0.5  # An object fills about this share of its box.


def match(
    detections: Sequence[Detection], masks: Sequence[np.ndarray], same_class: np.ndarray
) -> dict[int, int]:
    """Pair detections with tracked masks, one to one, by the Hungarian method.

    Args:
        detections: D of them.
        masks: N (H, W) bool masks.
        same_class: (D, N) bool, whether a detection may be of a mask's class.

    Returns:
        The index of the mask, by the index of each detection that has one.
    """
    from scipy.optimize import linear_sum_assignment

    fits = np.reshape(
        [[_fit(detection, mask) for mask in masks] for detection in detections], same_class.shape
    )
    fits[fits < np.where(same_class, _LEAST_FIT, _SAME_PLACE)] = 0
    rows, columns = linear_sum_assignment(fits, maximize=True)
    return {int(row): int(column) for row, column in zip(rows, columns, strict=True) if fits[row, column]}


def is_explained(detection: Detection, masks: Sequence[np.ndarray]) -> bool:
    """Return whether a detection shows tracked objects of its class again: one, a group, or a part of one."""
    if not masks:
        return False
    tracked = np.any(masks, axis=0)
    if detection.mask:
        return is_covered(detection.mask.array(tracked.shape), tracked)
    window = _window(detection.box)
    enclosed = [mask for mask in masks if mask[window].sum() >= _INSIDE * mask.sum()]
    is_repeat = bool(enclosed) and _fit(detection, np.any(enclosed, axis=0)) >= _SAME_PLACE**2
    return is_repeat or bool(tracked[window].mean() >= _FILLED)


def is_covered(mask: np.ndarray, tracked: np.ndarray) -> bool:
    """Return whether a mask is empty, or lies mostly on tracked pixels. Both are (H, W) bool."""
    return bool(2 * (mask & tracked).sum() >= mask.sum())


def outermost(detections: Sequence[Detection]) -> list[int]:
    """List the detections that can become objects at once. The others may be their parts or repeats.

    A box around several surer ones is a group, and is never listed.
    """
    chosen: list[int] = []
    for index in sorted(range(len(detections)), key=lambda index: -_area(detections[index].box)):
        own = detections[index]
        rivals = [other for other in detections if other is not own and other.score > own.score]
        is_second_choice = any(_box_iou(own.box, other.box) >= _SAME_PLACE for other in rivals)
        is_inside = any(_lies_inside(own, detections[earlier]) for earlier in chosen)
        if not (is_second_choice or is_inside or _is_group(own, rivals)):
            chosen.append(index)
    return sorted(chosen)


def _is_group(detection: Detection, rivals: Sequence[Detection]) -> bool:
    members = np.array([other.box for other in rivals if _lies_inside(other, detection)])
    if len(members) < 2:
        return False
    around = *members[:, :2].min(0), *members[:, 2:].max(0)
    return _box_iou(around, detection.box) >= _SAME_PLACE


def _lies_inside(inner: Detection, outer: Detection) -> bool:
    if inner.name != outer.name:
        return _box_iou(inner.box, outer.box) >= _SAME_PLACE
    return _shared_area(inner.box, outer.box) >= _INSIDE * _area(inner.box)


def _fit(detection: Detection, mask: np.ndarray) -> float:
    """Return the IoU of two masks, or how well a box frames a mask.

    That is the mask's share inside the box, times the share of the box that it spans there. Unlike the
    IoU of bounding boxes, it is not upset by a few stray pixels.
    """
    inside = mask[_window(detection.box)]
    if not inside.any():
        return 0.0
    if detection.mask:
        own = detection.mask.array((mask.shape[0], mask.shape[1]))
        return float((own & mask).sum() / (own | mask).sum())
    _, _, width, height = cv2.boundingRect(inside.astype(np.uint8))
    return float(inside.sum() / mask.sum() * width * height / inside.size)


def _window(box: Box) -> tuple[slice, slice]:
    x0, y0, x1, y1 = box
    return slice(math.floor(y0), math.ceil(y1)), slice(math.floor(x0), math.ceil(x1))


def _area(box: Box) -> float:
    return max(0, box[2] - box[0]) * max(0, box[3] - box[1])


def _shared_area(first: Box, second: Box) -> float:
    left, top = max(first[0], second[0]), max(first[1], second[1])
    right, bottom = min(first[2], second[2]), min(first[3], second[3])
    return _area((left, top, right, bottom))


def _box_iou(first: Box, second: Box) -> float:
    shared = _shared_area(first, second)
    return shared / (_area(first) + _area(second) - shared)
