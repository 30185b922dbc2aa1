"""Saving a run's frames as they come, so that its folder reopens and a killed run can go on."""

import contextlib
import hashlib
import json
import shutil
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from stv_torch.core.version import VERSION
from stv_torch.errors import InputError, InputWarning
from stv_torch.io.exports.locking import sole_writer
from stv_torch.io.video.detached import version_of
from stv_torch.io.video.frames import Video
from stv_torch.models.loading import models_are_missing
from stv_torch.objects.bitmaps import Bitmap
from stv_torch.objects.edits import Edit
from stv_torch.objects.marks import Mark
from stv_torch.objects.table import ObjectTable
from stv_torch.presets import Preset
from stv_torch.run.detecting import Search
from stv_torch.run.editing.editor import Editor
from stv_torch.run.editing.tracked import Basis, Tracked
from stv_torch.run.frames import FrameResult, Run, settled_estimates
from stv_torch.run.saved import folder
from stv_torch.run.saved.progress import TRACKED_FILE, ProgressStore, digests_of
from stv_torch.run.saved.prompts import PromptFiles
from stv_torch.run.saved.reading import described, read_table
from stv_torch.run.saved.record import Record
from stv_torch.run.saved.shifting import shifted_frames, shifted_table

SAVE_SECONDS = 2  # Between two saves of all that an editor holds.
_ADVICE = "Its run is still going, or was stopped. Run the same command again to finish it."


@contextlib.contextmanager
def recording(output: Path, video: Video, *, is_long: bool = True) -> Iterator["Recorder"]:
    """Lock an output folder for a run. What was recorded becomes its result if the block ends well.

    If the run `is_long`, the folder says meanwhile that it is incomplete, and keeps the frames after a fault.
    """
    with sole_writer(output):
        recorder = Recorder(output, video, is_long)
        try:
            yield recorder
            recorder.finish()
        except BaseException:
            recorder.abandon()
            raise


