"""The flow between the neighbouring frames of an interval, on the grids of their views."""

from typing import NamedTuple

import torch
from torch import Tensor

from stv_torch.carrier.views import Views
from stv_torch.clip.carrying import moved, reliability_of
from stv_torch.clip.footage import Footage
from stv_torch.core.grids import look_up


class Steps(NamedTuple):
    """One step of the trajectories from each of B frames to a neighbouring frame, on level 1 of the views."""

    neighbours: list[int]
    flow: Tensor  # (B, 2, h, w) in working pixels
    places: Tensor  # (B, 2, h, w) where each point comes to lie in the neighbouring frame
    reliability: Tensor  # (B, 1, h, w) in [0, 1]: whether the flow from there leads back again

    @classmethod
    def of(cls, footage: Footage, views: Views, direction: int) -> "Steps":
        """Step to the next frames, or with a `direction` of -1 to the previous ones.

        A frame at the end of the video steps the other way, and the frame of a still picture stays put.
        """
        last = len(footage) - 1
        neighbours = [
            at + direction if 0 <= at + direction <= last else at - direction for at in views.frames
        ]
        places = views.places(1, footage)
        if not last:
            return cls(views.frames, torch.zeros_like(places), places, torch.ones_like(places[:, :1]))
        flow = look_up(footage.flows(list(zip(views.frames, neighbours, strict=True))), places)
        arrivals = moved(footage, places, flow)
        back = look_up(footage.flows(list(zip(neighbours, views.frames, strict=True))), arrivals)
        return cls(neighbours, flow, arrivals, reliability_of(flow, back)[:, None])
