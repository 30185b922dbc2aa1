"""Labelling tokens by their nearest neighbours among labelled ones (the paper's Eq. 13, on DINOv2)."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.devices import fastest_dtype
from stv_torch.core.patches import Patch
from stv_torch.core.ragged import weighted_rows

_NEIGHBOURS = 10
_TEMPERATURE = 0.05  # Of the softmax over their cosines.
_GIVEN_BONUS = 0.03  # On the cosine to a given frame's token, whose label is sure.
_HUB_PENALTY = 0.5  # Of a key's best cosine to the whole frame. Else a key that suits everything wins often.
LEAST_COSINE = 0.4  # A token with no neighbour this close is something new.
_LEAST_PEAK = 0.3  # A class whose best label is under this is hidden, and is scaled up no further.
_PURE = 0.75  # Of an object's highest label, for a token to count towards its mean one.
_LOOK_ALIKE = 0.78  # The cosine of two such means: 0.8 to 0.9 for two people, up to 0.7 for rider and mount.
# An object's labels count from the first of these sizes on, in tokens, and fully from the second.
LEAST_TOKENS = 3
TRUSTED_TOKENS = 15


class LabelledFrame(NamedTuple):
    """The M = h w tokens of one frame."""

    number: int
    grid: Patch  # the tokens' centres
    tokens: Tensor  # (M, D) of unit length
    labels: Tensor  # (M, C) each class's share

    def maps(self, values: Tensor) -> Tensor:
        """(M, K) values of the tokens as (K, h, w) maps."""
        return values.T.unflatten(1, self.grid.size)


def _cosines(tokens: Tensor, frames: list[LabelledFrame]) -> Tensor:
    """(M, K) between (M, D) tokens and all those of the frames."""
    dtype = fastest_dtype(tokens.device)
    keys = torch.cat([frame.tokens for frame in frames])
    return (tokens.to(dtype) @ keys.to(dtype).T).float()


def vote(tokens: Tensor, given: list[LabelledFrame], recent: list[LabelledFrame]) -> Tensor:
    """(M, C) for (M, D) tokens, the weighted mean of their nearest neighbours' labels.

    The search is exact. The memory has a few thousand keys, for which one matrix product on the device is
    faster than an index.
    """
    values = torch.cat([frame.labels for frame in (*given, *recent)])
    cosines = _cosines(tokens, [*given, *recent])
    novelty = ((LEAST_COSINE - cosines.amax(1, keepdim=True)) / _TEMPERATURE).sigmoid_()
    scores = cosines.sub_(cosines.amax(0), alpha=_HUB_PENALTY)
    scores[:, : sum(len(frame.tokens) for frame in given)] += _GIVEN_BONUS
    best, neighbours = scores.topk(min(_NEIGHBOURS, len(values)), sorted=False)
    labels = weighted_rows(values, neighbours, (best / _TEMPERATURE).softmax(1) * (1 - novelty))
    return labels + F.pad(novelty, (0, labels.shape[1] - 1))


def rebalanced(labels: Tensor) -> Tensor:
    """(M, C) labels with each class scaled to a peak of 1, as far as `_LEAST_PEAK` allows.

    A small object shares its tokens with what surrounds it, and would fade a little with every match.
    """
    return F.normalize(labels / labels.amax(0).clamp_min(_LEAST_PEAK), p=1, dim=1)


def look_alikes(given: list[LabelledFrame]) -> Tensor:
    """(N, N) 1 for two objects of one kind, and for each with itself; else 0."""
    tokens = torch.cat([frame.tokens for frame in given])
    shares = torch.cat([frame.labels[:, 1:] for frame in given])
    looks = F.normalize((shares * (shares > _PURE * shares.amax(0))).T @ tokens, dim=1)
    return (looks @ looks.T > _LOOK_ALIKE).float().fill_diagonal_(1)


def resemblance(frame: LabelledFrame, given: list[LabelledFrame], kinds: Tensor) -> Tensor:
    """(M, N) in [0, 1], how nearly each token looks like a part of each object as of the one that it has.

    Two people have the same kind of legs, and the vote between them is chance. A wheel is like no part of its
    rider. Only the given frames are asked, since the labels of the others may be that same chance.
    Objects that are of one kind, by the (N, N) `kinds`, resemble each other in every part.
    """
    shares = torch.cat([other.labels[:, 1:] for other in given])
    cosines = _cosines(frame.tokens, given)
    # The keys that are most purely each object's stand for it, so the cost hardly grows with the objects.
    count = min(len(shares), max(_NEIGHBOURS, len(shares) // shares.shape[1]))
    purity, keys = shares.T.topk(count, sorted=False)
    is_own = purity > purity.amax(1, keepdim=True) / 2
    best = cosines.index_select(1, keys.flatten()).unflatten(1, keys.shape).mul_(is_own).amax(2)
    owners = frame.labels[:, 1:].argmax(1)
    gaps = best - best.gather(1, owners[:, None])
    return gaps.div_(_TEMPERATURE).clamp_max_(0).exp_().maximum(kinds[owners])
