"""What every format is given, and what it gives."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from stv_torch.io.exports.destination import Destination
from stv_torch.io.video.frames import Video


class FrameData(NamedTuple):
    """One frame's result, on the host."""

    number: int
    ids: np.ndarray  # (H, W)
    confidence: list[float]  # for each object
    alphas: Callable[[], np.ndarray]  # makes (N, H, W) uint8


class Job(NamedTuple):
    """What all frames of an export share."""

    video: Video
    ids: Sequence[int]
    palette: np.ndarray
    labels: Mapping[int, str]  # the names that were given

    def name_of(self, key: int) -> str:
        """An object's label, or "object 3"."""
        return self.labels.get(key, f"object {key}")


Write = Callable[[FrameData], None]


class Format(NamedTuple):
    """A kind of export."""

    files: Callable[[Job], list[str]]  # the names of all that it writes
    patterns: tuple[str, ...]  # what an earlier run may have written
    writer: Callable[[Job, Destination], AbstractContextManager[Write]]
