"""All that the host decides about a frame, it decides from one coarse reading of the flow and the objects."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from typing_extensions import Self

from stv_torch.core.patches import Patch
from stv_torch.learning.view import View
from stv_torch.learning.warp import Flows

_FIT_ROUNDS = 3
_FIT_STRIDE = 2
_RIDGE = 1e-2


class Survey(NamedTuple):
    """Arrays on level 2 of a view."""

    grid: Patch
    objects: np.ndarray  # (N, h, w) the share of each cell where each object is expected
    flows: np.ndarray  # (2, 2, h, w) as in `Flows`
    reliability: np.ndarray  # (h, w) as in `Warp`

    @classmethod
    def of(cls, view: View, flows: Flows, objects: Tensor, reliability: Tensor | None = None) -> Self:
        """From maps on level 1, in one wait for the device."""
        reliability = torch.ones_like(objects[0]) if reliability is None else reliability
        maps = [reliability[None, ::2, ::2], *flows.fields[..., ::2, ::2], F.avg_pool2d(objects, 3, 2, 1)]
        read = torch.cat(maps).cpu().numpy()
        return cls(view.level(2), read[5:], read[1:5].reshape(2, 2, *read.shape[1:]), read[0])

    def camera_flows(self) -> np.ndarray:
        """(2, 2, h, w) a robust quadratic fit to each flow, away from the objects."""
        height, width = self.grid.size
        y, x = np.mgrid[:height, :width].astype(np.float32) * (2 / max(height, width)) - 0.7
        basis = np.stack([np.ones_like(x), x, y, x * x, x * y, y * y])
        terms, flows, background = (
            maps[..., ::_FIT_STRIDE, ::_FIT_STRIDE].reshape(*maps.shape[:-2], -1)
            for maps in (basis, self.flows, (1 - self.objects.sum(0)).clip(0, None))
        )
        weights = background[None, None]
        for _ in range(_FIT_ROUNDS):
            weighted = terms * weights
            normal = weighted @ terms.T + _RIDGE * np.eye(len(terms))
            fit = np.linalg.solve(normal, weighted @ flows.swapaxes(1, 2)).swapaxes(1, 2).astype(np.float32)
            weights = background / (1 + np.square(flows - fit @ terms).sum(1, keepdims=True))
        return (fit @ basis.reshape(len(basis), -1)).reshape(self.flows.shape)


def median_flow(flow: np.ndarray, objects: np.ndarray) -> np.ndarray:
    """(N, 2) the geometric median of a (2, h, w) flow over each of (N, h, w) objects, by Weiszfeld."""
    cells = objects.max(0) > 0.01
    vectors, shares = flow[:, cells], objects[:, cells]
    weights = shares
    for _ in range(_FIT_ROUNDS):
        median = weights @ vectors.T / np.maximum(weights.sum(1, keepdims=True), 1e-6)
        weights = shares / np.sqrt(np.square(vectors - median[..., None]).sum(1) + 0.1)
    return median


def moments(objects: np.ndarray, grid: Patch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (N,) mass in cells, and the (N, 2) centre and variance in pixels, of (N, h, w) weights."""
    mass, centres, variances = objects.sum((1, 2)), [], []
    for weights, line in zip((objects.sum(1), objects.sum(2)), grid.lines(), strict=True):
        shares = weights / np.maximum(mass, 1e-6)[:, None]
        centres.append(shares @ line)
        variances.append((shares * np.square(line - centres[-1][:, None])).sum(1))
    return mass, np.stack(centres, 1), np.stack(variances, 1)
