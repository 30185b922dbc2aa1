"""Letting go of a look-alike that met an object, was taken for a part of it, and now goes its own way."""

import numpy as np

from stv_torch.core.opencv import cv2
from stv_torch.learning.features.coarse_motion import CoarseMotion, median_flow
from stv_torch.learning.priors.search_region import AREA_RATE, EXPECTED_SHARE, SLOW_AREA_RATE

_VELOCITY_RATE = 0.3
_SWOLLEN = 1.25  # Times its area when alone, for an object to have taken in another thing.
_OWN_SHARE = 1 / 3  # Of the whole, for the parts that go on as before to be the object.
# These are in square roots of the object's area, which is about its width. A pole in front leaves a narrow
# gap too, but between parts that move nearly alike.
_FAST_SLIP = 0.3  # a frame, for any separate part to be another thing
_SLOW_SLIP = 0.1  # for one that lies
_WIDE_GAP = 0.35  # this far from the rest


class SplitDetector:
    """Knows each object's area and velocity while it is alone, and so which part leaves a swollen one."""

    def __init__(self, objects: int) -> None:
        self._velocity = np.zeros((objects, 2))
        self._area = np.zeros(objects)

    def leaving_parts(self, coarse: CoarseMotion, back: np.ndarray) -> np.ndarray:
        """(N, h, w) cells. `back` is the (2, h, w) flow to the previous frame, in pixels of the frame."""
        expected = coarse.objects > EXPECTED_SHARE
        areas = coarse.objects.sum((1, 2)) * coarse.grid.step_x * coarse.grid.step_y
        velocities = median_flow(back, coarse.objects)
        leaving = np.zeros_like(expected)
        for n in np.flatnonzero(expected.any((1, 2))).tolist():
            if not self._area[n]:
                self._velocity[n] = velocities[n]
                self._area[n] = areas[n]
            if areas[n] < _SWOLLEN * self._area[n]:
                self._velocity[n] += _VELOCITY_RATE * (velocities[n] - self._velocity[n])
                self._area[n] += AREA_RATE * (areas[n] - self._area[n])
                continue
            self._area[n] += SLOW_AREA_RATE * (areas[n] - self._area[n])
            width = self._area[n] ** 0.5
            for least_slip, gap in ((_SLOW_SLIP, _WIDE_GAP), (_FAST_SLIP, 0)):
                parts = _parts(expected[n], round(gap * width / coarse.grid.step_x))
                weights = parts * coarse.objects[n]
                slips = np.linalg.norm(median_flow(back, weights) - self._velocity[n], axis=1)
                is_leaving = slips > least_slip * width
                masses = weights.sum((1, 2))
                if masses[~is_leaving].sum() > _OWN_SHARE * masses.sum():
                    leaving[n] |= parts[is_leaving].any(0)
        return leaving


def _parts(cells: np.ndarray, gap: int) -> np.ndarray:
    """(K, h, w) the pieces of an (h, w) mask that lie more than `gap` cells apart."""
    joined = cv2.dilate(cells.view(np.uint8), np.ones((gap + 1, gap + 1), np.uint8))
    count, labels = cv2.connectedComponents(joined)
    return (labels == np.arange(1, count)[:, None, None]) & cells
