"""The estimates of one direction through a video, and which of them a correction has put in doubt."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stv_torch.clip.windows import Windows
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.packing import Packed
from stv_torch.core.patches import Estimate, union
from stv_torch.presets import Follower, Preset
from stv_torch.propagation.confidence import agreement
from stv_torch.run.confidence import Rater

_SETTLED_FRAMES = 4  # In a row, on which new estimates must agree with the old ones.
# They agree if they differ by no more than this in J, nor by more than this share of the correction itself.
_SETTLED_GAP, _SETTLED_SHARE = 0.04, 0.25
_COMPARED_POINTS = 2**16


def goes_frame_by_frame(preset: Preset) -> bool:
    """Whether a preset can do without whole windows."""
    return preset.walk is None and not preset.appearance.needs_trajectories


class Pass:
    """A preset's parts on one way through a video. It may go on from an `earlier` follower's model."""

    def __init__(
        self,
        windows: Windows,
        preset: Preset,
        keyframes: Mapping[int, Keyframe],
        earlier: Follower | None = None,
    ) -> None:
        self._windows, self._walk, self._keyframes = windows, preset.walk, keyframes
        self._rater = Rater(windows.footage, len(next(iter(keyframes.values())).speaks_of) - 1)
        self.follower = preset.appearance.follower(windows, keyframes, earlier)

    def run(self, estimate: Estimate, start: int, end: int) -> Iterator[Estimate]:
        """Given the estimate of frame `start`, those of the others up to and including `end`."""
        keyframes, windows = self._keyframes, self._windows
        stops = [frame for frame in keyframes if min(start, end) < frame < max(start, end)]
        for first, last in pairwise([start, *sorted(stops, reverse=end < start), end]):
            for leg in windows.legs(first, last):
                estimates = self.follower.follow(estimate, leg)
                if self._walk is not None:
                    estimates = self._walk(windows, estimate, estimates, leg)
                estimates = self._rater.rated(estimates, estimate, leg, keyframes.get(leg[0]))
                for frame, found in zip(leg[1:], estimates, strict=True):
                    estimate = keyframes[frame].seed(found) if frame in keyframes else found
                    yield estimate


def gap(first: Estimate, second: Estimate) -> np.ndarray:
    """(N,) 1 - J between two estimates of a frame."""
    patch = union(first.patch, second.patch, _COMPARED_POINTS)
    return 1 - agreement(first.on(patch).levels > 127, second.on(patch).levels > 127)


@dataclass(frozen=True, eq=False)
class Change:
    """What a correction has done to its own frame."""

    objects: np.ndarray  # (N,) bool
    size: np.ndarray | None  # (N,) the gap to what was tracked there, if anything was

    def has_faded(self, left: np.ndarray) -> bool:
        """Whether an (N,) gap between new and old estimates is too small to come from this change."""
        if self.size is None:
            return False
        return bool((left <= np.minimum(_SETTLED_GAP, _SETTLED_SHARE * self.size))[self.objects].all())


class Sweep:
    """The estimates of one direction. None stands for a frame that is left to the other direction."""

    def __init__(self, step: int, count: int) -> None:
        self.step, self.end = step, count - 1 if step > 0 else 0
        self.held: dict[int, Packed | None] = {}
        self._unheard: dict[int, set[Change]] = {}  # The changes that have yet to reach each frame.
        self._agreed = 0

    def holds(self, frame: int) -> bool:
        """Whether a frame has been reached, and nothing that bears on it has changed since."""
        return frame in self.held and not self._unheard.get(frame)

    def doubt(self, frame: int, change: Change, keyframes: Mapping[int, Keyframe]) -> None:
        """A change bears on its frame and the next ones, up to a keyframe that speaks of its objects."""
        self._agreed = 0
        for index in range(frame, self.end + self.step, self.step):
            if index != frame and index in keyframes and _overrules(keyframes[index], change):
                break
            self._unheard.setdefault(index, set()).add(change)

    def restart(self, frame: int, seed: Packed, keyframe: Keyframe) -> None:
        """Take a corrected frame's estimate as given."""
        self.held[frame] = seed
        self._unheard[frame] = {old for old in self._unheard[frame] if not _overrules(keyframe, old)}

    def put(self, frame: int, estimate: Estimate, other: "Sweep") -> None:
        """Take in a new estimate. Once those agree with the old ones, the old ones beyond hold again."""
        old, changes = self.held.get(frame) or other.held.get(frame), self._unheard.pop(frame, set())
        self.held[frame] = Packed.of(estimate)
        if not changes or old is None:
            self._agreed = 0
            return
        left = gap(estimate, old.unpack(estimate.probabilities.device))
        self._agreed = (self._agreed + 1) * all(change.has_faded(left) for change in changes)
        if self._agreed >= _SETTLED_FRAMES:
            self._settle(frame, changes, other)

    def _settle(self, frame: int, changes: set[Change], other: "Sweep") -> None:
        self._agreed = 0
        for index in range(frame + self.step, self.end + self.step, self.step):
            if not changes & (unheard := self._unheard.get(index, set())):
                break
            unheard -= changes
            if index not in self.held and other.holds(index) and other.held[index] is not None:
                self.held[index] = None


def _overrules(keyframe: Keyframe, change: Change) -> bool:
    return bool(keyframe.speaks_of[1:].cpu().numpy()[change.objects].all())
