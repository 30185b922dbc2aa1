"""Each object's own course, for those that are too small and fast for the flow."""

import numpy as np

from stv_torch.core.opencv import cv2
from stv_torch.core.patches import Estimate
from stv_torch.learning.features.coarse_motion import CoarseMotion, moments
from stv_torch.learning.priors.search_region import EXPECTED_SHARE, HIDDEN

# In an object's widths, between where the flow and its own course put it, for both places to be searched.
_LEAST_GAP = 0.4


class Extrapolation:
    """Expects each object to move as it did between the last two frames that showed it."""

    def __init__(self, objects: int) -> None:
        self._centre = np.full((objects, 2), np.nan)
        self._velocity = np.zeros((objects, 2))
        self._unseen = np.zeros((objects, 1))  # frames since it was at that centre
        self._widths = np.zeros(objects)

    @property
    def longest_step(self) -> float:
        """Pixels by which an object may outrun its own size."""
        speeds = np.linalg.norm(self._velocity, axis=1)
        return float((speeds * (speeds > _LEAST_GAP * self._widths)).max())

    def observe(self, estimate: Estimate, visible: np.ndarray, usual_area: np.ndarray) -> None:
        """Take in a frame, on which each object shows that (N,) share of its usual area."""
        _, centre, _ = moments(estimate.masks[:, ::2, ::2], estimate.patch.every(2))
        is_seen = (visible > HIDDEN)[:, None]
        velocity = np.nan_to_num(centre - self._centre) / (self._unseen + 1)
        self._velocity = np.where(is_seen, velocity, 0)
        self._centre = np.where(is_seen, centre, self._centre)
        self._unseen = np.where(is_seen, 0, self._unseen + 1)
        self._widths = np.sqrt(usual_area)

    def expected(self, coarse: CoarseMotion) -> np.ndarray:
        """(N, h, w) cells where its course puts each object, if the flow puts it elsewhere."""
        grid = coarse.grid
        expected = np.zeros(coarse.objects.shape, bool)
        gaps = np.nan_to_num(self._centre + self._velocity - moments(coarse.objects, grid)[1])
        is_missed = (np.linalg.norm(gaps, axis=1) > _LEAST_GAP * self._widths) & (self._unseen[:, 0] == 0)
        for n in np.flatnonzero(is_missed).tolist():
            shift = np.column_stack([np.eye(2), gaps[n] / grid.step_x])
            expected[n] = cv2.warpAffine(coarse.objects[n], shift, grid.size[::-1]) > EXPECTED_SHARE
        return expected
