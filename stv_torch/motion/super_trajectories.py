"""Super-trajectories: trajectories clustered by place, colour and motion (Eq. 9, Alg. 2)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from stv_torch.core.devices import batch_size, with_host_fallback
from stv_torch.core.grids import Size, nearest_pixel, pixel_grid
from stv_torch.core.ragged import group_blocks, group_members, group_size, unroll
from stv_torch.motion.density_peaks import FAR, density, density_peaks
from stv_torch.motion.trajectories import Trajectories

_LEAST_MEAN_MOTION = 0.1  # Pixels a frame. Eq. 9 divides by the mean motion, which is 0 in a still video.
_LEAST_STEP = 6.0  # Pixels. Smaller cells would hold too few trajectories to cluster.
_LEAST_MEMBERS = 3
# Centres are chosen among this many evenly spread members, which bounds the quadratic cost.
_CELL_CANDIDATES = 64
_CLUSTER_CANDIDATES = 16
_BLOCK = 16


@dataclass(frozen=True, kw_only=True, eq=False)
class SuperTrajectories:
    """A partition of P trajectories into S super-trajectories."""

    trajectories: Trajectories
    labels: Tensor  # (P,) the super-trajectory of each trajectory
    count: int  # S

    def __len__(self) -> int:
        return self.count


def sampling_step(size: Size, cells: int) -> float:
    """The side of each of `cells` square cells that tile a frame."""
    return max(_LEAST_STEP, math.sqrt(size[0] * size[1] / cells))


def describe_trajectories(trajectories: Trajectories, frames: Tensor, step: float) -> Tensor:
    """(P, 9) location, colour and velocity (Eq. 8) on the scales of Eq. 9, then first and last frame."""
    velocity = trajectories.velocity
    motion = velocity.norm(dim=1).mean().clamp_min(_LEAST_MEAN_MOTION)
    span = torch.stack([trajectories.start, trajectories.end], 1)
    return torch.cat([trajectories.location / step, trajectories.colour(frames), velocity / motion, span], 1)


def trajectory_distances(first: Tensor, second: Tensor, *, reach: float | None = None) -> Tensor:
    """(G, A, B) distances (Eq. 9) between (G, A, 9) and (G, B, 9) descriptors.

    A pair is FAR if it shares no frame, or lies more than `reach` sampling steps apart in x or y.
    """
    # With the groups innermost, every operation runs over long contiguous rows.
    a = first.permute(2, 1, 0).contiguous()[:, :, None]
    b = second.permute(2, 1, 0).contiguous()[:, None]
    gap = torch.maximum(a[7], b[7]).sub_(torch.minimum(a[8], b[8]))
    distances = gap.clamp_(0, 1).mul_(FAR)
    for part in (range(2), range(2, 5), range(5, 7)):
        squares = [(a[row] - b[row]).square_() for row in part]
        if reach is not None and part[0] == 0:
            distances.add_(torch.maximum(*squares).gt_(reach**2), alpha=FAR)
        for square in squares[1:]:
            squares[0].add_(square)
        distances.add_(squares[0].sqrt_())
    return distances.clamp_max_(FAR).permute(2, 0, 1)


def cluster_trajectories(
    trajectories: Trajectories, frames: Tensor, *, cells: int = 1200, iterations: int = 5
) -> SuperTrajectories:
    """Group trajectories into super-trajectories (Alg. 2).

    Args:
        trajectories: from `track`, or from another tracker through `Trajectories.from_tracks`.
        frames: (T, 3, h, w), uint8 or in [0, 1], at any resolution.
        cells: the paper's K, the number of cells of the initial grid.
        iterations: rounds of assignment.
    """
    if not len(trajectories.points):
        labels = torch.arange(len(trajectories), device=trajectories.index.device)
        return SuperTrajectories(trajectories=trajectories, labels=labels, count=len(labels))
    height, width = trajectories.size
    step = sampling_step(trajectories.size, cells)
    grid = math.ceil(height / step), math.ceil(width / step)
    descriptors = describe_trajectories(trajectories, frames, step)
    first_cell = nearest_pixel((trajectories.position(trajectories.start) + 0.5) / step - 0.5, grid)
    per_cell = max(1, round(trajectories.frame_count * len(trajectories) / len(trajectories.points)))
    centres = _initial_centres(descriptors, first_cell, grid[0] * grid[1], per_cell)
    for _ in range(iterations - 1):
        centres = _update_centres(descriptors, assign_to_centres(descriptors, centres, grid), len(centres))
    labels = assign_to_centres(descriptors, centres, grid)
    # A trajectory that no centre reaches is a super-trajectory of its own.
    labels = torch.where(labels < 0, (labels < 0).cumsum(0) + len(centres), labels)
    used, labels = labels.unique(return_inverse=True)
    return SuperTrajectories(trajectories=trajectories, labels=labels, count=len(used))


def assign_to_centres(descriptors: Tensor, centres: Tensor, grid: Size) -> Tensor:
    """(P,) each trajectory's nearest of the (S,) `centres` within one step (Alg. 2, 5-13); -1 if none.

    Trajectories, and the centres in the 3 x 3 cells around theirs, are packed into blocks, so that the
    work follows the number of pairs however unevenly the cells are filled.
    """
    device = descriptors.device
    cells = grid[0] * grid[1]
    cell = nearest_pixel(descriptors[:, :2] - 0.5, grid)
    members, member_blocks = group_blocks(cell, cells, _BLOCK)
    home = torch.stack([cell[centres] % grid[1], cell[centres] // grid[1]], 1)
    around = nearest_pixel(home[:, None] + pixel_grid((3, 3), device).flatten(0, 1) - 1, grid)
    rivals, rival_blocks = group_blocks(around.flatten(), cells, _BLOCK)
    block_cell = torch.repeat_interleave(member_blocks)
    block, rank = unroll(rival_blocks[block_cell])
    members = members[block]
    rivals = rivals[(rival_blocks.cumsum(0) - rival_blocks)[block_cell[block]] + rank] // 9

    # The bits of a non-negative float sort as it does, so one minimum finds the distance and its centre.
    far = int(torch.tensor(FAR, dtype=torch.float32, device="cpu").view(torch.int32)) << 32
    best = torch.full_like(cell, far)
    batch = batch_size(64 * _BLOCK**2, device)
    for rows, columns in zip(members.split(batch), rivals.split(batch), strict=True):
        pairs = trajectory_distances(_take(descriptors, rows), _take(descriptors, centres[columns]), reach=1)
        distance, column = pairs.permute(1, 2, 0).min(1)
        keys = distance.view(torch.int32).long() << 32 | columns.T.gather(0, column)
        best = with_host_fallback(Tensor.scatter_reduce_, best, 0, rows.T.flatten(), keys.flatten(), "amin")
    return torch.where(best < far, best & 0xFFFFFFFF, -1)


def _initial_centres(descriptors: Tensor, cell: Tensor, cells: int, count: int) -> Tensor:
    """The density peaks of every cell (Alg. 2, 1-3)."""
    members = group_members(cell, cells, _CELL_CANDIDATES)
    batches = members.split(batch_size(64 * _CELL_CANDIDATES**2, cell.device))
    peaks = [density_peaks(_within(descriptors, batch), batch >= 0, count) for batch in batches]
    return members[torch.cat(peaks)]


def _update_centres(descriptors: Tensor, labels: Tensor, count: int) -> Tensor:
    """The densest member of each cluster (Alg. 2, 14-15). Small clusters lose their centre."""
    members = group_members(labels + 1, count + 1, _CLUSTER_CANDIDATES)[1:]
    sizes = group_size(labels + 1, count + 1)[1:]
    members = members[sizes >= sizes.max().clamp(1, _LEAST_MEMBERS)]
    batches = members.split(batch_size(64 * _CLUSTER_CANDIDATES**2, labels.device))
    densities = torch.cat([density(_within(descriptors, batch), batch >= 0) for batch in batches])
    return members.gather(1, densities.argmax(1, keepdim=True))[:, 0]


def _within(descriptors: Tensor, members: Tensor) -> Tensor:
    group = _take(descriptors, members.clamp_min(0))
    return trajectory_distances(group, group)


def _take(descriptors: Tensor, indices: Tensor) -> Tensor:
    return descriptors.index_select(0, indices.flatten()).unflatten(0, indices.shape)
