"""The two trajectory methods that the paper compares with, as rules for ending a trajectory.

Both run on our flow and feed our pipeline, so only the trajectories differ.
"""

import torch
from torch import Tensor

from stv_torch.core.grids import as_colours, sample
from stv_torch.motion.tracking import Step
from stv_torch.stages import Flow, Trajectories, track


def _consistent(step: Step) -> Tensor:
    """The forward-backward check of Sundaram, Brox and Keutzer."""
    motion = step.forward.square().sum(0) + step.backward.square().sum(0)
    return (step.forward + step.backward).square().sum(0) < 0.01 * motion + 0.5


def ltm(frames: Tensor, flow: Flow, *, spacing: int) -> Trajectories:
    """LTM: a trajectory also ends on a motion boundary."""

    def transition(step: Step) -> Tensor:
        gradients = torch.cat(torch.gradient(flow.forward[step.frame].float(), dim=(1, 2)))
        smooth = sample(gradients, step.points).square().sum(0) <= 0.01 * step.forward.square().sum(0) + 0.002
        return (_consistent(step) & smooth).float()

    return track(frames, flow, spacing=spacing, transition=transition)


def _textured(frame: Tensor) -> Tensor:
    """Where the structure tensor's smaller eigenvalue is above 0.001 of the frame's largest."""
    dy, dx = torch.gradient(as_colours(frame).mean(0))
    xx, yy, xy = torch.nn.functional.avg_pool2d(torch.stack([dx * dx, dy * dy, dx * dy]), 3, 1, 1)
    smaller = (xx + yy) / 2 - ((xx - yy).square() / 4 + xy.square()).sqrt()
    return smaller > 0.001 * smaller.max()


def dad(frames: Tensor, flow: Flow, *, spacing: int) -> Trajectories:
    """DAD: trajectories start on texture only, and last 15 frames whatever the flow does."""
    seedable = torch.stack([_textured(frame) for frame in frames])
    return track(
        frames, flow, spacing=spacing, transition=lambda step: (step.age < 14).float(), seedable=seedable
    )
