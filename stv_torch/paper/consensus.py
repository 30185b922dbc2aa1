"""What a window's estimates say along its trajectories, and how often they contradict themselves."""

from collections.abc import Iterable

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.grids import Size, is_inside, near_boundary, nearest_pixel
from stv_torch.core.patches import Estimate
from stv_torch.core.ragged import group_mean, group_sum, take
from stv_torch.paper.windows import Windows

_LEAST_LENGTH = 8  # Frames that a trajectory needs before its usual class means something.


class Consensus:
    """Of one estimate for each frame that the window sees.

    `doubt` is the share of the objects' points that go against their trajectory's usual class, on the
    median frame. Points on a boundary do not count against it: there the flow is as likely to be wrong.
    """

    def __init__(self, windows: Windows, window: int, estimates: Iterable[Estimate]) -> None:
        groups = windows.super_trajectories(window)
        self._grid = windows.footage.grid
        self._tracks = tracks = groups.trajectories
        self._first = windows.frames(window).start
        self._side = 2 * windows.grouping.spacing + 1
        values = []
        inner = []
        for frame, estimate in enumerate(estimates):
            probabilities = estimate.on(self._grid).probabilities
            pixels = nearest_pixel(tracks.points[tracks.on_frame(frame)], self._grid.size)
            values.append(probabilities.flatten(1)[:, pixels].T)
            inner.append(~take(near_boundary(probabilities.max(0).indices, 1), pixels))
        said = torch.cat(values)
        own = group_mean(said, tracks.index, len(tracks))
        self._shares = own.lerp(
            group_mean(said, groups.labels[tracks.index], len(groups))[groups.labels], 0.5
        )
        self.doubt = self._doubt(said.argmax(1), own.argmax(1)[tracks.index], torch.cat(inner))

    def on(self, index: int, fallback: Estimate) -> Estimate:
        """The shares of the trajectories around each working pixel; `fallback` where there are none."""
        there = self._tracks.on_frame(index - self._first)
        size = self._grid.size
        sums = splat(self._shares[self._tracks.index[there]], self._tracks.points[there], size, self._side)
        return Estimate((sums[:-1] + fallback.on(self._grid).probabilities) / (sums[-1] + 1), self._grid)

    def _doubt(self, said: Tensor, usual: Tensor, inner: Tensor) -> float:
        tracks = self._tracks
        counted = (tracks.length[tracks.index] >= _LEAST_LENGTH) & ((said > 0) | (usual > 0))
        counts = torch.stack([counted & inner & (said != usual), counted], 1).float()
        against, counted_points = group_sum(counts, tracks.frame, tracks.frame_count).T
        return float((against / counted_points).cpu().nanmedian().nan_to_num(0))


def splat(values: Tensor, points: Tensor, size: Size, side: int) -> Tensor:
    """(C + 1, h, w) the sum of the (M, C) values in a box of odd side `side`, and their count."""
    rows = F.pad(values, (0, 1), value=1.0) * is_inside(points, size)[:, None]
    sums = group_sum(rows, nearest_pixel(points, size), size[0] * size[1]).T.unflatten(1, size)
    sums = F.pad(sums, [side // 2] * 4)
    return sums.unfold(1, side, 1).sum(-1).unfold(2, side, 1).sum(-1)
