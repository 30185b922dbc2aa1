"""The part of the flow that is the camera's: a robust quadratic fit to the background's flow."""

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.devices import with_host_fallback
from stv_torch.core.grids import from_host

_RIDGE = 1e-2
_ROUNDS = 3


def camera_flow(flows: Tensor, background: Tensor) -> Tensor:
    """Fit each of (B, K, 2, h, w) flows by reweighted least squares, and return the fits in that shape.

    `background` is (B, h, w) in [0, 1], and says how surely each point is background. A point whose flow is
    one unit away from the fit counts half.
    """
    height, width = background.shape[1:]
    y, x = np.mgrid[:height, :width].reshape(2, -1) * (2 / max(height, width)) - 0.7
    terms = from_host(np.stack([np.ones_like(x), x, y, x * x, x * y, y * y]), flows.device)
    ridge = from_host(_RIDGE * np.eye(len(terms)), flows.device)
    targets = flows.flatten(3)
    prior = background.flatten(1)[:, None, None].expand(-1, flows.shape[1], -1, -1)
    weights = prior
    for _ in range(_ROUNDS):
        weighted = terms * weights
        fits = with_host_fallback(_solved, weighted @ terms.T + ridge, weighted @ targets.mT).mT @ terms
        weights = prior / (targets - fits).square_().sum(2, keepdim=True).add_(1)
    return fits.unflatten(3, (height, width))


def _solved(matrices: Tensor, right_sides: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrices, right_sides).result  # `solve` would wait for the device.
