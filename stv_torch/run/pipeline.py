"""The one pipeline: sweeps away from the given masks, in both directions, and their blend."""

from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from stv_torch.clip.windows import Windows
from stv_torch.core.devices import own_modes
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.packing import Packed
from stv_torch.core.patches import Estimate, union
from stv_torch.core.ragged import group_size
from stv_torch.presets import Follower, Preset
from stv_torch.run.confidence import blended_confidence
from stv_torch.run.sweeps import Change, Pass, Sweep, gap, goes_frame_by_frame

_SAME_OBJECT = 0.5  # The J that a mask needs with the one it replaces, for what was learned to stay.


class Propagation:
    """The estimate of any frame. Each sweep runs only as far as it is needed, and only once.

    With `keep`, a frame can be taken again, and the keyframes can be revised.
    """

    def __init__(
        self, windows: Windows, preset: Preset, keyframes: Mapping[int, Keyframe], *, keep: bool = False
    ) -> None:
        self.footage, self.keep, self._windows, self._preset = windows.footage, keep, windows, preset
        self._reads_ahead = preset.walk is None  # The walk needs a whole window's flow before it begins.
        self._sweeps = {step: Sweep(step, len(self.footage)) for step in (1, -1)}
        self._taken: dict[int, Packed] = {}
        self._model: Follower | None = None  # What the next pass goes on from.
        self._newest: Follower | None = None
        self._is_revised = False
        self._set(keyframes)

    def take(self, frame: int) -> Packed:
        """The estimate of a frame."""
        with own_modes(self.footage.device, share_cores=self._reads_ahead):
            packed = self._joined(frame)
        if self.keep:
            self._taken[frame] = packed
        else:
            for sweep in self._sweeps.values():
                sweep.held.pop(frame, None)
        return packed

    def can_revise(self, keyframes: Mapping[int, Keyframe]) -> bool:
        """Whether `keyframes`, of the same classes, only add to or touch up what has been tracked from."""
        return bool(self._taken) and all(
            frame in keyframes and (keyframes[frame] is old or _touches_up(keyframes[frame], old))
            for frame, old in self.keyframes.items()
        )

    def revise(self, keyframes: Mapping[int, Keyframe]) -> None:
        """Go on with these keyframes. Both sweeps start anew from each one that has changed."""
        old = self.keyframes
        with own_modes(self.footage.device):
            changed = {
                frame: objects
                for frame, keyframe in keyframes.items()
                if keyframe is not old.get(frame) and (objects := _changed(keyframe, old.get(frame))).any()
            }
            if not changed:
                return
            self._set({**old, **{frame: keyframes[frame] for frame in changed}})
            self._model, self._is_revised = self._newest, True
            for frame, objects in changed.items():
                self._correct(frame, objects)

    def _set(self, keyframes: Mapping[int, Keyframe]) -> None:
        self.keyframes = dict(sorted(keyframes.items()))
        # For each direction: the frame that its pass has reached, the pass, and what is left of it.
        self._running: dict[int, tuple[int, Pass, Iterator[Estimate]]] = {}
        self._complete = {frame for frame, keyframe in keyframes.items() if keyframe.speaks_of.all()}
        self._present = {frame: _areas(own.labels, own) > 0 for frame, own in keyframes.items()}

    def _correct(self, frame: int, objects: np.ndarray) -> None:
        keyframe, taken = self.keyframes[frame], self._taken.get(frame)
        tracked = None if taken is None else taken.unpack(self.footage.device)
        seed = keyframe.seed(tracked)
        change, packed = Change(objects, None if tracked is None else gap(seed, tracked)), Packed.of(seed)
        for sweep in self._sweeps.values():
            sweep.doubt(frame, change, self.keyframes)
            if tracked is not None or frame in self._complete:
                sweep.restart(frame, packed, keyframe)

    def _joined(self, frame: int) -> Packed:
        ahead = back = None
        if frame >= min(self.keyframes):
            ahead = self._swept(frame, 1)
        if ahead is None or (frame < max(self.keyframes) and frame not in self._complete):
            back = self._swept(frame, -1)
        if ahead is None or back is None or ahead is back:
            alone = ahead or back
            assert alone is not None
            return alone
        device = self.footage.device
        return Packed.of(self._blend(frame, ahead.unpack(device), back.unpack(device)))

    def _swept(self, frame: int, step: int) -> Packed | None:
        sweep = self._sweeps[step]
        while not sweep.holds(frame):
            # A pass is put back only after its step, so one that was interrupted is never used again.
            running = self._running.pop(step, None)
            origin, start = min(self.keyframes) if step > 0 else max(self.keyframes), frame
            while start != origin and not sweep.holds(start) and not (running and running[0] == start):
                start -= step
            if running is None or running[0] != start:
                if start == frame:  # A keyframe alone needs no model.
                    self._seed(start, step)
                    break
                running = self._begin(start, step)
            _, one, estimates = running
            while not sweep.holds(frame) and not sweep.holds(start + step):
                estimate, start = next(estimates), start + step
                with self.footage.stopwatch("packing"):
                    sweep.put(start, estimate, self._sweeps[-step])
                self._newest = one.follower
                self._model = one.follower if self._is_revised else self._model
            self._running[step] = start, one, estimates
        return sweep.held[frame]

    def _begin(self, start: int, step: int) -> tuple[int, Pass, Iterator[Estimate]]:
        seed = self._seed(start, step)
        first, last = min(self.keyframes), max(self.keyframes)
        goes_both_ways = first < len(self.footage) - 1 and last > 0
        if self._model is None and goes_both_ways and goes_frame_by_frame(self._preset):
            # First training is done once, by a pass of one step, so neither sweep depends on the other.
            trained = Pass(self._windows, self._preset, self.keyframes)
            list(trained.run(self.keyframes[first].seed(), first, first + 1))
            self._model = trained.follower
        one = Pass(self._windows, self._preset, self.keyframes, self._model or self._newest)
        return start, one, one.run(seed, start, self._sweeps[step].end)

    def _seed(self, start: int, step: int) -> Estimate:
        """The estimate of a frame that holds, or else of the sweep's first keyframe."""
        sweep, other, device = self._sweeps[step], self._sweeps[-step], self.footage.device
        first = min(self.keyframes)
        if start in self._complete or (start == first and not self._is_revised and step > 0):
            seed = self.keyframes[start].seed()
        elif sweep.holds(start):
            packed = sweep.held[start] or other.held[start]
            assert packed is not None
            return packed.unpack(device)
        else:  # The objects that the keyframe does not speak of must keep their pixels.
            carried = self._swept(start, 1) if start != first else None
            seed = self.keyframes[start].seed(carried and carried.unpack(device))
        if not sweep.holds(start):
            sweep.put(start, seed, other)
        return seed

    def _blend(self, frame: int, forward: Estimate, backward: Estimate) -> Estimate:
        """A pixel trusts each sweep by how recently that sweep was told of the objects in dispute there.

        So a part that a correction moves to or from one object also leaves or joins its neighbour.
        """
        patch = union(forward.patch, backward.patch)
        ahead, back = (estimate.on(patch).probabilities[1:] for estimate in (forward, backward))
        trust_ahead, trust_back = (self._trust(frame, step)[:, None, None] for step in (1, -1))
        # An object that was given only later must not take over one that was given earlier.
        free = (1 - (ahead * (trust_ahead > 0)).sum(0)).clamp_min(0)
        back = torch.where(trust_ahead > 0, back, back * free)
        dispute = (ahead - back).abs_()
        share = _share((trust_back * dispute).amax(0), (trust_ahead * dispute).amax(0))
        blend = Estimate.of_objects(ahead.lerp(back, share), patch)
        shares = _share(trust_back, trust_ahead).flatten()
        return blend.rated(blended_confidence(forward, backward, ahead, back, shares))

    def _trust(self, frame: int, step: int) -> Tensor:
        """(N,) 1 / the frames since a sweep was last told of each object; 0 if it has never seen it."""
        passed = [key for key in self.keyframes if (frame - key) * step >= 0]
        told = torch.stack(
            [self.keyframes[key].speaks_of[1:] / max(abs(frame - key), 1e-3) for key in passed]
        ).amax(0)
        return told * torch.stack([self._present[key] for key in passed]).any(0)


def _share(own: Tensor, other: Tensor) -> Tensor:
    return own / (own + other).clamp_min(1e-12)


def _areas(labels: Tensor, keyframe: Keyframe) -> Tensor:
    """(N,) how many of `labels` each of a keyframe's objects has."""
    return group_size(labels.flatten().long(), len(keyframe.speaks_of))[1:]


def _overlaps(new: Keyframe, old: Keyframe) -> tuple[Tensor, Tensor]:
    """(N,) the pixels that each object has on both keyframes, and on either."""
    both = _areas(new.labels * (new.labels == old.labels), new)
    return both, _areas(new.labels, new) + _areas(old.labels, old) - both


def _touches_up(new: Keyframe, old: Keyframe) -> bool:
    both, either = _overlaps(new, old)
    return bool(((new.speaks_of[1:] & (both >= _SAME_OBJECT * either)) | ~old.speaks_of[1:]).all())


def _changed(new: Keyframe, old: Keyframe | None) -> np.ndarray:
    """(N,) the objects of which a keyframe says something new."""
    if old is None:
        return new.speaks_of[1:].cpu().numpy()
    both, either = _overlaps(new, old)
    return (new.speaks_of[1:] & ((both != either) | ~old.speaks_of[1:])).cpu().numpy()
