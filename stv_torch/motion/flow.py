"""Forward and backward optical flow, from OpenCV's DIS or from any function of two frames."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.devices import Helper, upload
from stv_torch.core.grids import Size, as_colours, resize, size_of, xy
from stv_torch.core.opencv import cv2
from stv_torch.errors import InputError


class Flow(NamedTuple):
    """Flow (dx, dy) in pixels between T frames. Both parts are (T - 1, 2, H, W)."""

    forward: Tensor  # forward[t] leads from frame t to t + 1
    backward: Tensor  # backward[t] leads from frame t + 1 to t


def resize_flow(flow: Tensor, size: Size) -> Tensor:
    """(B, 2, h, w) flow at `size`, in pixels of that size."""
    height, width = size_of(flow)
    return resize(flow.float(), size) * xy(size[1] / width, size[0] / height, flow.device)[:, None, None]


@dataclass(frozen=True, kw_only=True)
class Dis:
    """OpenCV's dense inverse search. Call it on (T, 3, H, W) frames. It runs on the host's cores."""

    name = "dis"

    finest_scale: int = 0
    patch_stride: int = 6
    descent_steps: int = 8
    refinement_steps: int = 2

    def __call__(self, frames: Tensor) -> Flow:
        height, width = size_of(frames)
        if frames.is_floating_point():
            frames = (frames * 255).round().to(torch.uint8)
        # OpenCV refuses, or crashes on, a picture with a side too short for its pyramid.
        least = max(16 << self.finest_scale, max(height, width) // 3)
        grey = [
            np.pad(
                cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY),
                ((0, max(0, least - height)), (0, max(0, least - width))),
                mode="edge",
            )
            for frame in frames.permute(0, 2, 3, 1).contiguous().cpu().numpy()
        ]
        fields = np.empty((2, len(grey) - 1, 2, height, width), np.float32)
        jobs = list(np.ndindex(*fields.shape[:2]))
        # OpenCV's own threads gain little on so small a picture. The other half of the cores is the caller's.
        threads = max(1, min(cv2.getNumThreads() // 2, len(jobs)))

        def work(share: int) -> None:
            search = self._search()
            for back, pair in jobs[share::threads]:
                field = search.calc(grey[pair + back], grey[pair + 1 - back], None)  # type: ignore[call-overload]
                fields[back, pair] = field[:height, :width].transpose(2, 0, 1)

        with Helper(torch.device("cpu"), threads) as helper:
            others = helper.map(work, range(1, threads))
            work(0)
            list(others)
        return Flow(*upload(torch.from_numpy(fields), frames.device))

    def _search(self) -> cv2.DISOpticalFlow:
        search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
        search.setFinestScale(self.finest_scale)
        search.setPatchStride(self.patch_stride)
        search.setGradientDescentIterations(self.descent_steps)
        search.setVariationalRefinementIterations(self.refinement_steps)
        return search


def pairwise_flow(frames: Tensor, estimate: Callable[[Tensor, Tensor], Tensor]) -> Flow:
    """Flow between (T, 3, H, W) frames from `estimate(first, second)`.

    `estimate` maps two (B, 3, H, W) batches in [0, 1] to the (B, 2, h, w) flow from the first to the
    second, in pixels of its own resolution.
    """
    colours = as_colours(frames).contiguous()
    first, second = colours[:-1], colours[1:]
    fields = estimate(first, second), estimate(second, first)
    for field in fields:
        check_flow(field, len(first), "the flow function's result")
    return Flow(*(resize_flow(field.to(frames.device), size_of(frames)) for field in fields))


def check_flow(field: object, pairs: int, name: str) -> None:
    """Raise InputError unless `field` is a finite (pairs, 2, h, w) tensor."""
    if not isinstance(field, Tensor) or field.ndim != 4 or field.shape[:2] != (pairs, 2):
        found = tuple(field.shape) if isinstance(field, Tensor) else type(field).__name__
        raise InputError(f"{name} must be a tensor of shape ({pairs}, 2, H, W), got {found}")
    if not field.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity; replace those values, with 0 for instance")
