"""The classifier's inputs beside the backbone's: how a pixel moves, and how far it lies from the objects.

Motion and place never say which object is meant. A classifier that is told learns who is on the left, and
swaps two look-alikes when they cross.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.carrier.steps import Steps
from stv_torch.carrier.views import Views
from stv_torch.clip.carrying import moved
from stv_torch.clip.footage import Footage
from stv_torch.core.grids import enlarge, look_up, size_of
from stv_torch.motion.camera import camera_flow

_CHANGE_SCALE = 10 / 255  # Changes of under 25 levels, over all channels, are mostly noise.
_POSITION_SPREADS = 4  # The position cues saturate this many standard deviations from an object's centre.
_MEDIAN_ROUNDS = 3
_TINY = 1e-6


class Cues(NamedTuple):
    """Maps of shape (B, D, h, w) on the views of B frames."""

    change: Tensor  # on level 0
    motion: Tensor  # on level 1
    position: Tensor  # on level 3

    @classmethod
    def of(cls, footage: Footage, views: Views, back: Steps, onward: Steps, objects: Tensor) -> "Cues":
        """Work out the cues of frames whose objects are expected at (B, N, h, w) on level 1."""
        objects = F.avg_pool2d(objects, 5, 4, 2, count_include_pad=False)
        flows = torch.stack([back.flow, onward.flow], 1)
        coarse = flows[..., ::4, ::4]
        camera = camera_flow(coarse, (1 - objects.sum(1)).clamp_min(0))
        change = _change(footage, views, back.neighbours + onward.neighbours, camera)
        motion = torch.cat(
            [_motion(flows, coarse - camera, camera, objects), F.avg_pool2d(change, 3, 2, 1)], 1
        )
        return cls(change, motion, _position(objects))

    def part(self, rows: slice) -> "Cues":
        """Return the cues of some of the frames."""
        return Cues(self.change[rows], self.motion[rows], self.position[rows])


def _motion(flows: Tensor, relative: Tensor, camera: Tensor, objects: Tensor) -> Tensor:
    """Return (B, 4, h, w): how far each pixel's two flows are from the camera's and the likest object's."""
    own = flows - enlarge(camera.flatten(1, 2), size_of(flows)).view_as(flows)
    medians = _medians(relative.flatten(3), objects.flatten(2))
    # |own - median|^2 is expanded into a product, which needs no copy of the flow for each object.
    squares = own.square().sum(2).flatten(2)
    nearest = (medians.square().sum(3, keepdim=True) - 2 * medians @ own.flatten(3)).amin(2) + squares
    gaps = torch.cat([squares, nearest.clamp_min_(0)], 1)
    return gaps.sqrt_().log1p_().unflatten(2, size_of(flows))


def _medians(flows: Tensor, objects: Tensor) -> Tensor:
    """Return the (B, 2, N, 2) geometric median of (B, 2, 2, M) flows over (B, N, M) objects, by Weiszfeld."""
    weights = objects[:, None]
    for _ in range(_MEDIAN_ROUNDS):
        medians = weights @ flows.mT / (weights.sum(3, keepdim=True) + _TINY)
        squares = (flows[:, :, None] - medians[..., None]).square_().sum(3)
        weights = objects[:, None] * squares.add_(0.1).rsqrt_()  # The sum keeps one vector from taking over.
    return medians


def _change(footage: Footage, views: Views, neighbours: list[int], camera: Tensor) -> Tensor:
    """Return (B, 2, h, w): the least and the most that a pixel differs from its neighbours' background.

    This outlines a moving object more sharply than the flow itself does.
    """
    here = views.places(3, footage)
    coarse = torch.cat([moved(footage, here, camera[:, 0]), moved(footage, here, camera[:, 1]), here])
    pictures = torch.stack([footage.working_frame(at) for at in neighbours + views.frames]).float()
    colours = look_up(pictures, enlarge(coarse, views.grids(0)[0].size)).unflatten(0, (3, -1))
    first, second = (colours[:2] - colours[2]).abs_().sum(2)
    least_and_most = torch.stack([torch.minimum(first, second), torch.maximum(first, second)], 1)
    return least_and_most.mul_(_CHANGE_SCALE).log1p_()


def _position(objects: Tensor) -> Tensor:
    """Return (B, 3, h, w): the offset from the objects' common centre, and the distance to the nearest one.

    Several objects may swap sides, but a rider stays on top, so only the height counts among them.
    """
    height, width = size_of(objects)
    lines = (torch.arange(side, dtype=torch.float32, device=objects.device) for side in (width, height))
    points = torch.stack(torch.meshgrid(*lines, indexing="xy")).flatten(1)
    weights = torch.cat([objects.sum(1, keepdim=True), objects], 1).flatten(2)
    mass = weights.sum(2, keepdim=True) + _TINY
    offsets = points - (weights @ points.T / mass)[..., None]
    squares = offsets.square().sum(2)
    unit = _POSITION_SPREADS * ((squares * weights).sum(2, keepdim=True) / (2 * mass) + 0.25).sqrt()
    distance = (squares.sqrt() / unit).masked_fill(mass < 0.01, 1e3)[:, 1:].amin(1, keepdim=True)
    offset = offsets[:, 0] / unit[:, :1]
    if objects.shape[1] > 1:
        offset[:, 0] = 0
    return torch.cat([offset, distance], 1).tanh_().unflatten(2, (height, width))
