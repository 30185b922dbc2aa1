"""Mending where each object is expected: parts that leave it, and motion that the flow misses."""

import numpy as np

from stv_torch.core.opencv import cv2
from stv_torch.core.patches import Estimate
from stv_torch.learning.search_region import HIDDEN
from stv_torch.learning.survey import Survey, median_flow, moments

_EXPECTED_SHARE = 0.1  # Of a cell, for an object to be expected in it.
_VELOCITY_RATE, _AREA_RATE = 0.3, 0.1  # How fast these follow an object that is alone.
_SWOLLEN = 1.25  # Times that area, for an object to have taken in another thing,
_SWOLLEN_RATE = 0.03  # unless it stays so.
_OWN_SHARE = 1 / 3  # Of the whole, for the parts that go on as before to be the object.
# In square roots of the object's area, which is about its width:
# A part is another thing at one of these speeds a frame, once it is this far from the rest. A pole in front
# leaves a narrow gap too, but between parts that move nearly alike.
_PARTINGS = (0.1, 0.35), (0.3, 0.0)
_LEAP = 0.4  # between where the flow and its own course put an object, for both places to be searched


class Strays:
    """Finds the look-alike that met an object, was taken for a part of it, and now goes its own way."""

    def __init__(self, objects: int) -> None:
        self._velocity, self._area = np.zeros((objects, 2)), np.zeros(objects)

    def find(self, survey: Survey, back: np.ndarray) -> np.ndarray:
        """(N, h, w) cells. `back` is the survey's flow to the previous frame, in pixels of the frame."""
        expected = survey.objects > _EXPECTED_SHARE
        areas = survey.objects.sum((1, 2)) * survey.grid.step_x * survey.grid.step_y
        strays, velocities = np.zeros_like(expected), median_flow(back, survey.objects)
        for n in np.flatnonzero(expected.any((1, 2))).tolist():
            if not self._area[n]:
                self._velocity[n], self._area[n] = velocities[n], areas[n]
            if areas[n] < _SWOLLEN * self._area[n]:
                self._velocity[n] += _VELOCITY_RATE * (velocities[n] - self._velocity[n])
                self._area[n] += _AREA_RATE * (areas[n] - self._area[n])
                continue
            self._area[n] += _SWOLLEN_RATE * (areas[n] - self._area[n])
            width = self._area[n] ** 0.5
            for speed, gap in _PARTINGS:
                parts = _parts(expected[n], round(gap * width / survey.grid.step_x))
                weights = parts * survey.objects[n]
                slips = np.linalg.norm(median_flow(back, weights) - self._velocity[n], axis=1)
                is_stray, masses = slips > speed * width, weights.sum((1, 2))
                if masses[~is_stray].sum() > _OWN_SHARE * masses.sum():
                    strays[n] |= parts[is_stray].any(0)
        return strays


def _parts(cells: np.ndarray, gap: int) -> np.ndarray:
    """(K, h, w) the pieces of an (h, w) mask that lie more than `gap` cells apart."""
    joined = cv2.dilate(cells.view(np.uint8), np.ones((gap + 1, gap + 1), np.uint8))
    count, labels = cv2.connectedComponents(joined)
    return (labels == np.arange(1, count)[:, None, None]) & cells


class Leaps:
    """Keeps each object's own course, for those that are too small and fast for the flow."""

    def __init__(self, objects: int) -> None:
        self._centre, self._velocity = np.full((objects, 2), np.nan), np.zeros((objects, 2))
        self._unseen = np.zeros((objects, 1))  # frames since it was at that centre
        self._widths = np.zeros(objects)

    @property
    def longest(self) -> float:
        """Pixels by which an object may outrun its own size."""
        speeds = np.linalg.norm(self._velocity, axis=1)
        return float((speeds * (speeds > _LEAP * self._widths)).max())

    def observe(self, estimate: Estimate, visible: np.ndarray, usual_area: np.ndarray) -> None:
        """Take in a frame, on which each object shows that (N,) share of its usual area."""
        _, centre, _ = moments(estimate.levels[:, ::2, ::2] > 127, estimate.patch.every(2))
        is_seen, self._widths = (visible > HIDDEN)[:, None], np.sqrt(usual_area)
        velocity = np.nan_to_num(centre - self._centre) / (self._unseen + 1)
        self._velocity = np.where(is_seen, velocity, 0)
        self._centre, self._unseen = np.where(is_seen, centre, self._centre), (self._unseen + 1) * ~is_seen

    def expected(self, survey: Survey) -> np.ndarray:
        """(N, h, w) cells where the flow puts each object, and where its course does if that is elsewhere."""
        expected, grid = survey.objects > _EXPECTED_SHARE, survey.grid
        gaps = np.nan_to_num(self._centre + self._velocity - moments(survey.objects, grid)[1])
        is_missed = (np.linalg.norm(gaps, axis=1) > _LEAP * self._widths) & (self._unseen[:, 0] == 0)
        for n in np.flatnonzero(is_missed).tolist():
            shift = np.column_stack([np.eye(2), gaps[n] / grid.step_x])
            expected[n] |= cv2.warpAffine(survey.objects[n], shift, grid.size[::-1]) > _EXPECTED_SHARE
        return expected
