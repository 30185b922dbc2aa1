"""Operations on items that fall into groups of unequal size."""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.devices import has_all_operators


def take(values: Tensor, indices: Tensor) -> Tensor:
    """The flattened `values` at non-negative `indices` of any shape. MPS lacks `Tensor.take`."""
    return values.flatten().index_select(0, indices.flatten()).view(indices.shape)


def weighted_rows(table: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """Sums (M, C) of (M, K) `rows` of an (R, C) table, by (M, K) weights: a sparse matrix product."""
    if has_all_operators(table.device):
        starts = _row_starts(len(rows), rows.shape[1], rows.device)
        return F.embedding_bag(
            rows.flatten(), table, starts, mode="sum", per_sample_weights=weights.flatten()
        )
    sums = table.new_zeros(len(rows), table.shape[1])
    for row, weight in zip(rows.T, weights.T, strict=True):
        sums = sums.addcmul(table.index_select(0, row), weight[:, None])
    return sums


@functools.lru_cache(maxsize=8)
def _row_starts(count: int, length: int, device: torch.device) -> Tensor:
    """(count,) where rows of that length begin. The same few are asked for many times in a frame."""
    with torch.inference_mode(False):
        return torch.arange(0, count * length, length, device=device)


def group_sum(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """Sums (count, ...) of (M, ...) values by their (M,) group, the same on every run."""
    sums = values.new_zeros(count, *values.shape[1:])
    if values.is_cuda:  # There index_add is atomic, in any order; index_put sorts first.
        return sums.index_put_((groups,), values, accumulate=True)
    if values.ndim == 2 and values.shape[1] <= 16:  # Several times faster than adding short rows.
        columns = values.new_zeros(values.shape[1], count)
        return columns.scatter_add_(1, groups.expand(len(columns), -1), values.T).T.contiguous()
    return sums.index_add_(0, groups, values)


def group_size(groups: Tensor, count: int) -> Tensor:
    """How many of the (M,) items each of `count` groups has."""
    return groups.new_zeros(count).scatter_add_(0, groups, torch.ones_like(groups))


def group_mean(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """Means (count, C) of (M, C) values by their (M,) group; 0 for an empty group."""
    return group_sum(values, groups, count) / group_size(groups, count).clamp_min(1)[:, None]


def unroll(sizes: Tensor) -> tuple[Tensor, Tensor]:
    """For groups of (G,) `sizes` laid end to end: each item's group, and its rank within that group."""
    groups = torch.repeat_interleave(sizes)
    return groups, torch.arange(len(groups), device=sizes.device) - (sizes.cumsum(0) - sizes)[groups]


def group_members(groups: Tensor, count: int, most: int) -> Tensor:
    """A (count, most) table of each group's items, padded with -1. Larger groups are thinned evenly."""
    order = groups.argsort(stable=True)
    sizes = group_size(groups, count)[:, None]
    slots = torch.arange(most, device=groups.device)
    ranks = slots * sizes.clamp_min(most) // most
    members = order[(sizes.cumsum(0) - sizes + ranks).clamp_max(len(order) - 1)]
    return torch.where(slots < sizes, members, -1)


def group_blocks(groups: Tensor, count: int, width: int) -> tuple[Tensor, Tensor]:
    """Items packed into (B, width) blocks of one group each, and the (count,) blocks of each group.

    Blocks are in the order of their groups. A group's last block is filled with its last item.
    """
    order = groups.argsort(stable=True)
    sizes = group_size(groups, count)
    blocks = (sizes + width - 1) // width
    group, rank = unroll(blocks)
    ends = sizes.cumsum(0)[group, None]
    slots = ends - sizes[group, None] + rank[:, None] * width + torch.arange(width, device=groups.device)
    return order[torch.minimum(slots, ends - 1)], blocks
