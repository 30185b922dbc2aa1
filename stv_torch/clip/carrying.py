"""Following places along the flow, so that what is known on one frame can be read on another."""

import torch
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.clip.shots import FLOW_ERROR, FLOW_NOISE
from stv_torch.core.grids import MOST_EXPONENT, xy


def moved(footage: Footage, places: Tensor, flow: Tensor) -> Tensor:
    """Return (B, 2, h, w) places after a step along their (B, 2, h, w) flow, which is in working pixels."""
    height, width = footage.working_size
    return places.addcmul(flow, xy(2 / width, 2 / height, places.device)[:, None, None])


def reliability_of(steps: Tensor, returns: Tensor) -> Tensor:
    """Return (B, h, w): the probability that a trajectory stays on its point, after the paper's Eq. 2 and 5.

    It falls wherever the (B, 2, h, w) flow of its `steps` is not undone by the flow that `returns`.
    """
    mismatch = (steps + returns).square_().sum(1)
    minus_tolerance = torch.rsub(steps.square().sum(1), -FLOW_NOISE, alpha=FLOW_ERROR)
    return mismatch.div_(minus_tolerance).clamp_min_(-MOST_EXPONENT).exp_()
