"""Masks as polygons through the centres of their outermost pixels. Filled and outlined, they are exact."""

import numpy as np

from stv_torch.core.opencv import cv2


def outlines(mask: np.ndarray) -> list[np.ndarray]:
    """Trace a (P, 2) polygon of x and y around each separate part of an (H, W) bool mask.

    A cut of no width joins each hole to the polygon around it.
    """
    contours, tree = cv2.findContours(mask.view(np.uint8), cv2.RETR_CCOMP, cv2.CHAIN_APPROX_NONE)
    if not contours:
        return []
    parents = tree[0, :, 3]
    rings = {index: contour[:, 0] for index, contour in enumerate(contours) if parents[index] < 0}
    for index in sorted(
        np.flatnonzero(parents >= 0).tolist(), key=lambda index: contours[index][:, 0, 1].min()
    ):
        rings[parents[index]] = _with_hole(rings[parents[index]], contours[index][:, 0])
    return [_corners(ring) for ring in rings.values()]


def single_outline(parts: list[np.ndarray]) -> np.ndarray:
    """Join polygons into one, which goes round each part in turn and then retraces its way back."""
    if len(parts) == 1:
        return parts[0]
    rings = []
    last = parts[1][0]
    for part in parts:
        rings.append(_closed(part, int(np.square(part - last).sum(1).argmin())))
        last = rings[-1][0]
    return np.concatenate([*rings, *(ring[:1] for ring in rings[:0:-1])])


def _with_hole(ring: np.ndarray, hole: np.ndarray) -> np.ndarray:
    """Join a hole to `ring` by a cut that goes straight up from its top to the outline or a higher hole."""
    hole = _closed(hole, int(hole[:, 1].argmin()))
    x, y = hole[0]
    at = int(np.where((ring[:, 0] == x) & (ring[:, 1] <= y), ring[:, 1], -1).argmax())
    return np.concatenate([ring[: at + 1], hole, ring[at:]])


def _closed(ring: np.ndarray, start: int) -> np.ndarray:
    return np.concatenate([ring[start:], ring[: start + 1]])


def _corners(ring: np.ndarray) -> np.ndarray:
    """Drop the points on straight runs of a polygon, but keep at least three, which readers require."""
    steps = np.sign(np.roll(ring, -1, 0) - ring)
    turns = (steps != np.roll(steps, 1, 0)).any(1)
    corners = ring[turns] if turns.any() else ring[:1]
    return corners if len(corners) >= 3 else corners[[0, -1, -1]]
