"""The classifier's inputs beside the backbone's: how a pixel moves, where it lies, and what it is part of.

Motion and place never say which object is meant. A classifier that is told learns who is on the left, and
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
from stv_torch.learning.features.coarse_motion import CoarseMotion, median_flow, moments
from stv_torch.learning.features.flows import Flows
from stv_torch.learning.features.view import View

_CHANGE_SCALE = 10 / 255  # Changes of under 25 levels, over all channels, are mostly noise.
_POSITION_SPREADS = 4  # The position cues saturate this many standard deviations from an object's centre.
_LEAST_MASS = 0.025  # Cells of an object, for it to have a position.


class Cues(NamedTuple):
    """Maps (D, h, w) on a view."""

    change: Tensor  # on level 0
    motion: Tensor  # on level 1
    position: Tensor  # on level 3
    semantics: Tensor  # on level 3: the memory's features, or no channel at all

    @classmethod
    def of(
        cls, footage: Footage, view: View, flows: Flows, coarse: CoarseMotion, semantics: Tensor | None = None
    ) -> Self:
        """For one frame, from its flows."""
        camera = coarse.camera_flows()
        change = change_cues(footage, view, flows.frames, camera)
        motion = torch.cat([*motion_cues(flows.fields, coarse, camera), F.avg_pool2d(change, 3, 2, 1)])
        position = from_host(position_cues(coarse), footage.device)
        return cls(change, motion, position, position[:0] if semantics is None else semantics)

    @classmethod
    def around(
        cls, footage: Footage, view: View, index: int, objects: Tensor, semantics: Tensor | None = None
    ) -> Self:
        """For a frame whose objects are known to be at (N, h, w) on level 0."""
        flows = Flows.of(footage, view, index)
        coarse = CoarseMotion.of(view, flows, F.avg_pool2d(objects, 3, 2, 1))
        return cls.of(footage, view, flows, coarse, semantics)

    def at(self, places: Tensor) -> "Cues":
        """The cues of a picture that was taken from (1, 2, H, W) places between this one's corners."""

        def resampled(maps: Tensor, stride: int) -> Tensor:
            return look_up(maps[None], places[..., ::stride, ::stride], corners=True)[0]

        coarsest = resampled(torch.cat([self.position, self.semantics]), 16)
        position, semantics = coarsest.tensor_split([len(self.position)])
        return Cues(resampled(self.change, 2), resampled(self.motion, 4), position, semantics)


def motion_cues(flows: Tensor, coarse: CoarseMotion, camera: np.ndarray) -> Tensor:
    """(2, 2, h, w) how far each pixel's two flows are from the camera's, and from the likest object's."""
    medians = np.stack([median_flow(flow, coarse.objects) for flow in coarse.flows - camera])
    motions = from_host(np.pad(medians, ((0, 0), (1, 0), (0, 0)))[..., None, None], flows.device)
    cameras = enlarge(from_host(camera, flows.device).flatten(0, 1), size_of(flows)).view(flows.shape)
    gaps = ((flows - cameras)[:, None] - motions).square_().sum(2)
    return torch.stack([gaps[:, 0], gaps[:, 1:].amin(1)], 1).sqrt_().add_(1).log_()


def change_cues(footage: Footage, view: View, frames: tuple[int, int, int], camera: np.ndarray) -> Tensor:
    """(2, h, w) the least and the most that a pixel differs from its neighbouring frames' background.

    This outlines a moving object more sharply than flow itself does.
    """
    x, y = view.level(2).lines()
    here = np.stack(np.meshgrid((2 * x + 1) / footage.size[1], (2 * y + 1) / footage.size[0])) - 1
    unit = 2 / np.array(footage.working_size[::-1], np.float32)[:, None, None]
    coarse_places = from_host(np.concatenate([*(here + camera * unit), here]), footage.device)
    places = enlarge(coarse_places, view.level(0).size).unflatten(0, (3, 2))
    *others, own = map(look_up, map(footage.working_levels, frames), places.split(1))
    first, second = (other.sub_(own)[0].abs_().sum(0) for other in others)
    least_and_most = torch.stack([torch.minimum(first, second), torch.maximum(first, second)])
    return least_and_most.mul_(_CHANGE_SCALE).add_(1).log_()


def position_cues(coarse: CoarseMotion) -> np.ndarray:
    """(3, h, w) on level 3: the offset from a lone object or the height among several, and the distance."""
    mass, centre, variance = moments(coarse.objects, coarse.grid)
    unit = _POSITION_SPREADS * (np.sqrt(variance.mean(1)) + coarse.grid.step_x / 2)
    points = np.stack(np.meshgrid(*coarse.grid.every(2).lines()))
    offsets = ((points - centre[..., None, None]) / unit[:, None, None, None])[mass > _LEAST_MASS]
    distance = np.tanh(np.hypot(offsets[:, 0], offsets[:, 1])).min(0, initial=1)
    offset = np.tanh(offsets[0]) if len(offsets) == len(mass) == 1 else np.zeros_like(points)
    if len(mass) > 1:  # Objects swap sides, but a rider stays on top.
        _, middle, spread = moments(coarse.objects.sum(0, keepdims=True), coarse.grid)
        offset[1] = np.tanh((points[1] - middle[0, 1]) / (2 * np.sqrt(spread[0, 1]) + 1))
    return np.concatenate([offset, distance[None]])
