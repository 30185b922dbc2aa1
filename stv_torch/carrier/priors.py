"""What the two ends of an interval say of its frames, carried along the trajectories."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.grids import enlarge, look_up, size_of

_NEAR = 4  # Points of level 3 across, within which an object counts as near.
_FAR = 0.01  # The nearness that is left far from an object. It bounds what distance can cost.


@dataclass(frozen=True, kw_only=True)
class Priors:
    """The weight of each prior, in logits."""

    warp: float = 2.0  # for the neighbouring frame's classes, where the flow to it is reliable
    identity: float = 2.0  # more for them, but only between objects
    distance: float = 0.7  # for the log of how near an object is
    caution: float = 0.3  # against every object, which cuts halos


class Way(NamedTuple):
    """The way from one end of an interval over B frames, in the order of travel."""

    first: Tensor  # (1, N, h, w) the objects on the frame before the first
    places: Tensor  # (B, 2, h, w) where each point lies in the view of the frame before
    reliability: Tensor  # (B, 1, h, w) of the flow that leads there

    def on_grid(self, size: tuple[int, int]) -> "Way":
        """Return the same way on a finer level."""
        return Way(self.first, enlarge(self.places, size), enlarge(self.reliability, size))


def warped(way: Way) -> Tensor:
    """Return (B, N, h, w): the end's objects, moved from frame to frame by the flow alone."""
    moved = [way.first]
    for places in way.places.split(1):
        moved.append(look_up(moved[-1], places, "zeros", corners=True))
    return torch.cat(moved[1:])


def swept(way: Way, logits: Tensor, priors: Priors) -> Tensor:
    """Return the (B, N, h, w) prior logits of the objects, against the background's 0.

    Each frame's prior comes from the frame before, as the classifier's (B, N + 1, h, w) `logits` and that
    frame's own prior have labelled it. This is the carrier's only loop over frames.
    """
    objects = way.first
    found = []
    for places, reliability, own in zip(
        way.places.split(1), way.reliability.split(1), logits.split(1), strict=True
    ):
        carried = look_up(objects, places, "zeros", corners=True)
        found.append(_prior(carried, reliability, priors))
        objects = joined(own, found[-1]).softmax(1)[:, 1:]
    return torch.cat(found)


def joined(logits: Tensor, prior: Tensor) -> Tensor:
    """Return (B, N + 1, h, w) logits with the objects' (B, N, h, w) prior added."""
    return logits + F.pad(prior, (0, 0, 0, 0, 1, 0))


def _prior(carried: Tensor, reliability: Tensor, priors: Priors) -> Tensor:
    coarse = F.avg_pool2d(carried[..., ::2, ::2], 5, 4, 2)
    nearness = F.avg_pool2d(F.max_pool2d(coarse, 3, 1, 1), _NEAR + 1, 1, _NEAR // 2, count_include_pad=False)
    cost = nearness.mul_(4).clamp_(_FAR, 1).log_().mul_(priors.distance).sub_(priors.caution)
    if carried.shape[1] == 1:
        support = carried.mul(2 * priors.warp).sub_(priors.warp)
    else:
        support = (carried + (carried.sum(1, keepdim=True) - 1)).mul_(priors.warp)
        support.add_(carried - carried.amax(1, keepdim=True), alpha=priors.identity)
    return enlarge(cost, size_of(carried)).addcmul_(support, reliability)
