"""What trajectories and super-trajectories remember of the classes that they have been given."""

import torch
from torch import Tensor

from stv_torch.clip.windows import Windows
from stv_torch.core.patches import Estimate, Patch
from stv_torch.core.ragged import group_sum
from stv_torch.propagation.consensus import splat

_GIVEN_WEIGHT = 3.0  # Of a leg's seed, against 1 for each frame after it.
_FADE = 0.95
_GROUP_WEIGHT = 3.0


class Votes:
    """The running tally of every trajectory along one leg."""

    def __init__(self, windows: Windows, leg: range, seed: Estimate, *, pooled: bool) -> None:
        """With `pooled`, a trajectory also hears the others of its super-trajectory."""
        window, frames = windows.within(leg)
        self._groups, self._offset, self._pooled = (
            windows.super_trajectories(window),
            leg[0] - frames[0],
            pooled,
        )
        self._trajectories = self._groups.trajectories.resized(windows.footage.size)
        self._spacing = windows.grouping.spacing * windows.footage.grid.step_x
        self._tallies = seed.probabilities.new_zeros(len(self._trajectories), len(seed.probabilities))
        self._group_tallies = seed.probabilities.new_zeros(len(self._groups), len(seed.probabilities))
        self.cast(leg[0], seed, _GIVEN_WEIGHT)

    def cast(self, frame: int, estimate: Estimate, weight: float = 1.0) -> None:
        """Add a frame's estimate to the tallies of the trajectories in it."""
        points, index = self._on(frame)
        objects = estimate.objects_at(points)
        votes = weight * torch.cat([1 - objects.sum(0, keepdim=True), objects]).T
        self._tallies[index] = _FADE * self._tallies[index] + votes
        self._group_tallies.mul_(_FADE).add_(group_sum(votes, self._groups.labels[index], len(self._groups)))

    def tally(self, frame: int, patch: Patch) -> Tensor:
        """(C, h, w) each class's share of the votes near each point; 0 where there are none."""
        points, index = self._on(frame)
        shares = self._tallies[index]
        if self._pooled:
            group = self._group_tallies[self._groups.labels[index]]
            shares = shares + _GROUP_WEIGHT * group / (group.sum(1, keepdim=True) + 3)
        shares = shares / (shares.sum(1, keepdim=True) + 2)
        sums = splat(
            shares, patch.locate(points), patch.size, 2 * round(0.7 * self._spacing / patch.step_x) + 1
        )
        return sums[:-1] / (sums[-1] + 0.5)

    def _on(self, frame: int) -> tuple[Tensor, Tensor]:
        there = self._trajectories.on_frame(frame - self._offset)
        return self._trajectories.points[there], self._trajectories.index[there]
