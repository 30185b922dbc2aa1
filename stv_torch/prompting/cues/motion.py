"""How each pixel of one frame moves against the background, over the frames before and after it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.core.grids import from_host, pixel_grid, sample, size_of
from stv_torch.motion.camera import camera_flow

REACH = 3  # Frames to either side.

# The camera's motion is fitted with no object known, so it takes many rounds to leave them out.
_FIT_STRIDE = 6
_FIT_ROUNDS = 8
_FLOW_NOISE = 0.5  # In working pixels.
_COLOUR_NOISE = 2.0  # Of 255.


class MotionCues(NamedTuple):
    """Maps on the host, at the working size. Without a neighbouring frame they are 0."""

    drift: Tensor  # (2 K, h, w) flow per frame to K neighbours, less the camera's
    change: Tensor  # (2, h, w) log colour error under the camera's motion: alone, and over the flow's


def motion_cues(footage: Footage, index: int) -> MotionCues:
    """The cues of one frame.

    Flow bleeds into flat background, so it counts only where it explains the colours better than the
    camera's motion does. Colour errors are the least over the neighbours, since background that the object
    covers in one of them shows in another.
    """
    frame = footage.working_frame(index).float()
    grid = pixel_grid(size_of(frame), footage.device)
    drifts = []
    errors = []
    for target, flow in _flows_to_neighbours(footage, index, grid):
        camera = _camera_part(flow)
        points = grid + torch.stack([camera, flow]).permute(0, 2, 3, 1)
        warped = sample(footage.working_frame(target).float(), points)
        errors.append((warped - frame[:, None]).abs().mean(0))
        drifts.append((flow - camera) / abs(target - index))
    if not drifts:
        return MotionCues(*torch.zeros(2, 2, *size_of(frame), device="cpu"))
    smooth = F.avg_pool2d(torch.stack(errors), 3, 1, 1, count_include_pad=False)
    under_camera, under_flow = (smooth.amin(0) + _COLOUR_NOISE).log()
    gain = under_camera - under_flow
    drift = torch.cat(drifts) * gain.clamp(0, 1) / len(drifts) ** 0.5
    return MotionCues(drift.cpu(), torch.stack([under_camera, gain]).cpu())


def _flows_to_neighbours(footage: Footage, index: int, grid: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each frame within reach, and the (2, h, w) flow to it, chained through the frames between."""
    later = range(index + 1, min(index + REACH + 1, len(footage)))
    earlier = range(index - 1, max(index - REACH - 1, -1), -1)
    for targets in (later, earlier):
        points = grid
        for target in targets:
            step = footage.flow_between(target - targets.step, target)
            points = points + sample(step, points).permute(1, 2, 0)
            yield target, (points - grid).permute(2, 0, 1)


def _camera_part(flow: Tensor) -> Tensor:
    everywhere = np.ones(size_of(flow), np.float32)
    flows = flow[None].cpu().numpy()
    fits = camera_flow(flows, everywhere, stride=_FIT_STRIDE, rounds=_FIT_ROUNDS, noise=_FLOW_NOISE)
    return from_host(fits[0], flow.device)
