"""Time spent in each stage."""

import contextlib
import threading
import time
from collections import defaultdict
from collections.abc import Iterator

import torch


class Stopwatch:
    """`with stopwatch("flow"):` adds to `seconds["flow"]`. A stage inside another is counted once.

    Given a CUDA `device`, it waits for the device at each boundary, which is exact but slows the run.
    """

    def __init__(self, device: torch.device | None = None) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._device = device
        self._local = threading.local()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple]:
        """A copy starts at zero."""
        return Stopwatch, (self._device,)

    @property
    def stage(self) -> str:
        """The stage that this thread is in."""
        return getattr(self._local, "stage", "the rest")

    @contextlib.contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        outer = getattr(self._local, "inner", 0.0)
        self._local.inner = 0.0
        start = self._now()
        around = self.stage
        self._local.stage = stage
        try:
            yield
        finally:
            elapsed = self._now() - start
            with self._lock:
                self.seconds[stage] += elapsed - self._local.inner
            self._local.inner = outer + elapsed
            self._local.stage = around

    def _now(self) -> float:
        if self._device is not None and self._device.type == "cuda":
            torch.cuda.synchronize(self._device)
        return time.perf_counter()
