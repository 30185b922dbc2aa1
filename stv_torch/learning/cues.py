"""Cues that do not depend on appearance: how a pixel moves, and where it lies relative to the objects.

None of them says which object is meant. A classifier that is told learns who is on the left, and
swaps two look-alikes when they cross.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from typing_extensions import Self

from stv_torch.clip.footage import Footage
from stv_torch.core.devices import with_host_fallback
from stv_torch.core.grids import enlarge, pixel_grid, sample, size_of
from stv_torch.learning.view import View, flow_at

_FIT_STRIDE = 4
_FIT_ROUNDS = 3
_CHANGE_SCALE = 10 / 255  # Changes of under 25 levels, over all channels, are mostly noise.


class Cues(NamedTuple):
    """Maps (D, h, w) on levels 0, 1 and 3 of a view."""

    change: Tensor
    motion: Tensor
    position: Tensor

    @classmethod
    def of(cls, footage: Footage, view: View, index: int, objects: Tensor) -> Self:
        """For one frame, in which the objects are expected at (N, h, w) on level 1."""
        points = view.level(1).points(objects.device)
        others = [other for other in (index - 1, index + 1) if 0 <= other < len(footage)]
        flows = [flow_at(footage, index, other, points) for other in others] or [0 * points.permute(2, 0, 1)]
        flow = torch.stack(flows)
        residual = residual_flow(flow / footage.grid.step_x, (1 - objects.sum(0)).clamp_min(0))
        change = change_cues(footage, view, index, others or [index], flow - residual * footage.grid.step_x)
        ends = [0, -1]  # The first and the last frame have one neighbour, which stands for both.
        motion = torch.cat(
            [motion_cues(residual, objects)[ends].flatten(0, 1), F.avg_pool2d(change, 3, 2, 1)]
        )
        return cls(change, motion, position_cues(objects, pixel_grid(view.level(3).size, objects.device) * 4))

    def at(self, sources: Tensor) -> "Cues":
        """The cues of a picture whose pixels were taken from (H, W, 2) `sources` in this one."""
        strides = zip(self, (2, 4, 16), strict=True)
        return Cues(*(sample(maps, sources[::stride, ::stride] / stride) for maps, stride in strides))


def residual_flow(flow: Tensor, background: Tensor) -> Tensor:
    """(B, 2, h, w) flow less a robust quadratic fit of it where the (h, w) `background` weight is."""
    x, y = (pixel_grid(size_of(flow), flow.device) * (2 / max(size_of(flow))) - 0.7).unbind(-1)
    basis = torch.stack([torch.ones_like(x), x, y, x * x, x * y, y * y])
    few_basis, few_flow, few_background = (
        maps[..., ::_FIT_STRIDE, ::_FIT_STRIDE].flatten(-2) for maps in (basis, flow, background)
    )
    weights, ridge = few_background.expand(len(flow), 1, -1), 1e-2 * torch.ones_like(basis[:, 0, 0]).diag()
    for _ in range(_FIT_ROUNDS):
        weighted = few_basis * weights
        fit = with_host_fallback(_solve, weighted @ few_basis.T + ridge, weighted @ few_flow.mT).mT
        weights = few_background / (1 + (few_flow - fit @ few_basis).square().sum(1, keepdim=True))
    return flow - (fit @ basis.flatten(1)).view_as(flow)


def median_flow(flow: Tensor, objects: Tensor) -> Tensor:
    """(B, N, 2) the geometric median of (B, 2, h, w) flow over each of (N, h, w) objects, by Weiszfeld."""
    few, shares = flow[..., ::2, ::2].flatten(2), objects[:, ::2, ::2].flatten(1)
    weights = shares
    for _ in range(_FIT_ROUNDS):
        median = (weights @ few.mT) / weights.sum(-1, keepdim=True).clamp_min(1e-6)
        weights = shares * (few[:, None] - median[..., None]).square_().sum(2).add_(0.1).rsqrt_()
    return median


def motion_cues(residual: Tensor, objects: Tensor) -> Tensor:
    """(B, 2, h, w) how far each pixel's motion is from the background's, and from the likest object's."""
    gaps = (residual[:, None] - median_flow(residual, objects)[..., None, None]).square_().sum(2)
    return torch.stack([residual.square().sum(1), gaps.amin(1)], 1).sqrt_().add_(1).log_()


def change_cues(footage: Footage, view: View, index: int, others: list[int], flow: Tensor) -> Tensor:
    """(2, h, w) the least and the most that each pixel differs from `others`, were it to move by `flow`.

    With the background's flow, this outlines a moving object more sharply than flow itself does.
    """
    points = view.level(0).points(flow.device)

    def colours(frame: int, where: Tensor) -> Tensor:
        return sample(footage.working_frame(frame).float(), where, footage.size)

    here, moved = (
        colours(index, points),
        (enlarge(field, view.level(0).size).permute(1, 2, 0) for field in flow),
    )
    gaps = [
        (colours(other, points + step) - here).abs_().sum(0)
        for other, step in zip(others, moved, strict=True)
    ]
    least_and_most = torch.stack([torch.minimum(gaps[0], gaps[-1]), torch.maximum(gaps[0], gaps[-1])])
    return (least_and_most * _CHANGE_SCALE + 1).log()


def moments(objects: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The (N, 1) mass, (N, 2) centre and (N, 2) variance of (N, h, w) weights at (h, w, 2) points."""
    columns, rows = objects.sum(1), objects.sum(2)
    mass, centres, variances = rows.sum(1, keepdim=True), [], []
    for weights, line in ((columns, points[0, :, 0]), (rows, points[:, 0, 1])):
        shares = weights / mass.clamp_min(1e-6)
        centres.append((shares * line).sum(1))
        variances.append((shares * (line - centres[-1][:, None]).square()).sum(1))
    return mass, torch.stack(centres, 1), torch.stack(variances, 1)


def position_cues(objects: Tensor, points: Tensor) -> Tensor:
    """(3, H, W) the offset of (H, W, 2) points from a lone object, and their distance to the nearest one.

    Points are in pixels of the (N, h, w) `objects`. Cues are in units of an object's spread, and saturate.
    """
    mass, centre, variance = moments(objects, pixel_grid(size_of(objects), objects.device))
    spread = variance.mean(1).sqrt() + 1
    offsets = (points.permute(2, 0, 1) - centre[..., None, None]) / (4 * spread[:, None, None, None])
    present = mass[..., None] > 0.1
    distance = torch.where(present, offsets.square().sum(1).sqrt().tanh(), 1).amin(0, keepdim=True)
    return torch.cat([offsets[0].tanh() * present[0] * (len(objects) == 1), distance])


def _solve(matrices: Tensor, targets: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrices, targets).result  # `solve` would make the host wait for a check.
