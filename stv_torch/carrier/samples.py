"""Choosing the labelled pixels to learn from."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.carrier.features import Features
from stv_torch.core.grids import from_host
from stv_torch.core.ragged import group_size, take

_NEAR = 2  # Cells of 8 grid points from an object, within which the background counts as near.
_BOUNDARY_WEIGHT = 10.0  # Most errors lie there.
_CROWD_POWER = 0.3  # N objects together get N to this power times the samples of one.
_FORBIDDEN = -1e4
_DRAWING_UNIT = 2**30  # Integer sums are exact, so a GPU too draws the same on every run.


class Samples(NamedTuple):
    """The features of M pixels, and the classes that they may have."""

    inputs: Tensor  # (M, D)
    allowed: Tensor  # (M, C) logits: 0 for the classes that each may have, and far less for the others


def concatenate(parts: list[Samples]) -> Samples:
    """Join several sets of samples into one."""
    return Samples(*map(torch.cat, zip(*parts, strict=True)))


def draw(weights: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """Return (count,) indices, evenly spread in proportion to (M,) weights whose sum is between 1 and 100."""
    total = (weights * _DRAWING_UNIT).long().cumsum(0)
    shares = ((np.arange(count) + random.random(count)) / count * 2**24).astype(np.int64)
    positions = from_host(shares, weights.device, np.int64) * total[-1] >> 24
    return torch.searchsorted(total, positions, right=True).clamp_max_(len(weights) - 1)


def pick(
    features: Features,
    labels: Tensor,
    usable: Tensor,
    is_labelled: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> Samples:
    """Draw usable pixels of the (h, w) grid: about a third each from objects, near and far background.

    A pixel labelled 0 may also belong to any class that the (C,) `is_labelled` leaves out.
    """
    classes = len(is_labelled)
    values = labels[None, None].float()
    cells = F.max_pool2d(values[..., ::2, ::2], 4, ceil_mode=True)
    near = F.interpolate(F.max_pool2d(cells, 2 * _NEAR + 1, 1, _NEAR).sign_(), scale_factor=8)
    # The groups are: unusable, far background, near background, and then each object.
    groups = (values + near[..., : labels.shape[0], : labels.shape[1]]).add_(1).mul_(usable).flatten().long()
    sizes = group_size(groups, classes + 2)
    objects = sizes[3:].sqrt()
    objects *= objects.sign().sum().pow_(_CROWD_POWER) / objects.sum().clamp_min_(1)
    shares = torch.cat([from_host(np.array([0, 1, 1]), labels.device), objects])
    weights = take(shares / sizes.clamp_min(1), groups)
    on_boundary = _differs_from_neighbours(values[0, 0]).flatten()
    pixels = draw(weights.addcmul(weights, on_boundary, value=_BOUNDARY_WEIGHT - 1), count, random)
    allowed = np.eye(classes, dtype=bool)
    allowed[0] |= ~is_labelled
    table = from_host(np.where(allowed, 0, _FORBIDDEN), labels.device)
    return Samples(features.at(pixels), table.index_select(0, take(labels, pixels)))


def _differs_from_neighbours(values: Tensor) -> Tensor:
    """Return (h, w): 1 where a value is not the mean of the nine around it. Pooling is slower on a CPU."""
    padded = F.pad(values[None], (1, 1, 1, 1), mode="replicate")[0]
    rows = (padded[:-2] + padded[2:]).add_(padded[1:-1])
    return (rows[:, :-2] + rows[:, 2:]).add_(rows[:, 1:-1]).ne_(values * 9)
