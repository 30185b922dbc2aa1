"""Cues that do not depend on appearance: how a pixel moves, and where it lies relative to the objects.

None of them says which object is meant. A classifier that is told learns who is on the left, and
swaps two look-alikes when they cross.
"""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from typing_extensions import Self

from stv_torch.clip.footage import Footage
from stv_torch.core.grids import enlarge, from_host, look_up, size_of
from stv_torch.learning.survey import Survey, median_flow, moments
from stv_torch.learning.view import View
from stv_torch.learning.warp import Flows

_CHANGE_SCALE = 10 / 255  # Changes of under 25 levels, over all channels, are mostly noise.
_POSITION_SPREADS = 4  # The position cues saturate this many standard deviations from an object's centre.


class Cues(NamedTuple):
    """Maps (D, h, w) on levels 0, 1 and 3 of a view."""

    change: Tensor
    motion: Tensor
    position: Tensor

    @classmethod
    def of(cls, footage: Footage, view: View, flows: Flows, survey: Survey) -> Self:
        """For one frame, from its flows and their survey."""
        camera = survey.camera_flows()
        change = change_cues(footage, view, flows.frames, camera)
        motion = torch.cat([*motion_cues(flows.fields, survey, camera), F.avg_pool2d(change, 3, 2, 1)])
        return cls(change, motion, from_host(position_cues(survey), footage.device))

    @classmethod
    def around(cls, footage: Footage, view: View, index: int, objects: Tensor) -> Self:
        """For a frame whose objects are known to be at (N, h, w) on level 0."""
        flows = Flows.of(footage, view, index)
        return cls.of(footage, view, flows, Survey.of(view, flows, F.avg_pool2d(objects, 3, 2, 1)))

    def at(self, places: Tensor) -> "Cues":
        """The cues of a picture that was taken from (1, 2, H, W) places between this one's corners."""
        strides = zip(self, (2, 4, 16), strict=True)
        return Cues(
            *(look_up(maps[None], places[..., ::step, ::step], corners=True)[0] for maps, step in strides)
        )


def motion_cues(flows: Tensor, survey: Survey, camera: np.ndarray) -> Tensor:
    """(2, 2, h, w) how far each pixel's two flows are from the camera's, and from the likest object's."""
    medians = np.stack([median_flow(flow, survey.objects) for flow in survey.flows - camera])
    motions = from_host(np.pad(medians, ((0, 0), (1, 0), (0, 0)))[..., None, None], flows.device)
    residual = flows - enlarge(from_host(camera, flows.device).flatten(0, 1), size_of(flows)).view(
        flows.shape
    )
    gaps = (residual[:, None] - motions).square_().sum(2)
    return torch.stack([gaps[:, 0], gaps[:, 1:].amin(1)], 1).sqrt_().add_(1).log_()


def change_cues(footage: Footage, view: View, frames: tuple[int, int, int], camera: np.ndarray) -> Tensor:
    """(2, h, w) the least and the most that a pixel differs from its neighbouring frames' background.

    This outlines a moving object more sharply than flow itself does.
    """
    x, y = view.level(2).lines()
    here = np.stack(np.meshgrid((2 * x + 1) / footage.size[1], (2 * y + 1) / footage.size[0])) - 1
    unit = 2 / np.array(footage.working_size[::-1], np.float32)[:, None, None]
    coarse = from_host(np.concatenate([*(here + camera * unit), here]), footage.device)
    places = enlarge(coarse, view.level(0).size).unflatten(0, (3, 2))
    *others, own = map(look_up, map(footage.working_levels, frames), places.split(1))
    first, second = (other.sub_(own)[0].abs_().sum(0) for other in others)
    least_and_most = torch.stack([torch.minimum(first, second), torch.maximum(first, second)])
    return least_and_most.mul_(_CHANGE_SCALE).add_(1).log_()


def position_cues(survey: Survey) -> np.ndarray:
    """(3, h, w) on level 3: the offset from a lone object or the height among several, and the distance."""
    mass, centre, variance = moments(survey.objects, survey.grid)
    unit = _POSITION_SPREADS * (np.sqrt(variance.mean(1)) + survey.grid.step_x / 2)
    points = np.stack(np.meshgrid(*survey.grid.every(2).lines()))
    offsets = ((points - centre[..., None, None]) / unit[:, None, None, None])[mass > 0.025]
    distance = np.tanh(np.hypot(offsets[:, 0], offsets[:, 1])).min(0, initial=1)
    lone = np.tanh(offsets[0]) if len(offsets) == len(mass) == 1 else 0 * points
    if len(mass) > 1:  # Objects swap sides, but a rider stays on top.
        _, middle, spread = moments(survey.objects.sum(0, keepdims=True), survey.grid)
        lone[1] = np.tanh((points[1] - middle[0, 1]) / (2 * np.sqrt(spread[0, 1]) + 1))
    return np.concatenate([lone, distance[None]])
