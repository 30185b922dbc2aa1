"""A coarse copy of a frame's flow and expected objects on the host, for all small decisions."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from typing_extensions import Self

from stv_torch.core.patches import Patch
from stv_torch.learning.features.flows import Flows
from stv_torch.learning.features.view import View
from stv_torch.motion.camera import camera_flow

_MEDIAN_ROUNDS = 3
_MEDIAN_SMOOTHING = 0.1  # Squared working pixels. It keeps a vector that lies on the median from taking over.


class CoarseMotion(NamedTuple):
    """Arrays on level 2 of a view."""

    grid: Patch
    objects: np.ndarray  # (N, h, w) the share of each cell where the flow brings each object
    flows: np.ndarray  # (2, 2, h, w) as in `Flows`
    reliability: np.ndarray  # (h, w) as in `Warp`
    matched: np.ndarray | None = None  # (N, h, w) the memory's labels

    @classmethod
    def of(
        cls,
        view: View,
        flows: Flows,
        objects: Tensor,
        reliability: Tensor | None = None,
        matched: Tensor | None = None,
    ) -> Self:
        """From maps on level 1, and `matched` on level 2, in one wait for the device."""
        if reliability is None:
            reliability = torch.ones_like(objects[0])
        maps = [reliability[None, ::2, ::2], *flows.fields[..., ::2, ::2], F.avg_pool2d(objects, 3, 2, 1)]
        read = torch.cat(maps if matched is None else [*maps, matched]).cpu().numpy()
        reliable, fields, shares, labels = np.split(read, [1, 5, 5 + len(objects)])
        fields = fields.reshape(2, 2, *read.shape[1:])
        return cls(view.level(2), shares, fields, reliable[0], None if matched is None else labels)

    def camera_flows(self) -> np.ndarray:
        """(2, 2, h, w) the camera's part of each flow, fitted away from the objects."""
        return camera_flow(self.flows, (1 - self.objects.sum(0)).clip(0, None))


def median_flow(flow: np.ndarray, objects: np.ndarray) -> np.ndarray:
    """(N, 2) the geometric median of a (2, h, w) flow over each of (N, h, w) objects, by Weiszfeld."""
    cells = objects.any(0)
    vectors = flow[:, cells]
    shares = objects[:, cells]
    weights = shares
    for _ in range(_MEDIAN_ROUNDS):
        median = weights @ vectors.T / np.maximum(weights.sum(1, keepdims=True), 1e-6)
        weights = shares / np.sqrt(np.square(vectors - median[..., None]).sum(1) + _MEDIAN_SMOOTHING)
    return median


def moments(objects: np.ndarray, grid: Patch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (N,) mass in cells, and the (N, 2) centre and variance in pixels, of (N, h, w) weights."""
    mass = objects.sum((1, 2))
    centres = []
    variances = []
    for weights, line in zip((objects.sum(1), objects.sum(2)), grid.lines(), strict=True):
        shares = weights / np.maximum(mass, 1e-6)[:, None]
        centres.append(shares @ line)
        variances.append((shares * np.square(line - centres[-1][:, None])).sum(1))
    return mass, np.stack(centres, 1), np.stack(variances, 1)
