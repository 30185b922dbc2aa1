"""Passing estimates on between regions that re-occur (Eq. 13-14)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.grids import nearest_pixel
from stv_torch.core.patches import Estimate
from stv_torch.core.ragged import group_sum, take
from stv_torch.paper.random_walk import settle
from stv_torch.paper.seeding import seed_labels
from stv_torch.paper.windows import Windows

# How much of a region a latecomer's point holds, against 1 for a labelled one. It may be a part of an object.
_LATECOMER_HOLD = 0.25
# Averaging wears an object away, as the background outnumbers it. After each frame, probabilities are raised
# to this power, and the objects' are multiplied by this factor.
_SHARPENING, _OBJECT_ODDS = 1.5, 1.15


@dataclass(frozen=True, kw_only=True)
class Walk:
    """The random walk over superpixels."""

    neighbours: int = 8  # the paper's N
    iterations: int = 5  # on each frame
    reverse_tracking: bool = True  # whether latecomers are held as background

    def __call__(
        self, windows: Windows, seed: Estimate, estimates: Iterable[Estimate], span: range
    ) -> Iterator[Estimate]:
        """The `estimates` of the frames after the seed's, with one value for each superpixel."""
        footage = windows.footage
        window, frames = windows.within(span)
        regions = windows.regions(window)
        trajectories = windows.super_trajectories(window).trajectories
        count = regions.descriptors.shape[1]
        seed = seed.on(footage.grid)
        holds = self._holds(windows, seed, span) * windows.grouping.spacing**2
        indices, distances = windows.neighbours(span, self.neighbours)
        walked = holds.new_zeros(len(span) * count, len(seed.probabilities))
        walked[:count] = _normalised(_region_sums(seed, regions.labels[frames[0]].flatten().long(), count))
        steps = zip(frames[1:], estimates, indices.split(count), distances.split(count), strict=True)
        for number, (frame, estimate, neighbours, gaps) in enumerate(steps, 1):
            with footage.stopwatch("random walk"):
                region = regions.labels[frame].flatten().long()
                there = trajectories.on_frame(frame)
                start = _region_sums(estimate.on(footage.grid), region, count)
                under = take(region, nearest_pixel(trajectories.points[there], footage.working_size))
                anchor = group_sum(holds.index_select(0, trajectories.index[there]), under, count)
                held = (anchor.sum(1) / start.sum(1).clamp_min(1)).clamp_max(1)
                own = walked[number * count : (number + 1) * count].copy_(_normalised(start))
                settle(own, walked, neighbours, gaps, held, _normalised(anchor), self.iterations)
                maps = F.embedding(region, own.copy_(_sharpened(own))).T.unflatten(1, footage.working_size)
                smooth = F.avg_pool2d(F.pad(maps, (1, 1, 1, 1), mode="replicate"), 3, 1)
            yield Estimate(smooth, footage.grid)

    def _holds(self, windows: Windows, seed: Estimate, span: range) -> Tensor:
        """(P, C) how firmly each trajectory holds its class; 0 if it has no label."""
        labels, late = seed_labels(windows, seed, span)
        holds = F.one_hot(labels + 1, len(seed.probabilities) + 1)[:, 1:].float()
        if self.reverse_tracking:
            holds[:, 0] += late.float() * _LATECOMER_HOLD
        return holds


def _region_sums(estimate: Estimate, region: Tensor, count: int) -> Tensor:
    return group_sum(estimate.probabilities.flatten(1).T, region, count)


def _sharpened(probabilities: Tensor) -> Tensor:
    powers = probabilities.clamp_min(1e-12) ** _SHARPENING  # The clamp keeps clear of slow denormals.
    powers[:, 1:] *= _OBJECT_ODDS
    return _normalised(powers)


def _normalised(sums: Tensor) -> Tensor:
    """(R, C) rows that sum to 1. An empty region is background."""
    padded = torch.cat([sums[:, :1] + 1e-6, sums[:, 1:]], 1)
    return padded / padded.sum(1, keepdim=True)
