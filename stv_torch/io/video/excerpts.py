"""A range of a video's frames, as a video."""

import copy
import operator
import re
from fractions import Fraction
from functools import cached_property
from typing import TypeAlias

import numpy as np
from typing_extensions import Self

from stv_torch.errors import InputError
from stv_torch.io.video.frames import Video
from stv_torch.io.video.tags import Tags
from stv_torch.io.video.timecodes import Timecode, can_count

FrameRange: TypeAlias = range | slice


def parse_range(text: str | None) -> slice | None:
    """Parse the "A:B" of `--frames`. A is included and B is not, and either may be left out."""
    if text is None:
        return None
    if not (ends := re.fullmatch(r"\s*([0-9]+)?\s*:\s*([0-9]+)?\s*", text)):
        raise InputError(f"--frames {text}: must be A:B, such as 200:350 for the frames 200 to 349")
    return slice(*(None if end is None else int(end) for end in ends.groups()))


def ends_of(frames: FrameRange) -> tuple[int, int | None]:
    """Check a range, and return its first frame and the one after its last, which may be None."""
    if not isinstance(frames, range | slice):
        raise InputError(f"frames must be a range, such as range(200, 350), got {type(frames).__name__}")
    if frames.step not in (None, 1):
        raise InputError(f"frames has a step of {frames.step}; objects are followed through every frame")
    try:
        start = operator.index(frames.start or 0)
        stop = None if frames.stop is None else operator.index(frames.stop)
    except TypeError:
        raise InputError(f"frames {frames.start}:{frames.stop} must be whole numbers of frames") from None
    if start < 0 or (stop is not None and stop <= start):
        raise InputError(
            f"frames {start}:{'' if stop is None else stop} is no range of frames; count from 0, "
            "and give the first frame and then the one after the last"
        )
    return start, stop


def checked_range(frames: FrameRange | None, available: range) -> range:
    """Fill in the ends of `frames`, and check that it lies within `available`. None means all frames."""
    if frames is None:
        return available
    start, stop = ends_of(frames)
    wanted = range(available.start if frames.start is None else start, stop or available.stop)
    if wanted.start not in available or wanted.stop > available.stop:
        raise InputError(
            f"frames {start}:{stop or ''} are not all in the video; its {len(available)} frames are "
            f"{available.start} to {available[-1]}, which is {available.start}:{available.stop}"
        )
    return wanted


class Excerpt(Video):
    """A range of a video. Its indices and times begin at 0; its names and numbers are the whole video's."""

    def __init__(self, whole: Video, numbers: range) -> None:
        part = slice(numbers.start, numbers.stop)
        self._whole = whole
        self.first = numbers.start
        self.names = whole.names[part]
        self.size = whole.size
        self.path = whole.path
        self.files = whole.files[part] if whole.has_frame_files else whole.files
        self.levels = whole.levels

    @property
    def whole(self) -> Video:
        return self._whole

    @cached_property
    def times(self) -> list[Fraction]:
        times = self._whole.times[self.first : self.first + len(self) + 1]
        return [time - times[0] for time in times]

    @cached_property
    def rate(self) -> Fraction:
        return self._whole.rate

    @cached_property
    def pixel_aspect(self) -> Fraction:
        return self._whole.pixel_aspect

    @cached_property
    def fingerprint(self) -> str:
        return self._whole.fingerprint if self.files else self.pixel_fingerprint()

    @cached_property
    def tags(self) -> Tags:
        """The whole video's tags, with this range's timecode. A source without one counts from zero."""
        tags = self._whole.tags
        if not can_count(self._whole.rate):
            return tags
        start = tags.timecode or Timecode(0, self._whole.rate)
        return tags._replace(timecode=start.after(self._whole.times[self.first]))

    def read_deep(self, index: int) -> np.ndarray:
        return self._whole.read_deep(self.first + index)

    def read_rgba(self, index: int) -> np.ndarray | None:
        return self._whole.read_rgba(self.first + index)

    def for_browsing(self) -> Self:
        reader = copy.copy(self)
        reader._whole = self._whole.for_browsing()
        return reader

    def start_for(self, index: int) -> int:
        return max(0, self._whole.start_for(self.first + index) - self.first)

    def _decode(self, index: int) -> np.ndarray:
        return self._whole.read(self.first + index)

    def _stop_decoding(self) -> None:
        self._whole.release()
