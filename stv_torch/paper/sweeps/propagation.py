"""The paper's method over a clip: sweeps away from the keyframes, in both directions, and their blend."""

from collections.abc import Generator, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from torch import Tensor

from stv_torch.core.devices import own_modes
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.packing import BOTH, Packed, Step
from stv_torch.core.patches import Estimate
from stv_torch.core.ragged import group_size
from stv_torch.paper.colour_model import MixtureFollower
from stv_torch.paper.sweeps.blend import blend, trust
from stv_torch.paper.sweeps.passes import Parts, Pass
from stv_torch.paper.sweeps.sweep import BACKWARD, FORWARD, Change, Sweep, gap
from stv_torch.paper.windows import Windows

_SAME_OBJECT = 0.5  # The J that a mask needs with the one it replaces, for what was learned to stay.


class _Running(NamedTuple):
    """A pass that is under way."""

    frame: int  # that it has reached
    follower: MixtureFollower
    estimates: Iterator[Estimate]  # of the frames to come


class Propagation:
    """Works out the estimate of any frame. Each sweep runs only as far as it is needed, and only once.

    The forward sweep begins at the first keyframe, and the backward one at the last. With `keep`, a frame
    can be taken again, and the keyframes can be revised.
    """

    def __init__(
        self, windows: Windows, parts: Parts, keyframes: Mapping[int, Keyframe], *, keep: bool = False
    ) -> None:
        self.keep = keep
        self._windows = windows
        self._footage = windows.footage
        self._parts = parts
        self._sweeps = {step: Sweep(step, len(self._footage)) for step in (FORWARD, BACKWARD)}
        self._taken: dict[int, Packed] = {}
        self._model: MixtureFollower | None = None  # What the next pass goes on from.
        self._newest: MixtureFollower | None = None
        self._is_revised = False
        self._set(keyframes)

    def take(self, frame: int) -> Packed:
        """Return the estimate of a frame."""
        for _ in self.steps_to(frame):
            pass
        with own_modes(self._footage.device, share_cores=True):
            packed = self._joined(frame)
        if self.keep:
            self._taken[frame] = packed
        else:
            for sweep in self._sweeps.values():
                sweep.held.pop(frame, None)
        return packed

    def steps_to(self, frame: int) -> Iterator[Step]:
        """Do the work that `take` needs for a frame, and yield each step. It may be left after any."""
        reads_ahead = self._parts.walk is None  # The walk needs a whole window's flow before it begins.
        for direction in self._directions(frame):
            steps = self._sweep_to(frame, direction)
            while not self._sweeps[direction].is_up_to_date(frame):
                with own_modes(self._footage.device, share_cores=reads_ahead):
                    step = next(steps, None)
                if step is not None:
                    yield step

    def is_ready(self, frame: int) -> bool:
        """Return whether a frame can be taken without tracking."""
        return all(self._sweeps[direction].is_up_to_date(frame) for direction in self._directions(frame))

    def adopt(self, step: Step) -> None:
        """Take an estimate from earlier work as given, so that a sweep may begin there."""
        for direction, sweep in self._sweeps.items():
            if step.direction in (direction, BOTH):
                sweep.held[step.frame] = step.estimate
        if step.direction == BOTH and step.estimate is not None:
            self._taken[step.frame] = step.estimate

    def can_revise(self, keyframes: Mapping[int, Keyframe]) -> bool:
        """Return whether `keyframes`, of the same classes, only add to or touch up the present ones."""
        return bool(self._taken or keyframes == self._keyframes) and all(
            frame in keyframes and (keyframes[frame] is old or _touches_up(keyframes[frame], old))
            for frame, old in self._keyframes.items()
        )

    def revise(self, keyframes: Mapping[int, Keyframe]) -> None:
        """Go on with these keyframes. Both sweeps start anew from each one that has changed."""
        old = self._keyframes
        changed = {
            frame: objects
            for frame, keyframe in keyframes.items()
            if keyframe is not old.get(frame) and (objects := _changed(keyframe, old.get(frame))).any()
        }
        if not changed:
            return
        self._set({**old, **{frame: keyframes[frame] for frame in changed}})
        self._model = self._newest
        self._is_revised = True
        for frame, objects in changed.items():
            self._correct(frame, objects)

    def _set(self, keyframes: Mapping[int, Keyframe]) -> None:
        self._keyframes = dict(sorted(keyframes.items()))
        self._origins = {FORWARD: min(keyframes), BACKWARD: max(keyframes)}
        self._running: dict[int, _Running] = {}  # by direction
        self._complete = {frame for frame, keyframe in keyframes.items() if keyframe.is_marked.all()}
        self._shows = {frame: _areas(own.labels, own) > 0 for frame, own in keyframes.items()}

    def _correct(self, frame: int, objects: np.ndarray) -> None:
        keyframe = self._keyframes[frame]
        tracked = self._taken[frame].unpack(self._footage.device) if frame in self._taken else None
        seed = keyframe.seed(tracked)
        change = Change(objects, None if tracked is None else gap(seed, tracked))
        packed = Packed.of(seed)
        for sweep in self._sweeps.values():
            sweep.doubt(frame, change, self._keyframes)
            if tracked is not None or frame in self._complete:
                sweep.restart(frame, packed, keyframe)

    def _directions(self, frame: int) -> Iterator[int]:
        """Yield the sweeps that a frame needs. The forward one must hold it before the next is asked for."""
        is_behind = frame < self._origins[FORWARD]
        if not is_behind:
            yield FORWARD
        is_between = frame < self._origins[BACKWARD] and frame not in self._complete
        if is_behind or is_between or self._sweeps[FORWARD].held[frame] is None:
            yield BACKWARD

    def _joined(self, frame: int) -> Packed:
        found = [packed for way in self._directions(frame) if (packed := self._sweeps[way].held[frame])]
        if found[0] is found[-1]:
            return found[0]
        forward, backward = (packed.unpack(self._footage.device) for packed in found)
        trusts = (trust(frame, way, self._keyframes, self._shows) for way in (FORWARD, BACKWARD))
        return Packed.of(blend(forward, backward, *trusts))

    def _sweep_to(self, frame: int, direction: int) -> Iterator[Step]:
        """Run one sweep on to a frame, from the nearest one that holds."""
        sweep = self._sweeps[direction]
        while not sweep.is_up_to_date(frame):
            # A pass is put back only after its step, so one that was interrupted is never used again.
            running = self._running.pop(direction, None)
            start = frame
            stops = self._origins[direction], running and running.frame
            while start not in stops and not sweep.is_up_to_date(start):
                start -= direction
            if running is None or running.frame != start:
                seed = yield from self._seed(start, direction)
                if start == frame:  # A keyframe alone needs no model.
                    return
                running = self._begin(seed, start, direction)
            reached = start + direction
            estimate = next(running.estimates)
            with self._footage.stopwatch("packing"):
                packed = sweep.put(reached, estimate, self._sweeps[-direction])
            self._newest = running.follower
            if self._is_revised:
                self._model = running.follower
            self._running[direction] = running._replace(frame=reached)
            yield Step(reached, direction, packed)

    def _begin(self, seed: Estimate, start: int, direction: int) -> _Running:
        new = Pass(self._windows, self._parts, self._keyframes, self._model or self._newest)
        return _Running(start, new.follower, new.run(seed, start, self._sweeps[direction].end))

    def _seed(self, start: int, direction: int) -> Generator[Step, None, Estimate]:
        """Return the estimate of a frame that is up to date, or else of the sweep's first keyframe."""
        sweep = self._sweeps[direction]
        other = self._sweeps[-direction]
        is_first = start == self._origins[FORWARD]
        if start in self._complete or (is_first and not self._is_revised and direction == FORWARD):
            seed = self._keyframes[start].seed()
        elif sweep.is_up_to_date(start):
            packed = sweep.held[start] or other.held[start]
            assert packed is not None
            return packed.unpack(self._footage.device)
        elif is_first:
            seed = self._keyframes[start].seed()
        else:  # The objects that the keyframe has no mark of must keep their pixels.
            yield from self._sweep_to(start, FORWARD)
            carried = other.held[start]
            seed = self._keyframes[start].seed(carried and carried.unpack(self._footage.device))
        if not sweep.is_up_to_date(start):
            sweep.put(start, seed, other)
        return seed


def _areas(labels: Tensor, keyframe: Keyframe) -> Tensor:
    """Return (N,): how many of `labels` each of a keyframe's objects has."""
    return group_size(labels.flatten().long(), len(keyframe.is_marked))[1:]


def _overlaps(new: Keyframe, old: Keyframe) -> tuple[Tensor, Tensor]:
    """Return (N,): the pixels that each object has on both keyframes, and on either."""
    both = _areas(new.labels * (new.labels == old.labels), new)
    return both, _areas(new.labels, new) + _areas(old.labels, old) - both


def _touches_up(new: Keyframe, old: Keyframe) -> bool:
    """Return whether each object that `old` has a mark of looks much the same in `new`."""
    both, either = _overlaps(new, old)
    return bool(((new.is_marked[1:] & (both >= _SAME_OBJECT * either)) | ~old.is_marked[1:]).all())


def _changed(new: Keyframe, old: Keyframe | None) -> np.ndarray:
    """Return (N,): the objects of which a keyframe says something new."""
    if old is None:
        return new.is_marked[1:].cpu().numpy()
    both, either = _overlaps(new, old)
    return (new.is_marked[1:] & ((both != either) | ~old.is_marked[1:])).cpu().numpy()
