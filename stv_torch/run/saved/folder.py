"""Where an output folder keeps its saved result, and how a new one takes the place of another.

- A run writes into a hidden folder, and renames that when it is done. So an earlier result stays whole.
- The page moves the result to `prompts`, where users and LabelMe see it. No run changes that folder.
- Where both exist, the one that was written last is the result.
- A result with a user's corrections is never deleted. It moves to `earlier-N`, which opens as a result too.
"""

import contextlib
import itertools
import os
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

from stv_torch.errors import InputError, InputWarning
from stv_torch.io.atomic import write_text
from stv_torch.io.images import list_files
from stv_torch.run.saved.progress import TRACKED_FILE, count_frames
from stv_torch.run.saved.prompts import PAGE_FOLDER, PAGE_LOCK, lock_page_folder
from stv_torch.run.saved.record import Record, prompts_digest

FINISHED = ".stv-result"
UNFINISHED = ".stv-unfinished"
NOTICE = "INCOMPLETE.txt"
_REPLACED = ".stv-replaced"
_NOTICE_START = "This result is incomplete. "


def find_store(output: Path) -> Path | None:
    """Return the folder that holds the saved result of an output folder, if there is one."""
    page = page_digest(output)
    if (output / FINISHED).is_dir() and page in (None, Record.read(output / FINISHED).page_digest):
        return output / FINISHED
    return None if page is None else output / PAGE_FOLDER


def page_digest(output: Path) -> str | None:
    """Return the digest of the prompts in the page's folder, or None if it holds no marked frame."""
    folder = output / PAGE_FOLDER
    return prompts_digest(folder) if folder.is_dir() and list_files(folder, {".json"}) else None


def check_page_is_closed(output: Path) -> None:
    """Raise InputError if the page is open on this output folder."""
    if (output / PAGE_FOLDER / PAGE_LOCK).exists():
        lock_page_folder(output).release()


def post_notice(output: Path, advice: str) -> None:
    """Say in a file that the folder's result is incomplete. A user's own file of that name is left alone."""
    if _has_notice(output) or not (output / NOTICE).exists():
        write_text(output / NOTICE, f"{_NOTICE_START}{advice}\n")


def remove_notice(output: Path) -> None:
    """Remove the file that says that the result is incomplete."""
    if _has_notice(output):
        (output / NOTICE).unlink()


def describe_state(output: Path) -> str:
    """Say what a run that was stopped has left in its output folder."""
    earlier = "the earlier result there is intact" if find_store(output) else ""
    if (output / UNFINISHED).is_dir():
        count = count_frames(output / UNFINISHED / TRACKED_FILE)
        can_resume = Record.read(output / UNFINISHED).run_digest is not None
        advice = "the same command goes on from them" if can_resume else "it says that it is incomplete"
        kept = f"{count} finished frames are kept in {output}, and {advice}"
        return f"{kept}; {earlier}" if earlier else kept
    if _has_notice(output):
        return f"the corrections are kept, and stv fix {output} finishes tracking them"
    return f"nothing was finished in {output}; {earlier}" if earlier else f"nothing was finished in {output}"


def finish(output: Path) -> None:
    """Make the unfinished store the folder's result."""
    old = output / FINISHED
    new = output / UNFINISHED
    replace(Record.read(new), prompts_digest=prompts_digest(new), page_digest=page_digest(output)).write(new)
    shutil.rmtree(output / _REPLACED, ignore_errors=True)
    if old.is_dir() and _is_corrected(old):
        set_aside(old, "the earlier result has corrections that this one lacks")
    elif old.is_dir():
        old.rename(output / _REPLACED)
    new.rename(old)
    shutil.rmtree(output / _REPLACED, ignore_errors=True)
    remove_notice(output)


def set_aside(store: Path, reason: str) -> None:
    """Move a saved result into a new folder `earlier-N` beside it, and warn of that."""
    homes = (store.parent / f"earlier-{count}" for count in itertools.count(1))
    home = next(home for home in homes if not os.path.lexists(home))
    home.mkdir()
    moved = store.rename(home / PAGE_FOLDER)
    with contextlib.suppress(InputError):
        record = Record.read(moved)
        if record.relative_path is not None:
            replace(record, relative_path=f"../{record.relative_path}").write(moved)
    message = f"{store.parent}: {reason}, so that work is kept in {home}, which opens as any result does"
    warnings.warn(message, InputWarning, stacklevel=2)


def _is_corrected(store: Path) -> bool:
    """Return whether the prompts have changed since the run. A store that we cannot read counts as that."""
    try:
        return Record.read(store).prompts_digest != prompts_digest(store)
    except InputError:
        return True


def _has_notice(output: Path) -> bool:
    path = output / NOTICE
    return path.is_file() and path.read_bytes().startswith(_NOTICE_START.encode())
