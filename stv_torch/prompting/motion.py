"""How each pixel of one frame moves against the background, over the frames before and after it."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.core.grids import Size, pixel_grid, sample, size_of
from stv_torch.core.opencv import cv2

_REACH = 3  # Frames to either side.
_FIT_STRIDE = 6  # The background's motion is fitted to every sixth pixel.
_FIT_ROUNDS = 8
_FLOW_NOISE = 0.1  # In working pixels.
_COLOUR_NOISE = 2.0  # Of 255.
_BLUR = 2.0  # Of the drift's speed, in working pixels.
_LEAST_SPEED = 0.05  # In working pixels a frame. What drifts more slowly is taken to stand still.
_SLOWEST_PART = 0.35  # Of the speed under the click.
_LARGEST_MOVER = 0.5  # Of the frame. If more drifts, the background's motion was not found.


class MotionCues(NamedTuple):
    """Maps on the host, at the working size. Without a neighbouring frame they are 0."""

    drift: Tensor  # (2 K, h, w) flow per frame to K neighbours, less the background's
    change: Tensor  # (2, h, w) log colour error of the background's motion: alone, and over the flow's


def motion_cues(footage: Footage, index: int) -> MotionCues:
    """Flow bleeds into flat background, so it counts only where it explains the colours better."""
    frame = footage.working_frame(index).float()
    grid = pixel_grid(size_of(frame), footage.device)
    basis = _quadratic_basis(grid)
    drifts, errors = [], []
    for step in (1, -1):
        points = grid
        for distance in range(1, _REACH + 1):
            target = index + step * distance
            if not 0 <= target < len(footage):
                break
            points = points + sample(footage.flow_between(target - step, target), points).permute(1, 2, 0)
            background = grid + basis @ _fit(basis, points - grid)
            warped = sample(footage.working_frame(target).float(), torch.stack([background, points]))
            errors.append((warped - frame[:, None]).abs().mean(0))
            drifts.append((points - background).permute(2, 0, 1) / distance)
    if not drifts:
        return MotionCues(*torch.zeros(2, 2, *size_of(frame), device="cpu"))
    # The least error over the neighbours: background that the object covers in one shows in another.
    smooth = F.avg_pool2d(torch.stack(errors), 3, 1, 1, count_include_pad=False)
    as_background, as_flow = (smooth.amin(0) + _COLOUR_NOISE).log()
    gain = as_background - as_flow
    drift = torch.cat(drifts) * gain.clamp(0, 1) / len(drifts) ** 0.5
    return MotionCues(drift.cpu(), torch.stack([as_background, gain]).cpu())


def moving_box(motion: MotionCues, row: int, column: int, size: Size) -> tuple[slice, slice] | None:
    """The rows and columns, in a frame of `size`, of the drifting blob under a pixel, if there is one."""
    speed = cv2.GaussianBlur(np.linalg.norm(motion.drift.numpy(), axis=0), (0, 0), _BLUR)
    down, across = size[0] / speed.shape[0], size[1] / speed.shape[1]
    spot = int(row / down), int(column / across)
    if speed[spot] < _LEAST_SPEED:
        return None
    moving = (speed > _SLOWEST_PART * speed[spot]).view(np.uint8)
    _, blobs, measures, _ = cv2.connectedComponentsWithStats(moving)
    left, top, width, height, area = measures[blobs[spot]].tolist()
    if area > _LARGEST_MOVER * speed.size:
        return None
    rows = slice(round(top * down), round((top + height) * down))
    return rows, slice(round(left * across), round((left + width) * across))


def _quadratic_basis(grid: Tensor) -> Tensor:
    x, y = (grid / max(grid.shape[:2]) - 0.5).unbind(-1)
    return torch.stack([torch.ones_like(x), x, y, x * x, x * y, y * y], -1)


def _fit(basis: Tensor, flow: Tensor) -> Tensor:
    """The (6, 2) coefficients with the least absolute error, by reweighted least squares."""
    terms, values = (part[::_FIT_STRIDE, ::_FIT_STRIDE].flatten(0, 1).cpu().numpy() for part in (basis, flow))
    errors = values - np.median(values, 0)
    for _ in range(_FIT_ROUNDS):
        weights = (np.linalg.norm(errors, axis=1, keepdims=True) + _FLOW_NOISE) ** -0.5
        coefficients = np.linalg.lstsq(terms * weights, values * weights, rcond=None)[0]
        errors = values - terms @ coefficients
    return torch.from_numpy(coefficients).to(flow)
