"""Correcting a saved result: only the frames that the new prompts bear on are tracked again."""

import contextlib
import itertools
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from stv_torch.core.progress import tracked
from stv_torch.io.exports.history import earlier_exports
from stv_torch.io.video.sources import open_video
from stv_torch.io.warning import warn
from stv_torch.objects.edits import Edit
from stv_torch.run.corrections import read_corrections
from stv_torch.run.editing.editor import Editor
from stv_torch.run.opening import OpenClip, Options
from stv_torch.run.reopening import stream_of
from stv_torch.run.saved import folder
from stv_torch.run.saved.progress import TRACKED_FILE, ProgressStore
from stv_torch.run.saved.prompts import PAGE_FOLDER, PromptFiles
from stv_torch.run.saved.reading import SavedResult
from stv_torch.run.saved.recording import SAVE_SECONDS

_ADVICE = "A fix is still going, or was stopped. Run stv fix on this folder, with no prompt, to finish it."


class Fixed(NamedTuple):
    """The outcome of a fix."""

    result: SavedResult
    changed_frames: int  # on which a mask is different now
    new_ids: list[int]
    formats: list[str]  # that were written again


def fix(saved: SavedResult, masks: Mapping[Any, Any], options: Options, progress: bool) -> Fixed:
    """Add prompts to a result from `locked_result`, track what they make stale, and rewrite its exports.

    `masks` is {frame: prompts}, as `stv.segment` takes it. If it is empty, earlier edits are finished.
    """
    output = saved.store.parent
    folder.check_page_is_closed(output)
    edits, files = read_corrections(masks, saved)
    exports = _exports_to_rewrite(saved)
    clip = OpenClip(saved.video, options)
    editor = clip.editor()
    editor.table = saved.table
    store = ProgressStore(saved.store / TRACKED_FILE, saved.fingerprint, saved.table)
    with contextlib.closing(store), editor.footage.reading():
        editor.tracked = dict(store.tracked)
        for edit in edits:
            if edit.corrects and not editor.table.mark(edit.object_id, edit.frame):
                _track_if_possible(editor, edit, saved.frames)
        editor.apply(edits)
        with _retouched_masks_moved(files, saved):
            _check_exports(editor, saved, exports, files)
            is_page = saved.store.name == PAGE_FOLDER
            prompts = PromptFiles(saved.store, saved.video, saved.fingerprint, has_pictures=is_page)
            prompts.write(saved.table, editor.table)
        folder.post_notice(output, _ADVICE)
        replace(saved.record.with_objects(editor.table), options=clip.record).write(saved.store)
        _track_stale_frames(editor, store, saved.frames, progress)
    result = replace(saved, table=editor.table, tracked=editor.tracked)
    for formats, arguments in exports:
        stream_of(result, options.device).save(output, formats, **arguments)
    if not (output / folder.UNFINISHED).exists():
        folder.remove_notice(output)
    new_ids = [key for key in result.table.ids if key not in saved.table.names]
    formats = [name for own, _ in exports for name in own]
    changed_frames = _count_changed(saved, result)
    if changed_frames:
        _warn_of_exported_ranges(output)
    return Fixed(result, changed_frames, new_ids, formats)


def _warn_of_exported_ranges(output: Path) -> None:
    """Warn that each `frames-FIRST-LAST` folder in `output` may hold masks from before this correction.

    `stv annotate` writes those folders when it exports part of a video, and `stv fix` does not rewrite them.
    """
    for path in sorted(output.glob("frames-[0-9]*-[0-9]*")):
        warn(f"{path}: was not written again, and may be out of date; export that range again on the page")


def _exports_to_rewrite(saved: SavedResult) -> list[tuple[list[str], dict[str, Any]]]:
    """List the formats in the folder with their options. Earlier releases kept no list, but wrote PNGs."""
    output = saved.store.parent
    exports = earlier_exports(output)
    has_pictures = (output / f"{saved.video.names[saved.frames[0]]}.png").exists()
    if has_pictures and not any("indexed" in formats for formats, _ in exports):
        exports.append((["indexed"], {}))
    return exports


def _check_exports(
    editor: Editor,
    saved: SavedResult,
    exports: Sequence[tuple[list[str], dict[str, Any]]],
    files: Sequence[Path],
) -> None:
    """Raise now what the exports would raise once the frames are tracked."""
    table = replace(editor.table, files=(*editor.table.files, *files))
    run = replace(editor.run([]), objects=table, video=open_video(saved.video, frames=saved.frames))
    for formats, options in exports:
        run.export(saved.store.parent, formats, **options)


@contextlib.contextmanager
def _retouched_masks_moved(files: Sequence[Path], saved: SavedResult) -> Iterator[None]:
    """Move the folder's own masks that are given as prompts to `edited-N`, to make room for new ones."""
    output = saved.store.parent
    names = {f"{stem}.png" for stem in saved.video.names}
    own = [path for path in files if path.name in names and path.parent.samefile(output)]
    home = next(home for count in itertools.count(1) if not (home := output / f"edited-{count}").exists())
    with contextlib.ExitStack() as undo:
        if own:
            home.mkdir()
            undo.callback(home.rmdir)
        for path in own:
            undo.callback(path.rename(home / path.name).rename, path)
        yield
        undo.pop_all()
    if own:
        warn(f"{own[0]}: is written anew, so your version is kept in {home}")


def _set_range(editor: Editor, frame: int, frames: range) -> None:
    """Let the marks count that the frame was tracked from: those of its shot, or of the result's range."""
    choices = [editor.tracked[frame].basis.scope] if frame in editor.tracked else []
    marked = (own for own in (*choices, frames) if any(at in own for at in editor.table.marks))
    editor.scope = next(marked, range(len(editor.footage)))


def _track_if_possible(editor: Editor, edit: Edit, frames: range) -> None:
    """Bring the mask that clicks will correct to their frame, unless it is there or the object is new."""
    _set_range(editor, edit.frame, frames)
    if editor.lacks_mask(edit):
        editor.track(edit.frame)


def _track_stale_frames(editor: Editor, store: ProgressStore, frames: range, progress: bool) -> None:
    stale = [frame for frame in frames if not editor.is_fresh(frame)] if editor.table.marks else []
    due = time.monotonic() + SAVE_SECONDS
    try:
        for frame in tracked(stale, len(stale), "fixing", progress and bool(stale)):
            _set_range(editor, frame, frames)
            for _ in editor.steps_to(frame):
                if time.monotonic() > due:
                    store.save(editor.tracked)
                    due = time.monotonic() + SAVE_SECONDS
    finally:
        store.save(editor.tracked)


def _count_changed(old: SavedResult, new: SavedResult) -> int:
    def look(result: SavedResult, frame: int) -> object:
        own = result.tracked.get(frame)
        return own and own.outlines, result.table.marks.get(frame)

    return sum(look(old, frame) != look(new, frame) for frame in new.frames)
