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
from stv_torch.io.video.sources import open_video
from stv_torch.objects.edits import Drop, Edit
from stv_torch.objects.marks import Mark
from stv_torch.objects.table import ObjectTable
from stv_torch.prompting.edits import read_edits
from stv_torch.run.confidence import frames_to_correct
from stv_torch.run.editing.editor import Editor, Snapshot
from stv_torch.run.saved.progress import ProgressStore, digests_of
from stv_torch.run.saved.prompts import MOST_ID, OWN_IDS, PromptStore

_UNDONE_STEPS = 200
_UNDONE_RUNS = 10  # Undo brings back the tracked masks from before this many propagations.
_WORST_FRAMES = 3


class _Step(NamedTuple):
    """A state in the history."""

    snapshot: Snapshot
    runs: int  # how many propagations came before it


class Project:
    """An edit is on disk before it is answered, and one that fails changes nothing. One thread makes them.

    All that is known of the objects is in `editor`.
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
        self._runs = 0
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
        """Save them as far as they are known."""
        self.progress.set("cuts", self.cuts.to_json())

    def start_from(self, masks: Path, frame: int | None, span: range) -> bool:
        """Take in the user's own masks. Returns False if an earlier start has, since they may be edited."""
        objects, edits = read_edits({frame: masks}, open_video(self.video, frames=span))
        edits = [edit._replace(frame=span[edit.frame]) for edit in edits]
        if max(objects.ids) > MOST_ID:
            raise InputError(
                f"{masks}: has the id {max(objects.ids)}, but the page takes ids up to {MOST_ID}"
            )
        digest = hashlib.sha256(repr(edits).encode()).hexdigest()
        taken = self.progress.settings.get("started_from", [])
        table = self.editor.table
        if digest in taken and table.marks:
            return False
        for object_id, says, at in (edit for edit in edits if table.mark(edit.object_id, edit.frame)):
            shown = self.editor.labels(at, OWN_IDS) == object_id
            if not isinstance(says, Mark) or not np.array_equal(says.mask.array(self.video.size), shown):
                raise InputError(
                    f"{masks}: differs from the saved marks of object {object_id} on frame {at}; "
                    "leave out MASK to go on with them, or give another output folder"
                )
        unused = [] if table.marks else [Edit(key, Drop.OBJECT) for key in table.ids]
        names = [Edit(key, name) for key, name in objects.names.items() if key not in table.marked_frames]
        self._apply(
            [*unused, *names, *(edit for edit in edits if not table.mark(edit.object_id, edit.frame))]
        )
        self.progress.set("started_from", [*taken, digest])
        self.undoable.clear()
        return True

    def add_object(self) -> int:
        """A new object's id. It is saved with its first mark."""
        if (key := min(set(range(1, MOST_ID + 2)) - self.editor.table.names.keys())) > MOST_ID:
            raise InputError(f"there are {MOST_ID} objects, which is the limit; remove one")
        self._apply([Edit(key, "")])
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
            self._apply(edits)

    def undo(self) -> int | None:
        """Take the last edit back, and the masks that came of it. Returns its frame, if it has just one."""
        return self._revert(self.undoable, self.redoable)

    def redo(self) -> int | None:
        """The opposite of `undo`."""
        return self._revert(self.redoable, self.undoable)

    def labels(self, frame: int) -> np.ndarray | None:
        """(H, W) uint8 ids, or None for a frame that never had any. Any thread may ask."""
        is_known = frame in self.editor.tracked or frame in self._edited
        return self.editor.labels(frame, OWN_IDS) if is_known else None

    def lacks_mask(self, edit: Edit) -> bool:
        """Whether an edit corrects a mask that tracking has yet to bring to its frame."""
        self.editor.reach = self._reach_of(edit.frame, self.span)
        return self.editor.lacks_mask(edit)

    def outward(self, span: range) -> list[int]:
        """The frames of a span in the order of work: onwards from the last edit, and then back from it."""
        latest = next(reversed(self._edited), span.start)
        marked = [frame for frame in self.editor.table.marks if frame in span]
        origin = min(marked, key=lambda frame: abs(frame - latest), default=span.start)
        return [*range(origin, span.stop), *range(origin - 1, span.start - 1, -1)]

    def track(self, frames: Iterable[int], span: range) -> Generator[int, None, None]:
        """Make those frames fresh. Yields each frame that is tracked on the way, once it is saved."""
        editor = self.editor
        if not editor.table.marks:
            raise InputError("nothing is marked yet; drag a box around an object first")
        self._runs += 1
        with editor.footage.reading():
            for frame in frames:
                if editor.is_fresh(frame):
                    continue
                editor.reach = self._reach_of(frame, span)
                if not any(marked in editor.reach for marked in editor.table.marks):
                    raise InputError("nothing is marked in this shot; drag a box in it, or clear in and out")
                for reached in editor.steps_to(frame):
                    self.progress.save(editor.tracked)
                    yield reached

    def confidence(self) -> dict[int, np.ndarray]:
        """(T,) of each object; NaN where it was not followed. Any thread may ask."""
        table = self.editor.table
        scores = {key: np.full(len(self.video), np.nan) for key in table.marked_frames}
        for frame, tracked in self.editor.tracked.copy().items():
            for key, score in zip(tracked.basis.ids, np.asarray(tracked.estimate.confidence), strict=True):
                if key in scores:
                    scores[key][frame] = 1 if table.mark(key, frame) else score
        return scores

    def worst_frames(self) -> list[tuple[int, int]]:
        """Where a correction would help most, and of which object; none until the span is all fresh."""
        span = self.span
        if not all(map(self.editor.is_fresh, span)):
            return []
        confidence = self.confidence()
        scores = np.nan_to_num(np.stack([*confidence.values()], 1)[span.start : span.stop], nan=1)
        marks = self.editor.table.within(span).marks
        given = {frame - span.start: [key in own for key in confidence] for frame, own in marks.items()}
        found = frames_to_correct(torch.from_numpy(scores), given, _WORST_FRAMES, list(confidence))
        return [(span.start + frame, frame.object_id) for frame in found]

    def digest(self, reach: range) -> str:
        """It changes with any mark on those frames, and with the names of their objects."""
        table = self.editor.table.within(reach)
        described = json.dumps([digests_of(table), sorted(table.given_names.items())])
        return hashlib.sha256(described.encode()).hexdigest()

    def _reach_of(self, frame: int, span: range) -> range:
        """The frames whose marks count: with in and out points, those of the shots that these touch.

        A frame that was tracked as part of one shot stays so, when the points are cleared or moved apart.
        """
        reach = self.cuts.shots_of(span) if frame in span else range(len(self.video))
        if (tracked := self.editor.tracked.get(frame)) is not None:
            own = self.cuts.shots_of(tracked.basis.reach)
            if own.start in reach and own[-1] in reach and any(at in own for at in self.editor.table.marks):
                return own
        return reach

    def _shows(self, edit: Edit) -> bool:
        return bool((self.editor.labels(edit.frame, OWN_IDS) == edit.object_id).any())

    def _apply(self, edits: Sequence[Edit]) -> None:
        before = self.editor.snapshot()
        self.editor.apply(edits)
        self._commit(before, self.undoable)
        self.redoable.clear()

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
        history.append(_Step(before, self._runs))
        for place, (snapshot, runs) in enumerate(list(history)):
            if runs < self._runs - _UNDONE_RUNS:
                history[place] = _Step(Snapshot(snapshot.table, {}), runs)
        frames = _changed_frames(before.table, editor.table)
        self._edited = dict.fromkeys([*(frame for frame in self._edited if frame not in frames), *frames])
        return list(frames)


def _changed_frames(old: ObjectTable, new: ObjectTable) -> set[int]:
    return {at for at in old.marks.keys() | new.marks.keys() if old.marks.get(at) is not new.marks.get(at)}
