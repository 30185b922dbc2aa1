"""One clip, its table of objects, and what has been tracked from it."""

import zlib
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stv_torch.core.boundaries import restore_labels
from stv_torch.core.devices import own_modes
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.packing import Packed
from stv_torch.models.loading import load_sam
from stv_torch.objects.edits import Edit
from stv_torch.objects.keyframes import KeyframeCache
from stv_torch.objects.marks import Marks, Painter
from stv_torch.objects.table import ObjectTable, Stale
from stv_torch.paper.windows import Windows
from stv_torch.presets import Preset
from stv_torch.prompting.drawing import Backdrop, Drawer, Prompter
from stv_torch.run.editing.tracked import GONE, Basis, Tracked, in_classes_of
from stv_torch.run.frames import FrameResult, Run, confidence_of, empty_estimate
from stv_torch.run.sweeps.propagation import Propagation, Step
from stv_torch.run.sweeps.sweep import BOTH


class Snapshot(NamedTuple):
    """A state that an editor can go back to."""

    table: ObjectTable
    tracked: Mapping[int, Tracked]


class _Work(NamedTuple):
    """The propagation that is under way."""

    table: ObjectTable  # The editor's, when it was last brought up to date.
    basis: Basis
    propagation: Propagation
    empty_frames: set[int]  # on which no object is visible, and which it is not told of


