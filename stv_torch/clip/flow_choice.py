"""From the `flow` and `flow_weights` arguments to a source of flow."""

from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from stv_torch.clip.footage import FlowSource, Footage
from stv_torch.core.devices import upload
from stv_torch.core.grids import bounded_size, resize
from stv_torch.errors import InputError
from stv_torch.motion.flow import Dis, Flow, check_flow, pairwise_flow, resize_flow
from stv_torch.motion.fusion import fuse_flows
from stv_torch.motion.raft import Raft

FlowArgument: TypeAlias = str | Dis | Raft | tuple[Tensor, Tensor] | Callable[[Tensor, Tensor], Tensor]

_NAMES = ("auto", "dis", "raft-small", "raft-large")
# RAFT's correlations grow with the square of this. For a pair, both ways, they take 440 MB.
_RAFT_PIXELS = 480 * 854


class FlowChoice(NamedTuple):
    """A source of flow, and what to call it."""

    name: str
    source: FlowSource


def resolve_flow(flow: FlowArgument, weights: str | PathLike[str] | None, dis: Dis) -> FlowArgument:
    """What a name stands for. "auto" never downloads: it is the RAFT in `weights`, or else `dis`."""
    if isinstance(flow, str) and flow not in _NAMES:
        raise InputError(f"flow {flow!r} is unknown; choose one of {', '.join(_NAMES)}")
    if isinstance(flow, str) and flow != "dis" and (flow != "auto" or weights is not None):
        return Raft(None if flow == "auto" else flow.removeprefix("raft-"), weights)
    if weights is not None:
        raise InputError(f"{weights}: flow weights are for RAFT only; use --flow auto, or leave them out")
    return dis if isinstance(flow, str) else flow


def flow_source(flow: FlowArgument, frame_count: int) -> FlowChoice:
    """From an estimator, a function of two frames, or the (forward, backward) flow of the whole video."""
    if isinstance(flow, Dis):
        return FlowChoice(flow.name, partial(_dis, flow))
    if isinstance(flow, Raft):
        return FlowChoice(flow.name, partial(_raft_or_dis, flow))
    if callable(flow):
        return FlowChoice("custom", partial(_custom, flow))
    if not isinstance(flow, tuple | list) or len(flow) != 2:
        raise InputError(
            f"flow must be a name, a function of two frames or (forward, backward), got {type(flow).__name__}"
        )
    for name, field in zip(Flow._fields, flow, strict=True):
        check_flow(field, frame_count - 1, f"the {name} flow")
    return FlowChoice("precomputed", partial(_precomputed, flow))


def _dis(dis: Dis, footage: Footage, frames: range) -> Flow:
    return dis(footage.host_frames(frames))


def _custom(estimate: Callable[[Tensor, Tensor], Tensor], footage: Footage, frames: range) -> Flow:
    return pairwise_flow(footage.working_frames(frames), estimate)


def _precomputed(flow: tuple[Tensor, Tensor], footage: Footage, frames: range) -> Flow:
    fields = (upload(field[frames[0] : frames[-1]].contiguous(), footage.device) for field in flow)
    return Flow(*(resize_flow(field, footage.working_size) for field in fields))


def _raft_or_dis(raft: Raft, footage: Footage, frames: range) -> Flow:
    """RAFT has one vector for 8 x 8 pixels, so it gets the largest frames it can, and DIS fills in detail."""
    size = bounded_size(footage.size, _RAFT_PIXELS)
    fields = raft(torch.cat([resize(footage.frame(index)[None], size) for index in frames]))
    return fuse_flows(
        footage.working_frames(frames),
        Flow(*(resize_flow(field, footage.working_size) for field in fields)),
        Flow(*(upload(field, footage.device) for field in Dis()(footage.host_frames(frames)))),
    )
