"""Weighted Gaussian mixtures of colours, one for each class, fitted together."""

from typing import NamedTuple

import torch
from torch import Tensor

from stv_torch.core.devices import with_host_fallback

_LEAST_VARIANCE = 2e-4


class Mixtures(NamedTuple):
    """C mixtures of K Gaussians over RGB in [0, 1]."""

    weights: Tensor  # (C, K)
    means: Tensor  # (C, K, 3)
    covariances: Tensor  # (C, K, 3, 3)

    def log_likelihood(self, colours: Tensor) -> Tensor:
        """(C, M) log density of (M, 3) colours under each mixture, less a constant."""
        joint = self._log_joint(_moments(colours))
        top = joint.amax(1)
        return _exp(joint - top[:, None]).sum(1).log() + top

    def _log_joint(self, moments: Tensor) -> Tensor:
        """(C, K, M). A Gaussian's log density is linear in a colour's moments."""
        precisions = torch.linalg.inv_ex(self.covariances).inverse
        linear = (precisions @ self.means[..., None])[..., 0]
        spread = (linear * self.means).sum(-1) + with_host_fallback(_log_determinant, self.covariances)
        constant = self.weights.clamp_min(1e-20).log() - spread / 2
        return torch.cat([constant[..., None], linear, -precisions.flatten(2) / 2], -1) @ moments.T


def fit_mixtures(colours: Tensor, weights: Tensor, *, components: int = 8, iterations: int = 10) -> Mixtures:
    """Fit a mixture to (M, 3) colours for each row of (C, M) `weights`, by expectation maximisation.

    It starts from equal shares of the weight in order of brightness, so it needs no seed.
    """
    order = colours.sum(1).argsort(stable=True)
    moments = _moments(colours[order])
    weights = weights[:, order]
    weights = weights / weights.sum(1, keepdim=True).clamp_min(1e-20)
    share = with_host_fallback(_equal_shares, weights, components)
    memberships = (share[:, None] == torch.arange(components, device=colours.device)[:, None]).float()
    mixtures = _maximise(moments, memberships * weights[:, None])
    for _ in range(iterations):
        joint = mixtures._log_joint(moments)
        memberships = _exp(joint - joint.amax(1, keepdim=True))
        mixtures = _maximise(moments, memberships * (weights / memberships.sum(1))[:, None])
    return mixtures


def _equal_shares(weights: Tensor, count: int) -> Tensor:
    """Into which of `count` equal shares of its row each of (C, M) weights falls. Rows sum to 1."""
    return ((weights.double().cumsum(1) - weights / 2) * count).long().clamp(0, count - 1)


def _log_determinant(matrices: Tensor) -> Tensor:
    return torch.linalg.slogdet(matrices).logabsdet


def _moments(colours: Tensor) -> Tensor:
    """(M, 13): 1, the colour, and its outer product."""
    outer = (colours[:, :, None] * colours[:, None]).flatten(1)
    return torch.cat([torch.ones_like(colours[:, :1]), colours, outer], 1)


def _maximise(moments: Tensor, memberships: Tensor) -> Mixtures:
    sums = memberships @ moments
    expected = sums / sums[..., :1].clamp_min(1e-30)
    means = expected[..., 1:4]
    covariances = expected[..., 4:].unflatten(-1, (3, 3)) - means[..., None] * means[..., None, :]
    return Mixtures(sums[..., 0], means, covariances + _LEAST_VARIANCE * torch.eye(3, device=moments.device))


def _exp(values: Tensor) -> Tensor:
    return values.clamp_min(-30).exp()  # The clamp keeps clear of slow denormals.