class Editor:
    """The way from edits to masks for `segment`, the predictor and the page.

    Tracked frames outlast edits. A stale one is still shown, and corrected, until it is tracked again.
    """

    def __init__(
        self,
        windows: Windows,
        preset: Preset,
        summary: str,
        prompter: Prompter | None,
        options: Mapping[str, Any],
    ) -> None:
        self.footage = windows.footage
        self.table = ObjectTable()
        self.tracked: dict[int, Tracked] = {}
        self.reach = range(len(self.footage))  # Tracking heeds the marks on these frames, and stays on them.
        self._windows = windows
        self._preset = preset
        self._summary = summary
        self._options = options
        model = partial(load_sam, self.footage.device) if preset.needs_models else None
        self._drawer = Drawer(self.footage, prompter, model)
        self._painter = Painter(self.footage.size)
        self._keyframes = KeyframeCache(self.footage.size, self.footage.device)
        self._work: _Work | None = None

    def apply(self, edits: Iterable[Edit]) -> Stale:
        """Edit the table. Returns what that has made stale."""

        def draw(frame: int, marks: Marks, said: Mapping[Hashable, Any]) -> Marks:
            with own_modes(self.footage.device):
                return self._drawer.draw(frame, marks, said, self._backdrop(frame))

        table, stale = self.table.apply(edits, draw)
        self._move_to(table)
        return stale

    def lacks_mask(self, edit: Edit) -> bool:
        """Whether an edit corrects a mask that tracking has yet to bring to its frame."""
        frames = self.table.marked_frames.get(edit.object_id, ())
        if not edit.corrects or edit.frame in frames or not any(frame in self.reach for frame in frames):
            return False
        tracked = self.tracked.get(edit.frame)
        return tracked is None or edit.object_id not in tracked.followed(self.table)

    def reset(self) -> None:
        """Forget all objects, and all that was learned of them."""
        self.table = ObjectTable()
        self.tracked = {}
        self.forget_work()

    def forget_work(self) -> None:
        """Drop the tracking that is under way, so that frames taken out of `tracked` are tracked anew."""
        self._work = None

    def prepare(self, frame: int) -> None:
        """Do ahead of time the work that a first box on a frame needs."""
        with own_modes(self.footage.device):
            self._drawer.segmenter(frame)

    def snapshot(self) -> Snapshot:
        """The present state."""
        return Snapshot(self.table, dict(self.tracked))

    def restore(self, snapshot: Snapshot) -> None:
        """Go back to a state. A frame that was tracked since then stays, if it holds there too."""
        table = snapshot.table
        tracked = dict(snapshot.tracked)
        for frame, newer in self.tracked.items():
            was_fresh = frame in tracked and tracked[frame].is_fresh(table)
            if not was_fresh and newer.basis.holds(table, frame):
                tracked[frame] = newer
        self.tracked = tracked
        self._move_to(table)

    def is_fresh(self, frame: int) -> bool:
        """Whether a frame is tracked, and no edit since then bears on it."""
        tracked = self.tracked.get(frame)
        return tracked is not None and tracked.is_fresh(self.table)

    def labels(self, frame: int, numbers: Mapping[Any, int]) -> np.ndarray:
        """(H, W) uint8, each object as its number: the marks, over the other objects as last tracked."""
        table = self.table
        marks = table.marks.get(frame, {})
        labels = self._painter.paint(marks, numbers)
        if (tracked := self.tracked.get(frame)) is None:
            return labels
        followed = [0 if key is GONE or key in marks else numbers[key] for key in tracked.followed(table)]
        return np.where(labels > 0, labels, np.array([0, *followed], np.uint8)[tracked.labels(labels.shape)])

    def steps_to(self, frame: int) -> Iterator[int]:
        """Make a frame fresh. Yields each frame that is tracked on the way, and may be left after any."""
        if self.is_fresh(frame):
            return
        _, basis, propagation, empty_frames = self._current()
        if _is_amid_whole_masks(basis, frame):
            with own_modes(self.footage.device):
                seed = Packed.of(self._keyframes.one_of(basis.table, frame).seed())
            self._keep(Step(frame, BOTH, seed), basis)
            yield frame
            return
        for step in () if frame in empty_frames else propagation.steps_to(frame):
            if step.frame in basis.reach and not self.is_fresh(step.frame):
                is_ready = propagation.is_ready(step.frame)
                self._keep(Step(step.frame, BOTH, self._take(step.frame)) if is_ready else step, basis)
            yield step.frame
        if not self.is_fresh(frame):
            self._keep(Step(frame, BOTH, self._take(frame)), basis)
            yield frame

    def track(self, frame: int) -> None:
        """Make a frame fresh, and leave the frames on the way as they are."""
        if not self.is_fresh(frame):
            self._keep(Step(frame, BOTH, self._take(frame)), self._current().basis)

    def estimate(self, frame: int, table: ObjectTable | None = None) -> Packed:
        """A frame as last tracked, in the classes of the table, or of a `table` with fewer objects."""
        table = table or self.table
        if (tracked := self.tracked.get(frame)) is None:
            return empty_estimate(len(table.ids), self.footage.size)
        return tracked.estimate_for(table)

    def estimates_once(self) -> Iterator[Packed]:
        """Those of all frames in order. None is kept, so memory stays flat, and no edit may follow."""
        work = self._current()
        work.propagation.keep = False
        for frame in self.reach:
            yield in_classes_of(self.table, self._take(frame), work.basis.ids)

    def run(self, frames: Sequence[int] | None = None, table: ObjectTable | None = None) -> Run:
        """What makes results of `estimate`s, on those frames or on all."""
        table = table or self.table
        marked = table.marks.keys() if frames is None else table.marks.keys() & frames
        with own_modes(self.footage.device):
            keyframes = {frame: self._keyframes.one_of(table, frame) for frame in marked}
        return Run(self.footage.video, table, keyframes, self.footage.device, self._summary, self._options)

    def frame_result(self, frame: int, table: ObjectTable | None = None) -> FrameResult:
        """A frame as marked and tracked so far."""
        run = self.run([frame], table)
        return run.frame_result(frame, self.estimate(frame, table), self.footage.frame(frame))

    def _move_to(self, table: ObjectTable) -> None:
        """An object without marks loses its tracked masks, or a later one with its id would inherit them."""
        if gone := self.table.marked_frames.keys() - table.marked_frames.keys():
            bases = {
                basis: replace(basis, ids=tuple(GONE if key in gone else key for key in basis.ids))
                for basis in {tracked.basis for tracked in self.tracked.values()}
                if gone & set(basis.ids)
            }
            self.tracked = {
                frame: own._replace(basis=bases[own.basis]) if own.basis in bases else own
                for frame, own in self.tracked.items()
            }
        self.table = table

    def _backdrop(self, frame: int) -> Backdrop:
        if (tracked := self.tracked.get(frame)) is None:
            return Backdrop({}, {})
        labels = tracked.labels(self.footage.size)
        followed = enumerate(tracked.followed(self.table), 1)
        masks = {key: labels == number for number, key in followed if key is not GONE}
        return Backdrop(masks, tracked.basis.table.marks.get(frame, {}))

    def _take(self, frame: int) -> Packed:
        work = self._current()
        if frame in work.empty_frames:
            return empty_estimate(len(work.basis.ids), self.footage.size)
        return work.propagation.take(frame)

    def _keep(self, step: Step, basis: Basis) -> None:
        packed = step.estimate._replace(confidence=confidence_of(step.estimate))
        with own_modes(self.footage.device, share_cores=True):
            labels = restore_labels(packed.levels(), packed.patch, self.footage.frame(step.frame))
        outlines = zlib.compress(labels.cpu().numpy().tobytes(), 1)
        self.tracked[step.frame] = Tracked(step.frame, basis, packed, outlines, step.direction)

    def _current(self) -> _Work:
        """The propagation of the table as it is. It goes on from the last one if that can be revised."""
        last = self._work
        if last is not None and last.table is self.table and last.basis.reach == self.reach:
            return last
        self._work = None  # An interruption must not leave one that is half revised.
        table = self.table.within(self.reach)
        repeats = _repeated_absences(table)
        with own_modes(self.footage.device):
            keyframes = {at: own for at, own in self._keyframes.all_of(table).items() if at not in repeats}
            is_alike = last is not None and (last.basis.ids, last.basis.reach) == (table.ids, self.reach)
            if last is not None and is_alike and last.propagation.can_revise(keyframes):
                propagation = last.propagation
                propagation.revise(keyframes)
            else:
                propagation = Propagation(self._windows, self._preset, keyframes, keep=True)
                for step in self._usable(table, keyframes):
                    propagation.adopt(step)
        empty_frames = {frame for frame in repeats if len(table.marks[frame]) == len(table.ids)}
        self._work = _Work(self.table, Basis(table, self.reach, table.ids), propagation, empty_frames)
        return self._work

    def _usable(self, table: ObjectTable, keyframes: Mapping[int, Keyframe]) -> Iterator[Step]:
        """What a new propagation need not track: frames that hold, and those whose marks cover the rest."""
        for frame, tracked in self.tracked.items():
            if frame not in self.reach:
                continue
            if tracked.basis.holds(self.table, frame):
                yield Step(frame, tracked.direction, tracked.estimate_for(table))
            elif frame in keyframes and tracked.direction == BOTH:
                sound = set(tracked.followed(table)) - tracked.basis.stale_objects(self.table, frame)
                if sound | table.marks[frame].keys() >= set(table.ids):
                    carried = tracked.estimate_for(table).unpack(self.footage.device)
                    yield Step(frame, BOTH, Packed.of(keyframes[frame].seed(carried)))


def _is_amid_whole_masks(basis: Basis, frame: int) -> bool:
    """Whether a frame and its neighbours have marks for all objects, as when another tool's are reviewed."""
    around = (at for at in (frame - 1, frame, frame + 1) if at in basis.reach)
    return all(len(basis.table.marks.get(at, ())) == len(basis.ids) for at in around)


def _repeated_absences(table: ObjectTable) -> set[int]:
    """The inner frames of runs that only say "not visible". Each would cost training, and teach nothing."""
    absent = {at: own.keys() for at, own in table.marks.items() if not any(m.mask for m in own.values())}
    return {frame for frame, ids in absent.items() if absent.get(frame - 1) == ids == absent.get(frame + 1)}
