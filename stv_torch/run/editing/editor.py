"""One clip, its table of objects, and what has been tracked from it."""

import zlib
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stv_torch.core.devices import own_modes
from stv_torch.core.packing import BOTH, Packed
from stv_torch.objects.edits import Edit
from stv_torch.objects.keyframes import KeyframeCache
from stv_torch.objects.marks import Marks, Painter
from stv_torch.objects.table import ObjectTable, Stale
from stv_torch.paper.colour_model import ColourMixtures
from stv_torch.paper.sweeps.passes import Parts
from stv_torch.paper.windows import Windows
from stv_torch.presets import Preset, PromptModel
from stv_torch.prompting.drawing import Backdrop, Drawer, Prompter
from stv_torch.run.editing.interval_engine import IntervalEngine
from stv_torch.run.editing.sweep_engine import SweepEngine
from stv_torch.run.editing.tracked import GONE, Basis, Tracked, in_classes_of
from stv_torch.run.frames import FrameResult, Run, empty_estimate
from stv_torch.run.intervals.layers import labels_of


class Snapshot(NamedTuple):
    """A state that an editor can go back to."""

    table: ObjectTable
    tracked: Mapping[int, Tracked]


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
        self.scope = range(len(self.footage))  # Tracking heeds the marks on these frames, and stays on them.
        self._windows = windows
        self._preset = preset
        self._summary = summary
        self._options = options
        self._drawer = Drawer(self.footage, prompter, PromptModel(preset, self.footage.device))
        self._painter = Painter(self.footage.size)
        self._keyframes = KeyframeCache(self.footage.size, self.footage.device)
        self._engine: IntervalEngine | SweepEngine | None = None
        self._basis: tuple[ObjectTable, Basis] | None = None

    def apply(self, edits: Iterable[Edit]) -> Stale:
        """Edit the table, and return what that has made stale."""

        def draw(frame: int, marks: Marks, said: Mapping[Hashable, Any]) -> Marks:
            with own_modes(self.footage.device):
                return self._drawer.draw(frame, marks, said, self._backdrop(frame))

        table, stale = self.table.apply(edits, draw)
        self._move_to(table)
        return stale

    def lacks_mask(self, edit: Edit) -> bool:
        """Return whether an edit corrects a mask that tracking has yet to bring to its frame."""
        frames = self.table.marked_frames.get(edit.object_id, ())
        if not edit.corrects or edit.frame in frames or not any(frame in self.scope for frame in frames):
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
        self._engine = None

    def prepare(self, frame: int) -> None:
        """Do ahead of time the work that a first box on a frame needs."""
        self._drawer.prepare(frame)

    def snapshot(self) -> Snapshot:
        """Return the present state."""
        return Snapshot(self.table, dict(self.tracked))

    def restore(self, snapshot: Snapshot) -> None:
        """Go back to a state. A frame that was tracked since then stays, if it holds there too."""
        table = snapshot.table
        tracked = dict(snapshot.tracked)
        for frame, newer in self.tracked.items():
            was_fresh = frame in tracked and tracked[frame].is_fresh(table)
            if not was_fresh and newer.basis.is_up_to_date(table, frame):
                tracked[frame] = newer
        self.tracked = tracked
        self._move_to(table)

    def is_fresh(self, frame: int) -> bool:
        """Return whether a frame is tracked, and no edit since then affects it."""
        tracked = self.tracked.get(frame)
        return tracked is not None and tracked.is_fresh(self.table)

    def labels(self, frame: int, numbers: Mapping[Any, int]) -> np.ndarray:
        """Return (H, W) uint8 with each object as its number: the marks, over the others as last tracked."""
        table = self.table
        marks = table.marks.get(frame, {})
        labels = self._painter.paint(marks, numbers)
        if (tracked := self.tracked.get(frame)) is None:
            return labels
        followed = [0 if key is GONE or key in marks else numbers[key] for key in tracked.followed(table)]
        return np.where(labels > 0, labels, np.array([0, *followed], np.uint8)[tracked.labels(labels.shape)])

    def steps_to(self, frame: int) -> Iterator[int]:
        """Make a frame fresh. This yields each frame tracked on the way, and may be left after any."""
        if self.is_fresh(frame):
            return
        engine, basis = self._current()
        for step in engine.steps_to(frame):
            if step.estimate is not None and step.frame in basis.scope and not self.is_fresh(step.frame):
                self._keep(step.frame, step.estimate, basis, step.direction)
            yield step.frame
        if not self.is_fresh(frame):
            self.track(frame)
            yield frame

    def track(self, frame: int) -> None:
        """Make a frame fresh, and leave the frames on the way as they are."""
        if not self.is_fresh(frame):
            engine, basis = self._current()
            self._keep(frame, engine.take(frame), basis)

    def estimate(self, frame: int, table: ObjectTable | None = None) -> Packed:
        """Return a frame as last tracked, in the classes of the table or of a `table` with fewer objects."""
        table = table or self.table
        if (tracked := self.tracked.get(frame)) is None:
            return empty_estimate(len(table.ids), self.footage.size)
        return tracked.estimate_for(table, self.footage.size)

    def estimates_once(self) -> Iterator[Packed]:
        """Yield the estimates of all frames in order, and keep none. No edit may follow."""
        for frame in self.scope:
            if self.is_fresh(frame) or not self.table.marks:
                yield self.estimate(frame)
                continue
            engine, basis = self._current()
            yield in_classes_of(self.table, engine.take(frame, keep=False), basis.ids, self.footage.size)

    def run(self, frames: Sequence[int] | None = None, table: ObjectTable | None = None) -> Run:
        """Return the object that turns the estimates of those frames, or of all, into full-size results."""
        table = table or self.table
        marked = table.marks.keys() if frames is None else table.marks.keys() & frames
        with own_modes(self.footage.device):
            keyframes = {frame: self._keyframes.one_of(table, frame) for frame in marked}
        return Run(self.footage.video, table, keyframes, self.footage.device, self._summary, self._options)

    def frame_result(self, frame: int, table: ObjectTable | None = None) -> FrameResult:
        """Return a frame as marked and tracked so far."""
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

    def _keep(self, frame: int, estimate: Packed, basis: Basis, direction: int = BOTH) -> None:
        outlines = estimate.outlines or zlib.compress(labels_of(estimate, frame, self.footage).tobytes(), 1)
        packed = estimate._replace(confidence=estimate.scores, outlines=None)
        self.tracked[frame] = Tracked(frame, basis, packed, outlines, direction)

    def _current(self) -> tuple[IntervalEngine | SweepEngine, Basis]:
        """Return the engine, told of the table as it is now, and what its frames are tracked from."""
        if self._basis is None or self._basis[0] is not self.table or self._basis[1].scope != self.scope:
            table = self.table.within(self.scope)
            self._basis = self.table, Basis(table, self.scope, table.ids)
        if self._engine is None:
            self._engine = self._new_engine()
        self._engine.update(*self._basis, self.tracked)
        return self._engine, self._basis[1]

    def _new_engine(self) -> IntervalEngine | SweepEngine:
        preset = self._preset
        if isinstance(preset.appearance, ColourMixtures):
            return SweepEngine(self._windows, Parts(preset.appearance, preset.walk), self._keyframes)
        return IntervalEngine(self.footage, preset)

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps the marks and the tracked frames, and goes on from the last anchor among those."""
        return vars(self) | {"_engine": None}
