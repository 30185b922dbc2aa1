"""Following places along the flow, so that what is known on one frame can be read on another."""

import torch
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.clip.shots import FLOW_ERROR, FLOW_NOISE
from stv_torch.core.grids import MOST_EXPONENT, look_up, xy


def moved(footage: Footage, places: Tensor, flow: Tensor) -> Tensor:
    """(1, 2, h, w) places after a step along their (..., 2, h, w) flow, which is in working pixels."""
    height, width = footage.working_size
    return places.addcmul(flow, xy(2 / width, 2 / height, places.device)[:, None, None])


def reliability_of(steps: Tensor, returns: Tensor) -> Tensor:
    """(h, w) the probability that a trajectory has stayed on its point, after the paper's Eq. 2 and 5.

    It falls wherever the (K, 2, h, w) flow of its `steps` is not undone by the flow that `returns`.
    """
    mismatch = (steps + returns).square_().sum(1)
    minus_tolerance = torch.rsub(steps.square().sum(1), -FLOW_NOISE, alpha=FLOW_ERROR)
    exponents = mismatch.div_(minus_tolerance)
    return (exponents.sum(0) if len(steps) > 1 else exponents[0]).clamp_min_(-MOST_EXPONENT).exp_()


def trace(footage: Footage, places: Tensor, start: int, end: int) -> tuple[Tensor, Tensor]:
    """The trajectories of (1, 2, h, w) places from frame `start`: their places on `end`, and reliability."""
    if start == end:
        return places, torch.ones_like(places[0, 0])
    direction = 1 if end > start else -1
    steps = []
    returns = []
    for frame in range(start, end, direction):
        steps.append(look_up(footage.flow_between(frame, frame + direction)[None], places))
        places = moved(footage, places, steps[-1])
        returns.append(look_up(footage.flow_between(frame + direction, frame)[None], places))
    return places, reliability_of(torch.cat(steps), torch.cat(returns))
