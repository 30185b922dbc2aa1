"""Handing the result of a run over to the page."""

import shutil
from dataclasses import replace
from pathlib import Path

from stv_torch.io.video.frames import Video
from stv_torch.run.editing.editor import Editor
from stv_torch.run.saved.folder import FINISHED, check_page_is_closed, page_digest, set_aside
from stv_torch.run.saved.progress import TRACKED_FILE
from stv_torch.run.saved.prompts import PAGE_FOLDER, PromptFiles, check_ids_for_page
from stv_torch.run.saved.reading import SavedResult
from stv_torch.run.saved.record import Record


def prepare_page_folder(output: Path, video: Video, saved: SavedResult | None, *, has_mask: bool) -> None:
    """Leave one saved result in an output folder: the one that the page is to open.

    With `saved`, the user has asked for the folder's result. Otherwise they have named a video, and get a
    run's result only if it is of that video and they have neither marks in the page nor a mask to start from.
    """
    store = output / FINISHED
    if not store.is_dir():
        return
    check_page_is_closed(output)
    if saved is None and not has_mask and page_digest(output) is None:
        is_of_video = Record.read(store).fingerprint == video.fingerprint
        saved = SavedResult.read(output, video) if is_of_video else None
    if saved is None or saved.store != store:
        set_aside(store, "the page does not start from the result of the last run")
        return
    check_ids_for_page(saved.table.ids, output)
    folder = output / PAGE_FOLDER
    if folder.exists():
        if any(not path.name.startswith((".", TRACKED_FILE)) for path in folder.iterdir()):
            set_aside(folder, "the page's saved prompts are older than the result")
        else:
            shutil.rmtree(folder)
    store.rename(folder)
    PromptFiles(folder, video, saved.fingerprint).add_pictures(saved.table)


def record_page(editor: Editor, prompts: PromptFiles) -> None:
    """Record the page's video and options, so that its folder reopens without them."""
    run = editor.run([])
    record = Record.read(prompts.folder)
    if record.fingerprint != run.video.fingerprint:
        record = Record(summary=run.summary)
    record = replace(record, options=dict(run.options), unmarked={})
    record.with_video(run.video, prompts.folder.parent).write(prompts.folder)
