"""A video's frames and flow on a device, made on demand and ahead of need."""

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from typing import Generic, TypeVar

import torch
from torch import Tensor

from stv_torch.core.devices import Helper, plain_modes
from stv_torch.core.grids import bounded_size, resize
from stv_torch.core.patches import Patch
from stv_torch.core.stopwatch import Stopwatch
from stv_torch.io.video.frames import Video
from stv_torch.motion.flow import Flow

WORKING_PIXELS = 427 * 240
_BLOCK = 8  # Frame pairs for one call of the flow, so that RAFT can batch them and share encodings.
_FRAME_BYTES = 640 * 2**20

# From the (B + 1, 3, h, w) working frames that begin at an index, the flow between them.
FlowSource = Callable[[Tensor, int], Flow]
Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


class Recent(Generic[Value]):
    """The `size` values of a function that were made last, or all of them. Threads share the work.

    Use does not keep a value: that would push out those that were made ahead and are yet to be used.
    """

    def __init__(self, size: int | None) -> None:
        self.size = size
        self._values: OrderedDict[Hashable, Future[Value]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, index: Key, make: Callable[[Key], Value]) -> Value:
        """The value for `index`, made now if it is not held."""
        own: Future[Value] = Future()
        with self._lock:
            future = self._values.setdefault(index, own)
            if self.size is not None and len(self._values) > self.size:
                self._values.popitem(last=False)
        if future is own:
            try:
                own.set_result(make(index))
            except BaseException as error:
                with self._lock:
                    self._values.pop(index, None)
                own.set_exception(error)
        return future.result()


class Footage:
    """Frames at full and at working size, and the flow at working size. With `keep`, flow is made once."""

    def __init__(
        self, video: Video, flow: FlowSource, device: torch.device, stopwatch: Stopwatch, *, keep: bool
    ) -> None:
        self.video, self.device, self.stopwatch, self._flow = video, device, stopwatch, flow
        self.size = video.size
        self.working_size = bounded_size(video.size, WORKING_PIXELS)
        self.grid = Patch.covering(self.size, self.working_size)
        frames = min(5 * _BLOCK, max(2, _FRAME_BYTES // (3 * self.size[0] * self.size[1])))
        self._frames: Recent[Tensor] = Recent(frames)
        self._lead = max(1, frames // _BLOCK - 2) * _BLOCK  # Frames read ahead must last until they are used.
        self._working: Recent[Tensor] = Recent(None if keep else 128)
        self._blocks: Recent[Tensor] = Recent(None if keep else 16)
        self._estimating = threading.Lock()  # A caller's flow function need not be safe to share.

    def __len__(self) -> int:
        return len(self.video)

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
        return self._frames.get(index, self._read)

    def working_frame(self, index: int) -> Tensor:
        """(3, h, w) uint8."""
        return self._working.get(index, self._shrink)

    def working_frames(self, frames: range) -> Tensor:
        """(T, 3, h, w) uint8."""
        return torch.stack([self.working_frame(index) for index in frames])

    def flow_between(self, source: int, target: int) -> Tensor:
        """(2, h, w) flow from a frame to the next or the previous one, in working pixels."""
        block, pair = divmod(min(source, target), _BLOCK)
        return self._blocks.get(block, self._estimate)[int(target < source), pair].float()

    def flow(self, frames: range) -> Flow:
        """The flow between a run of frames, in half precision."""
        fields = torch.empty(2, len(frames) - 1, 2, *self.working_size, dtype=torch.half, device=self.device)
        for pair, index in enumerate(self.ahead(frames[:-1])):
            fields[:, pair] = self._blocks.get(index // _BLOCK, self._estimate)[:, index % _BLOCK]
        return Flow(*fields)

    def ahead(self, frames: range) -> Iterator[int]:
        """Each of `frames`, while a thread decodes the next ones and estimates their flow."""
        pool, asked = Helper(self.device), set()
        try:
            for position, index in enumerate(frames):
                for pair in frames[position : position + self._lead + 1]:
                    if pair < len(self) - 1 and pair // _BLOCK not in asked:
                        asked.add(pair // _BLOCK)
                        pool.submit(self._blocks.get, pair // _BLOCK, self._estimate)
                yield index
        finally:
            pool.shutdown(cancel_futures=True)

    def _read(self, index: int) -> Tensor:
        with self.stopwatch("decoding"):
            return torch.from_numpy(self.video.read(index)).to(self.device).permute(2, 0, 1)

    def _shrink(self, index: int) -> Tensor:
        return resize(self.frame(index)[None], self.working_size)[0]

    def _estimate(self, block: int) -> Tensor:
        start = block * _BLOCK
        with plain_modes(self.device):
            frames = self.working_frames(range(start, min(start + _BLOCK + 1, len(self))))
            with self._estimating, self.stopwatch("flow"):
                return torch.stack(self._flow(frames, start)).clamp(-1e4, 1e4).half()
