"""Choosing the labelled pixels to learn from."""

from typing import NamedTuple

import torch
from torch import Tensor

from stv_torch.core.grids import dilate, near_boundary
from stv_torch.core.ragged import group_size
from stv_torch.learning.features import Features
from stv_torch.learning.search_region import distance_to

_NEAR = 16  # Grid points from an object, within which the background counts as near.
_BOUNDARY_WEIGHT = 5.0  # Most errors lie there.
_CROWD_POWER = 0.3  # N objects together get N to this power times the samples of one.


class Samples(NamedTuple):
    """M pixels."""

    inputs: Tensor  # (M, D)
    allowed: Tensor  # (M, C) bool: the classes that each may have


def concatenate(parts: list[Samples]) -> Samples:
    """All of them as one."""
    return Samples(*map(torch.cat, zip(*parts, strict=True)))


def draw(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """(count,) indices, evenly spread in proportion to (M,) weights."""
    # Integer sums are exact, so a GPU too draws the same on every run.
    total = (weights * (2**24 / weights.max().clamp_min(1e-20))).long().cumsum(0)
    jitter = torch.rand(count, generator=generator, device=weights.device)
    positions = ((torch.arange(count, device=weights.device) + jitter) / count * total[-1]).long()
    return torch.searchsorted(total, positions.minimum(total[-1] - 1), right=True).clamp_max(len(weights) - 1)


def pick(
    features: Features,
    labels: Tensor,
    usable: Tensor,
    speaks_of: Tensor,
    count: int,
    generator: torch.Generator,
) -> Samples:
    """Usable pixels of the (h, w) grid: about a third each from objects, near and far background.

    A pixel labelled 0 may also belong to any class that the (C,) `speaks_of` leaves out.
    """
    classes, (height, width) = len(speaks_of), labels.shape
    near = distance_to(dilate(labels > 0, 2)[None, ::4, ::4])[0] * 4 < _NEAR
    near = near[:, None, :, None].expand(-1, 4, -1, 4).flatten(2).flatten(0, 1)[:height, :width]
    groups = labels.masked_fill(near & (labels == 0), classes).masked_fill_(~usable, classes + 1).flatten()
    sizes = group_size(groups, classes + 2).float()
    objects = sizes[1:classes].sqrt()
    objects *= (objects > 0).sum().pow(_CROWD_POWER) / objects.sum().clamp_min(1e-6)
    one = sizes.new_ones(1)
    weights = (torch.cat([one, objects, one, 0 * one]) / sizes.clamp_min(1)).index_select(0, groups)
    pixels = draw(
        weights * (1 + (_BOUNDARY_WEIGHT - 1) * near_boundary(labels, 1).flatten()), count, generator
    )
    chosen = labels.flatten()[pixels, None]
    allowed = (chosen == torch.arange(classes, device=labels.device)) | ((chosen == 0) & ~speaks_of)
    return Samples(features.at(pixels), allowed)
