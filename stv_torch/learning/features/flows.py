"""The flow on a view's grid, and the last estimate carried along it."""

from typing import NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from stv_torch.clip.carrying import moved, reliability_of
from stv_torch.clip.footage import Footage
from stv_torch.core.grids import look_up
from stv_torch.core.patches import Estimate
from stv_torch.learning.features.view import View


class Flows(NamedTuple):
    """From one frame to both its neighbours, on level 1 of a view. Where it has one, that stands for both."""

    frames: tuple[int, int, int]  # the earlier neighbour, the later one, and the frame itself
    places: Tensor  # (1, 2, h, w) of the grid in the frame
    fields: Tensor  # (2, 2, h, w) in working pixels

    @classmethod
    def of(cls, footage: Footage, view: View, index: int, *, cut_off: int | None = None) -> Self:
        """Those of frame `index`. A neighbour that is `cut_off` is of another shot."""
        places = view.level(1).places(footage.size, footage.device)
        others = [other for other in (index - 1, index + 1) if 0 <= other < len(footage) and other != cut_off]
        if not others:
            return cls((index, index, index), places, torch.zeros_like(places).expand(2, -1, -1, -1))
        whole = torch.cat([footage.flow_between(index, other) for other in (others[0], others[-1])])
        fields = look_up(whole[None], places)[0].unflatten(0, (2, 2))
        return cls((others[0], others[-1], index), places, fields)


class Warp(NamedTuple):
    """The previous frame as seen from this one, on level 1 of a view."""

    back: Tensor  # (2, h, w) flow to it, in working pixels
    origins: Tensor  # (1, 2, h, w) places in it
    reliability: Tensor  # (h, w) in [0, 1]: whether the flow leads back again
    objects: Tensor  # (N, h, w) its estimate

    @classmethod
    def of(cls, footage: Footage, flows: Flows, last: Estimate, previous: int) -> Self:
        """From the `last` estimate, which is of frame `previous`."""
        back = flows.fields[flows.frames.index(previous)]
        origins = moved(footage, flows.places, back)
        onward = look_up(footage.flow_between(previous, flows.frames[2])[None], origins)
        return cls(back, origins, reliability_of(back[None], onward), last.objects_at(origins, footage.size))
