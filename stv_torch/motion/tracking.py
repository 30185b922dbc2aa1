"""Trajectories from optical flow, by the paper's Markov model (Eq. 1-5)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from stv_torch.core.grids import as_colours, is_inside, nearest_pixel, pixel_grid, sample, size_of
from stv_torch.motion.flow import Flow
from stv_torch.motion.trajectories import Trajectories

_LEAST_PROBABILITY = 0.5
_LEAST_LENGTH = 4


class Step(NamedTuple):
    """P points on their way from one frame to the next."""

    frame: int  # the frame that they leave
    points: Tensor  # (P, 2) where they leave it
    age: Tensor  # (P,) steps made before this one
    forward: Tensor  # (2, P) flow where they leave
    backward: Tensor  # (2, P) flow where they arrive
    colour: Tensor  # (3, P) where they arrive
    previous_colour: Tensor  # (3, P) where they leave


def transition_probability(step: Step) -> Tensor:
    """(P,) the probability that a step is right (Eq. 3-5)."""
    appearance = (step.colour - step.previous_colour).square().sum(0).sqrt()
    # Eq. 5 as printed is 0/0 on a still camera, and near 1 for any noise there.
    motion = step.forward.square().sum(0) + step.backward.square().sum(0)
    occlusion = (step.forward + step.backward).square().sum(0) / (motion + 1)
    return torch.exp(-(appearance + occlusion))


def track(
    frames: Tensor,
    flow: Flow,
    *,
    spacing: int = 2,
    transition: Callable[[Step], Tensor] = transition_probability,
    seedable: Tensor | None = None,
) -> Trajectories:
    """Follow points through (T, 3, H, W) frames along `flow` of the same size.

    A trajectory ends when the product of its `transition` probabilities falls below 0.5 (Eq. 2), or
    when it leaves the frame. A new one starts in each `spacing` x `spacing` cell that has none, where
    the (T, H, W) mask `seedable` allows it. Those of fewer than four frames are dropped.
    """
    device = frames.device
    size = size_of(frames)
    cells = (-(-size[0] // spacing), -(-size[1] // spacing))
    seeds = pixel_grid(cells, device).flatten(0, 1) * spacing + (spacing - 1) // 2
    # Rows: x, y, probability, age, colour (3).
    state = seeds.new_zeros(7, 0)
    index = torch.zeros(0, dtype=torch.long, device=device)
    points = []
    indices = []
    count = 0
    for t, frame in enumerate(frames):
        colours = as_colours(frame)
        if t:
            state, alive = _advance(state, t - 1, colours, flow, transition)
            state = state.index_select(1, alive)
            index = index[alive]
        free = is_inside(seeds, size)
        free.index_fill_(0, nearest_pixel((state[:2].T + 0.5) / spacing - 0.5, cells), False)
        if seedable is not None:
            free &= seedable[t].flatten()[nearest_pixel(seeds, size)]
        new = seeds[free]
        colour = sample(colours, new)
        one = new.new_ones(1, len(new))
        state = torch.cat([state, torch.cat([new.T, one, 0 * one, colour])], 1)
        index = torch.cat([index, torch.arange(count, count + len(new), device=device)])
        count += len(new)
        points.append(state[:2].T.contiguous())
        indices.append(index)
    trajectories = Trajectories(
        points=torch.cat(points),
        frame=torch.cat([torch.full_like(index, t) for t, index in enumerate(indices)]),
        index=torch.cat(indices),
        count=count,
        frame_count=len(frames),
        size=size,
    )
    return trajectories.select(trajectories.length >= _LEAST_LENGTH)


def _advance(
    state: Tensor, frame: int, colours: Tensor, flow: Flow, transition: Callable[[Step], Tensor]
) -> tuple[Tensor, Tensor]:
    """The state on the frame after `frame`, whose `colours` are given, and the columns that survive."""
    position, probability, age, previous = state.split([2, 1, 1, 3])
    forward = sample(flow.forward[frame].float(), position.T)
    moved = position + forward
    backward, colour = sample(torch.cat([flow.backward[frame].float(), colours]), moved.T).split([2, 3])
    step = Step(frame, position.T, age[0], forward, backward, colour, previous)
    probability = probability * transition(step)
    alive = (probability[0] >= _LEAST_PROBABILITY) & is_inside(moved.T, size_of(colours))
    return torch.cat([moved, probability, age + 1, colour]), alive.nonzero()[:, 0]
