"""Where the objects of an anchor go over the next frames, by the trajectories of points on them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from stv_torch.anchors.anchor import Anchor
from stv_torch.clip.carrying import moved, reliability_of
from stv_torch.clip.footage import Footage
from stv_torch.core.boxes import enclosing, is_present
from stv_torch.core.grids import from_host, look_up

_POINTS = 128  # On each object.
_UNBROKEN = 0.1  # The least reliability of a trajectory that is taken to be still on its object.


class Path(NamedTuple):
    """The trajectories of P points on each of N objects over K frames, of which the first is the anchor's."""

    frames: range
    points: np.ndarray  # (K, N, P, 2) in pixels from the frame's edge
    boxes: np.ndarray  # (K, N, 4) where each object is expected
    reliability: np.ndarray  # (K - 1,) the mean reliability of each step of the trajectories

    def up_to(self, frame: int) -> "Path":
        """Return the part of the path that ends on a frame."""
        count = self.frames.index(frame) + 1
        return Path(
            self.frames[:count], self.points[:count], self.boxes[:count], self.reliability[: count - 1]
        )

    def agreement_with(self, end: Anchor) -> np.ndarray:
        """Return the (N,) share of each object's points that end on its mask in the next anchor."""
        patch = end.estimate.patch
        cells = (np.nan_to_num(self.points[-1]) - patch.edges[:2]) // (patch.step_x, patch.step_y)
        x, y = (cells + 1).clip(0, np.add(patch.size[::-1], 1)).astype(int).transpose(2, 0, 1)
        masks = np.pad(end.estimate.masks, ((0, 0), (1, 1), (1, 1)))
        return masks[np.arange(len(masks))[:, None], y, x].mean(1) * is_present(self.boxes[0])


def trace_path(footage: Footage, anchor: Anchor, frames: range) -> Path:
    """Follow an anchor's objects along the flow. This waits for the device once."""
    scale = np.array(footage.size[::-1]) / 2
    first = _points_on(anchor)
    places = [from_host((np.nan_to_num(first) / scale - 1).transpose(2, 0, 1)[None], footage.device)]
    onward = footage.flows(list(pairwise(frames)))
    steps = []
    for flow in onward.split(1):
        steps.append(look_up(flow, places[-1]))
        places.append(moved(footage, places[-1], steps[-1]))
    arrivals = torch.cat(places[1:])
    returns = look_up(footage.flows([(later, earlier) for earlier, later in pairwise(frames)]), arrivals)
    reliability = reliability_of(torch.cat(steps), returns)
    traced = torch.cat([arrivals, reliability[:, None]], 1).cpu().numpy().transpose(0, 2, 3, 1)
    points = (traced[..., :2] + 1) * scale

    # A box moves with most of its points, and grows to hold those whose trajectories have not broken.
    shifted = anchor.boxes + np.tile(np.median(points - first, axis=2), 2)
    unbroken = np.where((traced[..., 2:].cumprod(0) > _UNBROKEN) & ~np.isnan(first), points, np.nan)
    boxes = enclosing(np.concatenate([shifted[:, :, None], np.tile(unbroken, 2)], 2))
    shows = is_present(anchor.boxes)
    mean_reliability = traced[..., 2][:, shows].mean((1, 2)) if shows.any() else np.ones(len(traced))
    all_points = np.concatenate([first[None], points])
    return Path(frames, all_points, np.concatenate([anchor.boxes[None], boxes]), mean_reliability)


def _points_on(anchor: Anchor) -> np.ndarray:
    """Return (N, P, 2) points that are spread evenly over each object; NaN for one that is absent."""
    x, y = anchor.estimate.patch.lines()
    points = np.full((len(anchor.quality), _POINTS, 2), np.nan)
    for own, mask in zip(points, anchor.estimate.masks, strict=True):
        if len(cells := np.flatnonzero(mask)):
            rows, columns = np.divmod(cells[np.linspace(0, len(cells) - 1, _POINTS).astype(int)], len(x))
            own[:] = np.stack([x[columns], y[rows]], 1) + 0.5
    return points
