"""The better of two flows at each pixel, by how well each carries one frame onto the other."""

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.grids import as_colours, is_inside, pixel_grid, sample, size_of
from stv_torch.motion.flow import Flow

_WINDOW = 7  # Pixels. One pixel's colour is matched by chance too often.
_NOISE = 0.002  # Errors below half a grey level say nothing.
_CLEARLY_LESS = 0.8


def fuse_flows(frames: Tensor, preferred: Flow, other: Flow) -> Flow:
    """`preferred`, except where `other` has a clearly lower photometric error between (T, 3, H, W) frames.

    A vector of `preferred` that leaves the frame is kept, since no colour can speak for it.
    """
    colours = as_colours(frames)
    grid = pixel_grid(size_of(frames), frames.device)

    def error(source: Tensor, target: Tensor, field: Tensor) -> Tensor:
        moved = torch.stack(list(map(sample, target, grid + field.permute(0, 2, 3, 1))))
        gaps = (moved - source).abs_().mean(1, keepdim=True)
        return F.avg_pool2d(gaps, _WINDOW, 1, _WINDOW // 2) + _NOISE

    def fuse(source: Tensor, target: Tensor, first: Tensor, second: Tensor) -> Tensor:
        stays = is_inside(grid + first.permute(0, 2, 3, 1), size_of(frames))[:, None]
        is_better = error(source, target, second) < _CLEARLY_LESS * error(source, target, first)
        return torch.where(stays & is_better, second, first)

    return Flow(
        fuse(colours[:-1], colours[1:], preferred.forward, other.forward),
        fuse(colours[1:], colours[:-1], preferred.backward, other.backward),
    )
