"""Passing estimates on between regions that re-occur (Eq. 13-14)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.clip.windows import Windows
from stv_torch.core.grids import nearest_pixel
from stv_torch.core.patches import Estimate
from stv_torch.core.ragged import group_sum, take
from stv_torch.propagation.random_walk import random_walk
from stv_torch.propagation.seeding import seed_labels

_DISTANCE_SCALE = 0.3  # Of descriptors in Eq. 13.
# How much of a region a labelled point holds, against 1 for the background's. Objects lose their
# trajectories sooner, and a latecomer may be a part of one.
_OBJECT_HOLD = 1.3
_LATECOMER_HOLD = 0.5


@dataclass(frozen=True, kw_only=True)
class Walk:
    """The random walk over superpixels."""

    neighbours: int = 8  # the paper's N
    iterations: int = 10
    reverse_tracking: bool = True  # whether latecomers are held as background

    def __call__(
        self, windows: Windows, seed: Estimate, estimates: Iterable[Estimate], leg: range
    ) -> Iterator[Estimate]:
        """The `estimates` of the frames after the seed's, with one value for each superpixel."""
        footage, (window, frames) = windows.footage, windows.within(leg)
        regions, trajectories = windows.regions(window), windows.super_trajectories(window).trajectories
        count, seed = regions.descriptors.shape[1], seed.on(footage.grid)
        holds = self._holds(windows, seed, leg) * windows.grouping.spacing**2
        sums, labelled = [], []
        for frame, estimate in zip(frames, chain([seed], estimates), strict=True):
            with footage.stopwatch("random walk"):
                region, there = regions.labels[frame].flatten().long(), trajectories.on_frame(frame)
                sums.append(group_sum(estimate.on(footage.grid).probabilities.flatten(1).T, region, count))
                under = take(region, nearest_pixel(trajectories.points[there], footage.working_size))
                labelled.append(group_sum(holds.index_select(0, trajectories.index[there]), under, count))
        indices, distances = windows.neighbours(leg, self.neighbours)
        with footage.stopwatch("random walk"):
            start, anchor = torch.cat(sums), torch.cat(labelled)
            anchor[:count] = start[:count]
            held = (anchor.sum(1) / start.sum(1).clamp_min(1)).clamp_max(1)
            walked = random_walk(
                _normalised(start),
                indices,
                distances * _DISTANCE_SCALE,
                held=held,
                held_probabilities=_normalised(anchor),
                iterations=self.iterations,
            )
        for frame, values in zip(frames[1:], walked.split(count)[1:], strict=True):
            with footage.stopwatch("random walk"):
                maps = F.embedding(regions.labels[frame].long(), values).permute(2, 0, 1)
                smooth = F.avg_pool2d(F.pad(maps, (1, 1, 1, 1), mode="replicate"), 3, 1)
            yield Estimate(smooth, footage.grid)

    def _holds(self, windows: Windows, seed: Estimate, leg: range) -> Tensor:
        """(P, C) how firmly each trajectory holds its class; 0 if it has no label."""
        labels, late = seed_labels(windows, seed, leg)
        holds = F.one_hot(labels + 1, len(seed.probabilities) + 1)[:, 1:].float()
        holds[:, 1:] *= _OBJECT_HOLD
        if self.reverse_tracking:
            holds[:, 0] += late.float() * _LATECOMER_HOLD
        return holds


def _normalised(sums: Tensor) -> Tensor:
    """(R, C) rows that sum to 1. An empty region is background."""
    padded = torch.cat([sums[:, :1] + 1e-6, sums[:, 1:]], 1)
    return padded / padded.sum(1, keepdim=True)
