"""The labels that a span's first estimate gives to the trajectories of its window."""

import torch
from torch import Tensor

from stv_torch.core.grids import as_colours, sample
from stv_torch.core.patches import Estimate
from stv_torch.paper.labels import label_trajectories, latecomers
from stv_torch.paper.windows import Windows

_MOST_COLOUR_DRIFT = 0.2
# A label is held fixed, so an unsure point gets none. Else errors would pile up from window to window.
_SURE_OBJECT, _SURE_BACKGROUND = 0.6, 0.8


def seed_labels(windows: Windows, seed: Estimate, span: range) -> tuple[Tensor, Tensor]:
    """Each trajectory's class (P,), -1 if it has none; and (P,) which enter the frame later in the span."""
    footage = windows.footage
    window, frames = windows.within(span)
    trajectories = windows.super_trajectories(window).trajectories
    first = frames[0]
    best, mask = seed.on(footage.grid).probabilities.max(0)
    is_unsure = best < torch.where(mask > 0, _SURE_OBJECT, _SURE_BACKGROUND)
    labels = label_trajectories(trajectories, mask.masked_fill(is_unsure, -1), first)
    if span.step > 0:
        return labels, latecomers(trajectories) & (trajectories.start > first)
    # Tracking runs forwards, and a trajectory may outlive the step onto its occluder by a few frames.
    # A label picked up there would be carried back over the whole of its life.
    pictures = footage.working_frames(windows.frames(window))
    there = sample(as_colours(pictures[first]), trajectories.position(0 * labels + first)).T
    has_drifted = (there - trajectories.colour(pictures)).norm(dim=1) > _MOST_COLOUR_DRIFT
    return labels.masked_fill(has_drifted, -1), latecomers(trajectories, reverse=True) & (
        trajectories.end < first
    )