class Recorder:
    """Writes one run into the unfinished store of an output folder."""

    def __init__(self, output: Path, video: Video, is_long: bool) -> None:
        self._output = output
        self._store = output / folder.UNFINISHED
        self._video = video
        self._record = Record()
        self._table = ObjectTable()  # as it is on disk, in the whole video's numbers
        self._progress: ProgressStore | None = None
        self._has_work = False  # whether the store holds any that is worth keeping
        self._is_long = is_long
        self.resumed = 0  # how many frames were taken from a stopped run

    def search_steps(self, search: Search, editor: Editor, preset: Preset) -> Iterator[int]:
        """Run a search for objects from where a stopped one left off, and save what it finds and tracks."""
        files = [(str(path), version_of(path)) for path in editor.table.files]
        detector = None if search.detector is None else getattr(search.detector, "record", "custom")
        progress = self._open(editor.run([]), editor, {"detector": detector, "files": files})
        search.first = progress.settings.get("searched", 0)
        if search.first:
            editor.table = shifted_table(self._table, -self._video.first)
        saved = dict(editor.tracked)
        due = time.monotonic() + SAVE_SECONDS
        for frame in search.steps(editor, preset):
            if frame >= search.first and (time.monotonic() > due or frame == editor.scope[-1]):
                self._write_table(editor.table)
                changed = {at: own for at, own in editor.tracked.items() if saved.get(at) is not own}
                progress.write(shifted_frames(changed, self._video.first).values())
                progress.set("searched", frame + 1)
                self._has_work = True
                saved |= changed
                due = time.monotonic() + SAVE_SECONDS
            yield frame

    def frames(self, run: Run, frames: Iterable[FrameResult], editor: Editor | None) -> Iterator[FrameResult]:
        """Pass on a run's frames, each once it is saved. `editor` first gets those of a stopped run."""
        try:
            self._video.fingerprint  # noqa: B018
        except OSError as error:  # Most exports need no pixel, so they are written all the same.
            message = f"{self._output}: will not reopen, as its video cannot be read ({error.strerror})"
            warnings.warn(message, InputWarning, stacklevel=2)
            yield from frames
            return
        progress = self._progress or self._open(run, editor, {})
        basis = None
        firsts: dict[int, Edit] = {}
        for frame in frames:
            if basis is None and frame.index != self._video.first:  # The export refuses a used stream.
                yield frame
                continue
            table = frame._run.objects  # Clicks on tracked frames have become marks only now.
            if basis is None:
                self._write_table(table)
                basis = Basis(self._table, self._video.numbers, table.ids)
            if not table.marks:
                firsts |= _first_marks(frame, [key for key in table.ids if key not in firsts])
            packed = settled_estimates([frame])[0]
            assert packed.outlines is not None
            progress.write([Tracked(frame.index, basis, packed, packed.outlines)])
            self._has_work = True
            self._note_missing_models(progress)
            yield frame
        # Masks that came from elsewhere get prompts, so that they can be corrected.
        if not run.objects.marks:
            self._write_table(run.objects.apply(firsts.values())[0])
            progress.set_all_bases(Basis(self._table, self._video.numbers, run.objects.ids))

    def finish(self) -> None:
        """Make what was recorded the folder's result."""
        if self._progress is not None:
            self._progress.close()
            folder.finish(self._output)

    def abandon(self) -> None:
        """Keep what a later run can go on from, and remove the rest."""
        if self._progress is not None:
            self._progress.close()
            if not (self._has_work and self._is_long):
                shutil.rmtree(self._store, ignore_errors=True)
                if self._is_long:
                    folder.remove_notice(self._output)

    def _open(self, run: Run, editor: Editor | None, search: Mapping[str, Any]) -> ProgressStore:
        """Begin the store, or go on with that of a stopped run which had the same input."""
        video = self._video
        digest = _run_digest(run, search) if editor is not None else None
        self._prompts = PromptFiles(self._store, video.whole, video.fingerprint, has_pictures=False)
        if editor is None or digest is None or not self._resume(editor, digest):
            shutil.rmtree(self._store, ignore_errors=True)
            self._store.mkdir()
            self._progress = ProgressStore(self._store / TRACKED_FILE, video.fingerprint, self._table)
        assert self._progress is not None
        self._record = replace(
            self._record.with_video(video, self._output),
            frames=None if video.whole is video else [video.first, video.numbers.stop],
            options=dict(run.options),
            summary=run.summary,
            run_digest=digest,
        )
        self._progress.set("palette", run.objects.palette.ravel().tolist())
        if video.whole is not video:
            self._progress.set("span", self._record.frames)
        if self._is_long:
            folder.post_notice(self._output, _ADVICE)
        return self._progress

    def _resume(self, editor: Editor, digest: str) -> bool:
        """Give `editor` the frames of a stopped run. Return False if that was another run, or is damaged."""
        try:
            record = Record.read(self._store)
            if record.run_digest != digest:
                return False
            table = read_table(self._prompts, record)
            self._progress = progress = ProgressStore(
                self._store / TRACKED_FILE, self._video.fingerprint, table
            )
        except InputError:
            return False
        self._record = record
        self._table = described(table, record, progress.settings)
        editor.tracked = shifted_frames(progress.tracked, -self._video.first) | editor.tracked
        self.resumed = len(progress.tracked)
        self._has_work = True
        return True

    def _write_table(self, table: ObjectTable) -> None:
        shifted = shifted_table(table, self._video.first)
        self._prompts.write(self._table, shifted)
        self._table = shifted
        self._record = self._record.with_objects(table)
        self._record.write(self._store)

    def _note_missing_models(self, progress: ProgressStore) -> None:
        """List the frames as tracked without models, so that the page tracks them again once it has those."""
        needs_models = self._record.options.get("preset") != "paper"
        if needs_models and "without_models" not in progress.settings and models_are_missing():
            progress.set("without_models", list(self._video.numbers))


def _run_digest(run: Run, search: Mapping[str, Any]) -> str | None:
    """Return a digest of all that a run's masks depend on, or None if that includes a caller's own code."""
    options = {**run.options, **search}
    if "custom" in options.values():
        return None
    table = run.objects
    video = run.video.fingerprint, run.video.first, len(run.video)
    described = VERSION, video, options, table.ids, digests_of(table), [*table.names.values()]
    return hashlib.sha256(json.dumps(described, default=str).encode()).hexdigest()


def _first_marks(frame: FrameResult, ids: list[int]) -> dict[int, Edit]:
    """Return the masks of those `ids` that show on a frame, as marks."""
    table = frame._run.objects
    index = frame.index - frame._run.video.first
    masks = {key: Bitmap.of((frame.mask == key).cpu().numpy()) for key in ids}
    return {
        key: Edit(key, Mark(mask, confidence=float(frame.confidence[table.classes[key] - 1])), index)
        for key, mask in masks.items()
        if mask
    }
