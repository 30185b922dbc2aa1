"""A video's frames and flow on a device, made on demand and ahead of need."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.devices import Helper, own_modes, upload
from stv_torch.core.grids import bounded_size, resize
from stv_torch.core.heap import trim_heap
from stv_torch.core.patches import Patch
from stv_torch.core.recent import Recent
from stv_torch.core.stopwatch import Stopwatch
from stv_torch.io.video.frames import Video
from stv_torch.io.video.live import LiveVideo
from stv_torch.motion.flow import Flow

WORKING_PIXELS = 427 * 240
_BLOCK = 8  # Frame pairs for one call of the flow, so that RAFT can batch them and share encodings.
_TRIM_BLOCKS = 3  # Between trims of the heap, which would else grow with the video.
_FRAME_BYTES = 640 * 2**20
_KEPT_FLOW_BYTES = 160 * 2**20  # About 200 frames.
_UPLOADED_FRAMES = 8  # At full size. Each is used a few times in a row.
_WORKING_FRAMES = 56  # Those of the interval that is being filled, and of the next two.

# The flow between a run of frames, at working size, on the host or on the footage's device.
FlowSource = Callable[["Footage", range], Flow]


class Footage:
    """Frames at full and at working size, and the flow at working size. With `keep`, flow is made once.

    Frames are decoded and shrunk on the host, where DIS needs them, so nothing comes back from the device.
    What is returned for one frame is shared, and not to be modified.
    """

    def __init__(
        self, video: Video, flow: FlowSource, device: torch.device, stopwatch: Stopwatch, *, keep: bool
    ) -> None:
        self.video = video
        self.device = device
        self.stopwatch = stopwatch
        self._flow = flow
        self.size = video.size
        self.working_size = bounded_size(video.size, WORKING_PIXELS)
        self.grid = Patch.covering(self.size, self.working_size)
        frames = min(_WORKING_FRAMES, max(2, _FRAME_BYTES // (3 * self.size[0] * self.size[1])))
        self._decoded: Recent[Tensor] = Recent(frames)
        self._pairs = 1 if isinstance(video, LiveVideo) else _BLOCK  # Of a block. No frame is waited for.
        # Frames read ahead must last until they are used.
        self._lead = int(np.clip(frames // _BLOCK - 2, 1, 3)) * _BLOCK
        self._shrunk: Recent[Tensor] = Recent(None if keep else _WORKING_FRAMES)
        self._frames: Recent[Tensor] = Recent(min(frames, _UPLOADED_FRAMES))
        self._working: Recent[Tensor] = Recent(_WORKING_FRAMES)
        self._blocks: Recent[Tensor] = Recent(None if keep else _WORKING_FRAMES // self._pairs)
        self._widened: Recent[Tensor] = Recent(2)  # A frame's two neighbours may lie in different blocks.
        self._estimating = threading.Lock()  # A caller's flow function need not be safe to share.

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps the flow, and decodes the frames again."""
        emptied = {
            name: Recent[Tensor](getattr(self, name).size) for name in ("_decoded", "_frames", "_widened")
        }
        return vars(self) | emptied | {"_estimating": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _estimating=threading.Lock())

    def __len__(self) -> int:
        return len(self.video)

    def keep_flow(self) -> None:
        """Hold the flow for later passes, up to `_KEPT_FLOW_BYTES` of what was made last."""
        block_bytes = self._pairs * 8 * self.working_size[0] * self.working_size[1]
        self._blocks.hold_at_least(_KEPT_FLOW_BYTES // block_bytes)

    @contextlib.contextmanager
    def reading(self, lag: int = 0) -> Iterator[None]:
        """A run, in which frames stay decoded for whoever uses them up to `lag` frames after the flow."""
        most = max(2, _FRAME_BYTES // (3 * self.size[0] * self.size[1]))
        self.video.remembered = min(5 * _BLOCK + lag, most)
        try:
            yield
        finally:
            self.video.release()

    def frame(self, index: int) -> Tensor:
        """(3, H, W) uint8."""
        return self._frames.get(index, lambda _: upload(self._decoded.get(index, self._read), self.device))

    def host_pixels(self, index: int) -> np.ndarray:
        """Return a copy of a full-size frame as (H, W, 3) uint8, for a function of the caller's."""
        return self._decoded.get(index, self._read).permute(1, 2, 0).numpy().copy()

    def working_frame(self, index: int) -> Tensor:
        """(3, h, w) uint8."""
        return self._working.get(index, lambda _: upload(self._shrunk.get(index, self._shrink), self.device))

    def working_frames(self, frames: range) -> Tensor:
        """(T, 3, h, w) uint8."""
        return torch.stack([self.working_frame(index) for index in frames])

    def host_frame(self, index: int) -> Tensor:
        """`working_frame` on the host, with channels last, as OpenCV takes it."""
        return self._shrunk.get(index, self._shrink).permute(1, 2, 0)

    def host_frames(self, frames: range) -> Tensor:
        """`working_frames` on the host, with channels last in memory, as OpenCV takes them."""
        pictures = [self.host_frame(index) for index in frames]
        return torch.stack(pictures).permute(0, 3, 1, 2)

    def flow_between(self, source: int, target: int) -> Tensor:
        """(2, h, w) flow from a frame to the next or the previous one, in working pixels."""
        block, pair = divmod(min(source, target), self._pairs)
        return self._widened.get(block, lambda _: self._block(block).float())[int(target < source), pair]

    def flows(self, pairs: Sequence[tuple[int, int]]) -> Tensor:
        """Return the (B, 2, h, w) flow from the first to the second of B pairs of neighbouring frames."""
        fields = []
        for source, target in pairs:
            block, pair = divmod(min(source, target), self._pairs)
            fields.append(self._block(block)[int(target < source), pair])
        return torch.stack(fields).float()

    def prefetch(self, frames: range) -> None:
        """Estimate the flow between those of the frames that are in the video."""
        steps = [min(pair) for pair in pairwise(frames) if min(pair) >= 0 and max(pair) < len(self)]
        for block in dict.fromkeys(step // self._pairs for step in steps):
            self._block(block)

    def flow(self, frames: range) -> Flow:
        """The flow between a run of frames, in half precision. They and it stay held for later stages."""
        held = len(frames) + _WORKING_FRAMES
        self._shrunk.hold_at_least(held)
        self._working.hold_at_least(held)
        self._blocks.hold_at_least(held // self._pairs)
        fields = torch.empty(2, len(frames) - 1, 2, *self.working_size, dtype=torch.half, device=self.device)
        for index in self.ahead(frames[:-1]):
            block, pair = divmod(index, self._pairs)
            if index == frames[0] or not pair:
                part = self._block(block)[:, pair : pair + frames[-1] - index]
                fields.narrow(1, index - frames[0], part.shape[1]).copy_(part)
        return Flow(*fields)

    def ahead(self, frames: range) -> Iterator[int]:
        """Each of `frames`, while one thread decodes the next ones and another estimates their flow."""
        decoder = Helper(self.device)
        estimator = Helper(self.device)
        asked = set()
        try:
            for position, index in enumerate(frames):
                for pair in frames[position : position + self._lead + 1]:
                    if pair < len(self) - 1 and (block := pair // self._pairs) not in asked:
                        asked.add(block)
                        if block not in self._blocks:
                            decoder.submit(self._decode_block, block)
                            estimator.submit(self._block, block)
                yield index
        finally:
            decoder.shutdown(cancel_futures=True)
            estimator.shutdown(cancel_futures=True)

    def _read(self, index: int) -> Tensor:
        with self.stopwatch("decoding"):
            return torch.from_numpy(self.video.read(index)).permute(2, 0, 1)

    def _shrink(self, index: int) -> Tensor:
        return resize(self._decoded.get(index, self._read)[None], self.working_size)[0]

    def _decode_block(self, block: int) -> range:
        """A block's frames, which are now held at working size."""
        frames = range(block * self._pairs, min((block + 1) * self._pairs + 1, len(self)))
        for index in frames:
            self._shrunk.get(index, self._shrink)
        return frames

    def _block(self, block: int) -> Tensor:
        """(2, B, 2, h, w) forward and backward flow in half precision."""
        return self._blocks.get(block, self._estimate)

    def _estimate(self, block: int) -> Tensor:
        with own_modes(self.device):
            if block % _TRIM_BLOCKS == _TRIM_BLOCKS - 1:
                trim_heap()
            frames = self._decode_block(block)
            with self._estimating, self.stopwatch("flow"):
                fields = torch.stack([field.half() for field in self._flow(self, frames)])
                return upload(fields, self.device).clamp_(-1e4, 1e4)
