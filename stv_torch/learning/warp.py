"""The flow on a view's grid, and the last estimate carried along it."""

from typing import NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from stv_torch.clip.footage import Footage
from stv_torch.clip.shots import FLOW_ERROR, FLOW_NOISE
from stv_torch.core.grids import look_up, xy
from stv_torch.core.patches import Estimate
from stv_torch.learning.view import View

_MOST_COST = 30  # Keeps clear of slow denormals.


class Flows(NamedTuple):
    """From one frame to both its neighbours, on level 1 of a view. Where it has one, that stands for both."""

    frames: tuple[int, int, int]  # the earlier neighbour, the later one, and the frame itself
    places: Tensor  # (1, 2, h, w) of the grid in the frame
    fields: Tensor  # (2, 2, h, w) in working pixels

    @classmethod
    def of(cls, footage: Footage, view: View, index: int, *, cut_off: int | None = None) -> Self:
        """Of frame `index`. A neighbour that is `cut_off` is of another shot."""
        places = view.level(1).places(footage.size, footage.device)
        if not (
            others := [
                other for other in (index - 1, index + 1) if 0 <= other < len(footage) and other != cut_off
            ]
        ):
            return cls((index, index, index), places, torch.zeros_like(places).expand(2, -1, -1, -1))
        fields = torch.cat([footage.flow_between(index, other) for other in (others[0], others[-1])])
        return cls(
            (others[0], others[-1], index), places, look_up(fields[None], places)[0].unflatten(0, (2, 2))
        )


class Warp(NamedTuple):
    """The previous frame as seen from this one, on level 1 of a view."""

    back: Tensor  # (2, h, w) flow to it, in working pixels
    origins: Tensor  # (1, 2, h, w) places in it
    reliability: Tensor  # (h, w) in [0, 1]: whether the flow leads back again
    objects: Tensor  # (N, h, w) its estimate

    @classmethod
    def of(cls, footage: Footage, flows: Flows, last: Estimate, previous: int) -> Self:
        """From the `last` estimate, which is of frame `previous`."""
        back, (height, width) = flows.fields[flows.frames.index(previous)], footage.working_size
        origins = flows.places.addcmul(back, xy(2 / width, 2 / height, back.device)[:, None, None])
        ahead = look_up(footage.flow_between(previous, flows.frames[2])[None], origins)[0]
        mismatch = ahead.add_(back).square_().sum(0)
        tolerance = back.square().sum(0).mul_(-FLOW_ERROR).sub_(FLOW_NOISE)
        reliability = mismatch.div_(tolerance).clamp_min_(-_MOST_COST).exp_()
        return cls(back, origins, reliability, last.objects_in(origins, footage.size))
