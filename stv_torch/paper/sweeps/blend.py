"""One estimate of a frame from those of the forward and the backward sweep."""

from collections.abc import Mapping

import torch
from torch import Tensor

from stv_torch.core.keyframes import Keyframe
from stv_torch.core.patches import Estimate, union
from stv_torch.paper.sweeps.rating import blended_confidence

_LEAST_DISTANCE = 1e-3  # In frames: an object's own keyframe outweighs all others.


def trust(frame: int, step: int, keyframes: Mapping[int, Keyframe], shows: Mapping[int, Tensor]) -> Tensor:
    """(N,) 1 / the frames since the sweep in direction `step` was last told of each object.

    It is 0 for an object that the sweep has never seen. `shows` has (N,) bool for each keyframe.
    """
    passed = [key for key in keyframes if (frame - key) * step >= 0]
    nearness = [keyframes[key].is_marked[1:] / max(abs(frame - key), _LEAST_DISTANCE) for key in passed]
    return torch.stack(nearness).amax(0) * torch.stack([shows[key] for key in passed]).any(0)


def blend(forward: Estimate, backward: Estimate, forward_trust: Tensor, backward_trust: Tensor) -> Estimate:
    """A pixel follows each sweep by its (N,) `trust` for the objects that are in dispute there.

    So a part that a correction moves to or from one object also leaves or joins its neighbour.
    """
    patch = union(forward.patch, backward.patch)
    ahead = forward.on(patch).probabilities[1:]
    back = backward.on(patch).probabilities[1:]
    trust_ahead = forward_trust[:, None, None]
    trust_back = backward_trust[:, None, None]
    # An object that was given only later must not take over one that was given earlier.
    free = (1 - (ahead * (trust_ahead > 0)).sum(0)).clamp_min(0)
    back = torch.where(trust_ahead > 0, back, back * free)
    dispute = (ahead - back).abs_()
    share = _share((trust_back * dispute).amax(0), (trust_ahead * dispute).amax(0))
    confidence = blended_confidence(forward, backward, ahead, back, _share(backward_trust, forward_trust))
    return Estimate.of_objects(ahead.lerp(back, share), patch).rated(confidence)


def _share(own: Tensor, other: Tensor) -> Tensor:
    return own / (own + other).clamp_min(1e-12)
