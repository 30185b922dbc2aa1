"""A motion model for each object, which tells look-alikes apart where they meet."""

import torch
from torch import Tensor

from stv_torch.core.patches import Estimate
from stv_torch.learning.cues import median_flow, moments

_FREE_SPREADS = 1.5  # An object reaches this many standard deviations from its centre at no cost.
_MOST_SPREADS = 3  # Beyond the free ones. Further away is no less likely: the centre may be wrong.
# How fast each part of the state follows a frame in which the whole object shows.
_CENTRE_RATE, _VARIANCE_RATE, _VELOCITY_RATE = 0.3, 0.1, 0.7
_LEAST_CENTRE_RATE = 0.05  # Even a glimpse keeps a coasting object from drifting off.
_PLACE_WEIGHT = 3.0
_MOTION_WEIGHT = 2.0


class MotionModels:
    """Each object's centre, velocity and extent in pixels of the frame. A hidden object coasts."""

    def __init__(self, objects: int, device: torch.device) -> None:
        self._centre, self._velocity, self._variance = torch.zeros(
            3, objects, 2, dtype=torch.float32, device=device
        )

    def observe(self, estimate: Estimate, visible: Tensor, *, anew: bool = False) -> None:
        """Take in a frame, in which each object has the (N,) share `visible` of its usual area."""
        objects = estimate.probabilities[1:]
        area, centre, variance = moments((objects > 0.5).float(), estimate.patch.points(objects.device))
        # The centre of what shows of a half-hidden object says little about its own.
        trust, seen = torch.minimum(visible, 1 / visible.clamp_min(1e-3)).pow(4)[:, None], (area > 0).float()
        self._centre = self._centre.lerp(
            centre, seen if anew else seen * (_CENTRE_RATE * trust + _LEAST_CENTRE_RATE)
        )
        self._variance = self._variance.lerp(variance, seen if anew else _VARIANCE_RATE * trust)

    def advance(self, expected: Tensor, flow: Tensor, visible: Tensor) -> None:
        """Move on one frame. The (2, h, w) `flow` led to where the objects are `expected`, (N, h, w)."""
        trust = visible.clamp_max(1).square() * (expected.sum((1, 2)) > 2)
        self._velocity = self._velocity.lerp(
            median_flow(flow[None], expected)[0], _VELOCITY_RATE * trust[:, None]
        )
        self._centre = self._centre + self._velocity

    def costs(self, points: Tensor, flow: Tensor, reliability: Tensor) -> Tensor:
        """(N, h, w) in logits: how unlike each object's place and motion are the points and their flow."""
        slack = self._variance.amin(1).amax() + 1  # Small objects are mostly parts, which turn and grow.
        gaps = (points.permute(2, 0, 1) - self._centre[..., None, None]).square_()
        spreads = (gaps / (self._variance + slack)[..., None, None]).sum(1).sqrt()
        place = (spreads - _FREE_SPREADS).clamp(0, _MOST_SPREADS)
        slip = (flow - self._velocity[..., None, None]).square().sum(1).sqrt()
        motion = (slip + 1).log()
        return _PLACE_WEIGHT * place + _MOTION_WEIGHT * motion * reliability
