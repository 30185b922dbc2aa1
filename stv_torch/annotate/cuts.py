"""The cuts between a video's shots: found in the background, and overruled by the user."""

import bisect
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from stv_torch.clip.flow_choice import flow_source
from stv_torch.clip.footage import WORKING_PIXELS, Footage
from stv_torch.clip.shots import Shots
from stv_torch.core.devices import own_modes
from stv_torch.core.grids import bounded_size
from stv_torch.core.opencv import cv2
from stv_torch.core.stopwatch import Stopwatch
from stv_torch.io.video.frames import MemoryVideo, Video
from stv_torch.motion.flow import Dis

_LEAST_CHANGE = 10  # Flow is only worked out where the pixels change by this many levels,
_LEAST_JUMP = 1.5  # and by this many times as much as on the frame before.
_BLOCK = 100  # A search backwards reads this many frames forwards at a time, which is how videos decode.


class Cuts:
    """A video's cuts, each as the number of the first frame after it. Any thread may read them."""

    def __init__(self, video: Video, saved: dict[str, Any]) -> None:
        self._video = video
        self.searched: int = saved.get("searched", 1)  # All cuts before this frame are found.
        self._found: list[int] = saved.get("found", [])
        self._verdicts: dict[int, bool] = dict(saved.get("verdicts", []))  # These overrule the search.

    @property
    def frames(self) -> list[int]:
        """The cuts that are known so far, in order."""
        verdicts = dict.fromkeys(self._found, True) | self._verdicts
        return sorted(frame for frame, is_cut in verdicts.items() if is_cut)

    def to_json(self) -> dict[str, Any]:
        """Return the constructor's argument `saved`."""
        return {"searched": self.searched, "found": self._found, "verdicts": [*self._verdicts.items()]}

    def overrule(self, frame: int, is_cut: bool) -> None:
        """Record whether a frame is a cut, whatever the search finds."""
        self._verdicts = self._verdicts | {frame: is_cut}

    def shots_of(self, frames: range) -> range:
        """Return the frames of the shots that `frames` touch, by the cuts that are known so far."""
        edges = [0, *self.frames, len(self._video)]
        start = edges[bisect.bisect_right(edges, frames.start) - 1]
        return range(start, edges[bisect.bisect_left(edges, frames.stop)])

    def look_at(self, frame: int) -> None:
        """Check one frame now, if the search has yet to reach it."""
        is_open = self.searched <= frame < len(self._video) and frame not in self._verdicts
        if is_open and _is_cut(_small(self._video, frame - 1), _small(self._video, frame)):
            self.overrule(frame, True)

    def knows_shots_of(self, frames: range) -> bool:
        """Return whether the search has passed the end of the shots that `frames` touch."""
        return self.searched >= self.shots_of(frames).stop

    def search(self) -> Iterator[bool]:
        """Search the rest of the video, with a reader of its own. Yields whether each frame is a cut."""
        for frame, is_cut in _scan(self._video.for_browsing(), range(self.searched, len(self._video))):
            self._found = [*self._found, frame] if is_cut else self._found
            self.searched = frame + 1
            yield is_cut

    def search_around(self, frames: range) -> Iterator[None]:
        """Find the cuts before and after `frames`, ahead of the search. Yields after each frame."""
        video = self._video.for_browsing()

        def scan(part: range) -> Iterator[int]:
            for frame, is_cut in _scan(video, part):
                if is_cut and frame not in self._verdicts:
                    self.overrule(frame, True)
                yield frame

        stop = frames.start + 1
        while stop > (first := max(self.searched, self.shots_of(frames).start + 1)):
            start = max(first, stop - _BLOCK)
            yield from (None for _ in scan(range(start, stop)))
            stop = start
        for frame in scan(range(max(self.searched, frames.stop), len(video))):
            if frame >= self.shots_of(frames).stop:
                break
            yield


def _scan(video: Video, frames: range) -> Iterator[tuple[int, bool]]:
    """Yield each of `frames`, and whether it is a cut."""
    last_change = 0.0
    last = None
    for frame in frames:
        last = _small(video, frame - 1) if last is None else last
        picture = _small(video, frame)
        change = float(cv2.absdiff(picture, last).mean())
        yield frame, change > max(_LEAST_CHANGE, _LEAST_JUMP * last_change) and _is_cut(last, picture)
        last = picture
        last_change = change


def _small(video: Video, frame: int) -> np.ndarray:
    return cv2.resize(video.read(frame), bounded_size(video.size, WORKING_PIXELS)[::-1])


def _is_cut(before: np.ndarray, after: np.ndarray) -> bool:
    """Return whether nearly all trajectories end between two pictures, which is tracking's test too."""
    host = torch.device("cpu")
    with own_modes(host):
        flow = flow_source(Dis(), 2).source
        footage = Footage(MemoryVideo([before, after]), flow, host, Stopwatch(None), keep=False)
        return Shots(footage, 0).is_cut(0, 1, reliability=0)
