"""A motion model for each object, which tells look-alikes apart where they meet."""

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.grids import from_host
from stv_torch.core.patches import Patch
from stv_torch.learning.features.coarse_motion import CoarseMotion, median_flow, moments
from stv_torch.learning.priors.search_region import AREA_RATE, EXPECTED_SHARE

_FREE_SPREADS = 1.5  # An object reaches this many standard deviations from its centre at no cost.
_MOST_SPREADS = 3  # Beyond the free ones. Further away is no less likely: the centre may be wrong.
# How fast each part of the state follows a frame in which the whole object shows.
_CENTRE_RATE = 0.3
_VELOCITY_RATE = 0.7
_LEAST_CENTRE_RATE = 0.05  # Even a glimpse keeps a coasting object from drifting off.
_TRUST_POWER = 4  # Of the share of it that shows. The centre of a half-hidden object says little.
_SLIP_UNIT = 0.5  # In working pixels: about the flow's noise.


class MotionModels:
    """Each object's centre, velocity and extent in pixels of the frame. A hidden object coasts."""

    def __init__(self, objects: int, scale: float) -> None:
        """`scale` is the frame's pixels in a working pixel."""
        self._centre = np.zeros((objects, 2))
        self._velocity = np.zeros((objects, 2))
        self._variance = np.zeros((objects, 2))
        self._scale = scale

    def advance(self, coarse: CoarseMotion, back: np.ndarray, visible: np.ndarray, *, anew: bool) -> None:
        """Move on to a frame with the (2, h, w) flow `back`. Objects last showed the (N,) share `visible`."""
        mass, centre, variance = moments(coarse.objects, coarse.grid)
        is_seen = (mass > EXPECTED_SHARE)[:, None]
        visible = visible[:, None]
        velocity = -self._scale * median_flow(back, coarse.objects)
        self._velocity += is_seen * _VELOCITY_RATE * np.minimum(visible, 1) ** 2 * (velocity - self._velocity)
        self._centre += self._velocity
        trust = np.minimum(visible, 1 / np.maximum(visible, 1e-3)) ** _TRUST_POWER
        centre_rate = 1 if anew else _CENTRE_RATE * trust + _LEAST_CENTRE_RATE
        variance_rate = 1 if anew else AREA_RATE * trust
        self._centre += is_seen * centre_rate * (centre - self._centre)
        self._variance += is_seen * variance_rate * (variance - self._variance)

    def place_costs(self, grid: Patch) -> np.ndarray:
        """(N, h, w) how many spreads each point of a grid lies beyond each object."""
        slack = self._variance.min(1).max() + 1  # Small objects are mostly parts, which turn and grow.
        across, down = (
            np.square(line - self._centre[:, axis, None]) / (self._variance[:, axis, None] + slack)
            for axis, line in enumerate(grid.lines())
        )
        return (np.sqrt(across[:, None] + down[..., None]) - _FREE_SPREADS).clip(0, _MOST_SPREADS)

    def motion_costs(self, back: Tensor) -> Tensor:
        """(N, h, w) how unlike each object's motion is the (2, h, w) flow to the previous frame."""
        velocity = from_host(self._velocity[..., None, None] / (self._scale * _SLIP_UNIT), back.device)
        return torch.add(velocity, back, alpha=1 / _SLIP_UNIT).square_().sum(1).sqrt_().add_(1).log_()
