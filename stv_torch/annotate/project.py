"""The page's editor, kept the same on disk, with its undo history and its in and out points."""

import contextlib
import hashlib
import json
from collections import deque
from collections.abc import Generator, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from stv_torch.annotate.cuts import Cuts
from stv_torch.errors import InputError
from stv_torch.models.loading import models_are_missing
from stv_torch.objects.edits import Drop, Edit
from stv_torch.objects.table import ObjectTable
from stv_torch.run.confidence import frames_to_correct
from stv_torch.run.editing.editor import Editor, Snapshot
from stv_torch.run.editing.tracked import Basis, Tracked
from stv_torch.run.saved.progress import ProgressStore, digests_of
from stv_torch.run.saved.prompts import MOST_ID, OWN_IDS, PromptStore

_UNDONE_STEPS = 200
_UNDONE_BYTES = 256 * 2**20  # Undo brings back tracked masks, until this many bytes of them were replaced.
_WORST_FRAMES = 3


class _Step(NamedTuple):
    """A state in the history."""

    snapshot: Snapshot
    replaced_bytes: int  # of the tracked masks that were replaced before it


class Project:
    """An `Editor` with an undo history and in and out points, which is saved as it changes.

    An edit is on disk before it is answered, and one that fails changes nothing. One thread makes all edits.
    """

    def __init__(self, editor: Editor, output: Path) -> None:
        self.editor = editor
        self.video = editor.footage.video
        self.prompts = PromptStore(output, self.video)
        try:
            editor.apply(self.prompts.read() or [Edit(1, "")])
            path = self.prompts.folder / "tracked.sqlite"
            self.progress = ProgressStore(path, self.video.fingerprint, editor.table)
        except BaseException:
            self.prompts.close()
            raise
        editor.tracked = dict(self.progress.tracked)
        self.cuts = Cuts(self.video, self.progress.settings.get("cuts", {}))
        self.undoable = deque[_Step](maxlen=_UNDONE_STEPS)
        self.redoable = deque[_Step]()
        self._replaced_bytes = 0
        self._lacks_models = False  # whether the editor has begun to track without them
        self._edited = dict.fromkeys(reversed([*editor.table.marks]))  # frames, the latest last

    def close(self) -> None:
        """Let another process have the folder."""
        self.progress.close()
        self.prompts.close()

    @property
    def span(self) -> range:
        """The frames from the in point to the out point."""
        return range(*self.progress.settings.get("span", [len(self.video)]))

    def set_span(self, frames: range) -> None:
        """Move the in and out points."""
        self.cuts.look_at(frames.start)
        self.cuts.look_at(frames.stop)
        self.save_cuts()
        self.progress.set("span", [frames.start, frames.stop])

    def set_cut(self, frame: int, is_cut: bool) -> None:
        """Say whether a frame begins a shot."""
        self.cuts.overrule(frame, is_cut)
        self.save_cuts()

    def save_cuts(self) -> None:
        """Save the cuts that are known so far."""
        self.progress.set("cuts", self.cuts.to_json())

    def set_palette(self, palette: np.ndarray) -> None:
        """Set the (256, 3) uint8 colours of indexed exports."""
        self.progress.set("palette", palette.ravel().tolist())

    def add_object(self) -> int:
        """Add an object, and return its id. It is saved with its first mark."""
        if (key := min(set(range(1, MOST_ID + 2)) - self.editor.table.names.keys())) > MOST_ID:
            raise InputError(f"there are {MOST_ID} objects, which is the limit; remove one")
        self.apply([Edit(key, "")])
        return key

    def edit(self, edits: Sequence[Edit]) -> None:
        """Make edits of objects that exist, as one step of the history."""
        table = self.editor.table
        for edit in edits:
            if edit.object_id not in table.names:
                raise InputError(f"there is no object {edit.object_id}; add one first")
            if edit.only_subtracts and not self._shows(edit):
                raise InputError(
                    f"“{table.name_of(edit.object_id)}” has no mask on frame {edit.frame} to take from; "
                    "select another object, or drag a box around this one"
                )
        if edits := [
            one for one in edits if one.says is not Drop.MARK or table.mark(one.object_id, one.frame)
        ]:
            self.apply(edits)

    def apply(self, edits: Sequence[Edit]) -> None:
        """Make any edits, unchecked, as one step of the history."""
        before = self.editor.snapshot()
        self.editor.apply(edits)
        self._commit(before, self.undoable)
        self.redoable.clear()

    def outdate(self, frames: Iterable[int]) -> None:
        """Put tracked frames out of date, as one step of the history. Their masks stay until replaced."""
        before = self.editor.snapshot()
        self.editor.tracked = _outdated(before, frames)
        self.editor.forget_work()
        self._commit(before, self.undoable)
        self.redoable.clear()

    def outdate_modelless(self) -> bool:
        """Put the frames that were tracked without models out of date, and return whether there were any."""
        if not (frames := self.progress.settings.get("without_models")):
            return False
        for history in (self.undoable, self.redoable):
            for place, (snapshot, replaced_bytes) in enumerate(list(history)):
                history[place] = _Step(Snapshot(snapshot.table, _outdated(snapshot, frames)), replaced_bytes)
        self.editor.tracked = _outdated(self.editor.snapshot(), frames)
        self.editor.forget_work()
        self._lacks_models = False
        self.progress.save(self.editor.tracked)
        self.progress.set("without_models", [])
        return True

    def undo(self) -> int | None:
        """Take the last edit back, and the masks that came of it. Returns its frame, if it has just one."""
        return self._revert(self.undoable, self.redoable)

    def redo(self) -> int | None:
        """Make the last undone edit again. Returns its frame, if it has just one."""
        return self._revert(self.redoable, self.undoable)

    def labels(self, frame: int) -> np.ndarray | None:
        """Return a frame's (H, W) uint8 ids, or None if it never had any. Any thread may call this."""
        is_known = frame in self.editor.tracked or frame in self._edited
        return self.editor.labels(frame, OWN_IDS) if is_known else None

    def lacks_mask(self, edit: Edit) -> bool:
        """Return whether an edit corrects a mask that tracking has yet to bring to its frame."""
        self.editor.scope = self._scope_of(edit.frame, self.span)
        return self.editor.lacks_mask(edit)

    def outward(self, span: range) -> list[int]:
        """List a span's frames in the order of work: onwards from the last edit, and then back from it."""
        latest = next(reversed(self._edited), span.start)
        marked = [frame for frame in self.editor.table.marks if frame in span]
        origin = min(marked, key=lambda frame: abs(frame - latest), default=span.start)
        return [*range(origin, span.stop), *range(origin - 1, span.start - 1, -1)]

    def track(self, frames: Iterable[int], span: range) -> Generator[int, None, None]:
        """Make those frames fresh. Yields each frame that is tracked on the way, once it is saved."""
        editor = self.editor
        if not editor.table.marks:
            raise InputError("nothing is marked yet; drag a box around an object first")
        with editor.footage.reading():
            for frame in frames:
                if editor.is_fresh(frame):
                    continue
                editor.scope = self._scope_of(frame, span)
                if not any(marked in editor.scope for marked in editor.table.marks):
                    raise InputError("nothing is marked in this shot; drag a box in it, or clear in and out")
                for reached in editor.steps_to(frame):
                    self._save_frame(reached)
                    yield reached

    def confidence(self) -> dict[int, np.ndarray]:
        """Return each object's (T,) confidence, NaN where it was not tracked. Any thread may call this."""
        table = self.editor.table
        scores = {key: np.full(len(self.video), np.nan) for key in table.marked_frames}
        for frame, tracked in self.editor.tracked.copy().items():
            ids = tracked.followed(table)
            for key, score in zip(ids, np.asarray(tracked.estimate.confidence), strict=True):
                if key in scores:
                    scores[key][frame] = mark.confidence if (mark := table.mark(key, frame)) else score
        return scores

    def stale_frames(self) -> dict[int, np.ndarray]:
        """Return each object's (T,) flags of masks that are out of date. Any thread may call this."""
        table = self.editor.table
        flags = {key: np.zeros(len(self.video), bool) for key in table.marked_frames}
        for frame, tracked in self.editor.tracked.copy().items():
            if not tracked.is_fresh(table):
                stale = tracked.basis.stale_objects(table, frame)
                for key in flags.keys() & tracked.followed(table):
                    is_unfinished = not stale  # One of two sweeps has come by.
                    flags[key][frame] = (key in stale or is_unfinished) and not table.mark(key, frame)
        return flags

    def worst_frames(self) -> list[tuple[int, int]]:
        """List the frames and objects where a correction would help most, once the span is up to date."""
        span = self.span
        if not all(map(self.editor.is_fresh, span)):
            return []
        confidence = self.confidence()
        scores = np.nan_to_num(np.stack([*confidence.values()], 1)[span.start : span.stop], nan=1)
        marks = self.editor.table.within(span).marks
        given = {frame - span.start: [key in own for key in confidence] for frame, own in marks.items()}
        found = frames_to_correct(torch.from_numpy(scores), given, _WORST_FRAMES, list(confidence))
        return [(span.start + frame, frame.object_id) for frame in found]

    def digest(self, frames: range) -> str:
        """Return a hash of the marks on `frames`, and of the names of their objects."""
        table = self.editor.table.within(frames)
        described = json.dumps([digests_of(table), sorted(table.given_names.items())])
        return hashlib.sha256(described.encode()).hexdigest()

    def _scope_of(self, frame: int, span: range) -> range:
        """Return the frames whose marks count for `frame`: the shots that the in and out points touch.

        A frame that was tracked as part of one shot stays so, when the points are cleared or moved apart.
        """
        scope = self.cuts.shots_of(span) if frame in span else range(len(self.video))
        if (tracked := self.editor.tracked.get(frame)) is not None:
            own = self.cuts.shots_of(tracked.basis.scope)
            if own.start in scope and own[-1] in scope and any(at in own for at in self.editor.table.marks):
                return own
        return scope

    def _shows(self, edit: Edit) -> bool:
        return bool((self.editor.labels(edit.frame, OWN_IDS) == edit.object_id).any())

    def _save_frame(self, frame: int) -> None:
        """Save a frame that was just tracked, after noting whether the models were missing."""
        self._lacks_models |= models_are_missing()
        if self._lacks_models and frame not in (poor := self.progress.settings.get("without_models", [])):
            self.progress.set("without_models", [*poor, frame])
        old = self.progress.tracked.get(frame)
        if old is not None and old is not self.editor.tracked.get(frame):
            self._replaced_bytes += len(old.outlines) + len(old.estimate.content)
        self.progress.save(self.editor.tracked)

    def _revert(self, source: deque[_Step], target: deque[_Step]) -> int | None:
        if not source:
            return None
        before = self.editor.snapshot()
        self.editor.restore(source[-1].snapshot)
        frames = self._commit(before, target)
        source.pop()
        return frames[0] if len(frames) == 1 else None

    def _commit(self, before: Snapshot, history: deque[_Step]) -> list[int]:
        """Save the editor's new state, or else put it back. Returns the frames whose marks have changed."""
        editor = self.editor
        try:
            self.prompts.write(before.table, editor.table)
        except BaseException:
            editor.table = before.table
            editor.tracked = dict(before.tracked)
            raise
        with contextlib.suppress(OSError):  # The edit stands. The next propagation tries again, and tells.
            self.progress.save(editor.tracked)
        for place, (snapshot, replaced_bytes) in enumerate(list(history)):
            if self._replaced_bytes - replaced_bytes > _UNDONE_BYTES:
                history[place] = _Step(Snapshot(snapshot.table, {}), replaced_bytes)
        history.append(_Step(before, self._replaced_bytes))
        frames = _changed_frames(before.table, editor.table)
        self._edited = dict.fromkeys([*(frame for frame in self._edited if frame not in frames), *frames])
        return list(frames)


def _outdated(state: Snapshot, frames: Iterable[int]) -> dict[int, Tracked]:
    """Return a state's tracked frames, with `frames` recorded as made from no marks, and so out of date."""
    tracked = dict(state.tracked)
    bases: dict[object, Basis] = {}
    for frame in tracked.keys() & frames:
        old = tracked[frame]
        kept = old.basis.scope, tuple(old.followed(state.table))
        tracked[frame] = old._replace(basis=bases.setdefault(kept, Basis(ObjectTable(), *kept)))
    return tracked


def _changed_frames(old: ObjectTable, new: ObjectTable) -> set[int]:
    return {at for at in old.marks.keys() | new.marks.keys() if old.marks.get(at) is not new.marks.get(at)}
