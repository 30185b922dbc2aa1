"""Differentiable parts for deep models. Features may have any resolution that covers the frames."""

import torch
from torch import Tensor

from stv_torch.core.grids import nearest_pixel, size_of
from stv_torch.core.ragged import group_mean, group_size, group_sum
from stv_torch.errors import InputError
from stv_torch.motion.super_trajectories import SuperTrajectories
from stv_torch.paper.random_walk import random_walk

__all__ = ["consistency_loss", "pool", "random_walk", "spread"]


def pool(features: Tensor, groups: SuperTrajectories) -> Tensor:
    """(S, C) the mean of (T, C, H, W) features over the points of each super-trajectory."""
    cells, members = _points(features, groups)
    return group_mean(_rows(features)[cells], members, len(groups)).to(features.dtype)


def spread(values: Tensor, groups: SuperTrajectories, fallback: Tensor) -> Tensor:
    """(T, C, H, W) maps that hold the (S, C) value of the super-trajectories that pass through each cell.

    Where several do, it is their mean. Where none does, it is the value of the (T, C, H, W) `fallback`,
    so `spread(pool(features, groups), groups, features)` smooths features over time.
    """
    cells, members = _points(fallback, groups)
    if values.shape != (len(groups), fallback.shape[1]):
        raise InputError(f"values must be ({len(groups)}, {fallback.shape[1]}), got {tuple(values.shape)}")
    rows = _rows(fallback)
    counts = group_size(cells, len(rows))[:, None]
    means = group_sum(values.to(rows.dtype)[members], cells, len(rows)) / counts.clamp_min(1)
    maps = torch.where(counts > 0, means, rows).view(len(fallback), *size_of(fallback), -1)
    return maps.permute(0, 3, 1, 2).to(fallback.dtype)


def consistency_loss(features: Tensor, groups: SuperTrajectories) -> Tensor:
    """The mean squared difference between (T, C, H, W) features and their super-trajectory's mean.

    Give it probabilities rather than logits, beside a loss that rules out a constant answer.
    """
    cells, members = _points(features, groups)
    values = _rows(features)[cells]
    errors = values - group_mean(values, members, len(groups))[members]
    return errors.square().sum() / max(1, errors.numel())


def _rows(features: Tensor) -> Tensor:
    """(T H W, C), in at least single precision, since thousands of them are summed."""
    return features.permute(0, 2, 3, 1).flatten(0, 2).to(torch.promote_types(features.dtype, torch.float32))


def _points(features: Tensor, groups: SuperTrajectories) -> tuple[Tensor, Tensor]:
    """For each of the M points, its row of the features and its super-trajectory."""
    frames = groups.trajectories.frame_count
    if features.ndim != 4 or len(features) != frames:
        raise InputError(f"features must be ({frames}, C, H, W), got {tuple(features.shape)}")
    size = size_of(features)
    trajectories = groups.trajectories.resized(size)
    cells = trajectories.frame * (size[0] * size[1]) + nearest_pixel(trajectories.points, size)
    return cells.to(features.device), groups.labels[trajectories.index].to(features.device)
