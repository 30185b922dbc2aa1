"""The estimates of one direction through a video, and which of them a correction has put in doubt."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stv_torch.core.keyframes import Keyframe
from stv_torch.core.packing import Packed
from stv_torch.core.patches import Estimate, union
from stv_torch.core.scores import agreement

FORWARD = 1
BACKWARD = -1

_SETTLED_FRAMES = 4  # In a row, on which new estimates must agree with the old ones.
_SETTLED_GAP = 0.04  # They agree if they differ by no more than this in J,
_SETTLED_SHARE = 0.25  # nor by more than this share of the correction itself.
_COMPARED_POINTS = 2**16


def gap(first: Estimate, second: Estimate) -> np.ndarray:
    """Return (N,): 1 - J between two estimates of a frame."""
    patch = union(first.patch, second.patch, _COMPARED_POINTS)
    return 1 - agreement(first.on(patch).masks, second.on(patch).masks)


@dataclass(frozen=True, eq=False)
class Change:
    """What a correction has done to its own frame."""

    objects: np.ndarray  # (N,) bool
    size: np.ndarray | None  # (N,) the gap to what was tracked there, if anything was

    def has_faded(self, left: np.ndarray) -> bool:
        """Return whether an (N,) gap between new and old estimates is too small to come from this change."""
        if self.size is None:
            return False
        return bool((left <= np.minimum(_SETTLED_GAP, _SETTLED_SHARE * self.size))[self.objects].all())


class Sweep:
    """The estimates of one direction. None stands for a frame that is left to the other direction."""

    def __init__(self, step: int, count: int) -> None:
        self.step = step
        self.end = count - 1 if step == FORWARD else 0
        self.held: dict[int, Packed | None] = {}
        self._unheard: dict[int, set[Change]] = {}  # The changes that have yet to reach each frame.
        self._agreed = 0

    def is_up_to_date(self, frame: int) -> bool:
        """Return whether a frame has been reached, and nothing that bears on it has changed since."""
        return frame in self.held and not self._unheard.get(frame)

    def doubt(self, frame: int, change: Change, keyframes: Mapping[int, Keyframe]) -> None:
        """Mark the frames that a change affects: its own and the next, up to a later mark of its objects."""
        self._agreed = 0
        for index in range(frame, self.end + self.step, self.step):
            if index != frame and index in keyframes and _overrules(keyframes[index], change):
                break
            self._unheard.setdefault(index, set()).add(change)

    def restart(self, frame: int, seed: Packed, keyframe: Keyframe) -> None:
        """Take a corrected frame's estimate as given."""
        self.held[frame] = seed
        self._unheard[frame] = {old for old in self._unheard[frame] if not _overrules(keyframe, old)}

    def put(self, frame: int, estimate: Estimate, other: "Sweep") -> Packed:
        """Hold a new estimate. Once those agree with the old ones, the old ones beyond hold again."""
        old = self.held.get(frame) or other.held.get(frame)
        changes = self._unheard.pop(frame, set())
        packed = self.held[frame] = Packed.of(estimate)
        if not changes or old is None:
            self._agreed = 0
            return packed
        left = gap(estimate, old.unpack(estimate.probabilities.device))
        self._agreed = self._agreed + 1 if all(change.has_faded(left) for change in changes) else 0
        if self._agreed >= _SETTLED_FRAMES:
            self._settle(frame, changes, other)
        return packed

    def _settle(self, frame: int, changes: set[Change], other: "Sweep") -> None:
        self._agreed = 0
        for index in range(frame + self.step, self.end + self.step, self.step):
            if not changes & (unheard := self._unheard.get(index, set())):
                break
            unheard -= changes
            if index not in self.held and other.is_up_to_date(index) and other.held[index] is not None:
                self.held[index] = None


def _overrules(keyframe: Keyframe, change: Change) -> bool:
    return bool(keyframe.is_marked[1:].cpu().numpy()[change.objects].all())
