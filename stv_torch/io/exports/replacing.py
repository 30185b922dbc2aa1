"""Putting many files in the place of others: all of them, or none.

No file system does that in one step. So the old files are first moved aside, and a journal lists the new
ones. Whatever fails, even the process itself, the journal tells how to put the old ones back.
"""

import contextlib
import json
import shutil
from collections.abc import Collection, Mapping
from pathlib import Path

from stv_torch.io.atomic import write_text

_ASIDE = ".stv-earlier"
_JOURNAL = "journal.json"


class ReplaceError(OSError):
    """A result could not take the place of an earlier one. `strerror` says what the folder now holds."""


def replace_all(folder: Path, new: Mapping[str, Path], stale: Collection[str]) -> None:
    """Move each of the files `new` to its name in `folder`, and remove the `stale` ones."""
    aside = folder / _ASIDE
    old = [name for name in (*new, *stale) if (folder / name).exists() or (folder / name).is_symlink()]
    name = ""
    try:
        write_text(aside / _JOURNAL, json.dumps({"old": old, "new": list(new)}))
        for place, name in enumerate(old):
            (folder / name).replace(aside / str(place))
        for name, path in new.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            path.replace(folder / name)
        (aside / _JOURNAL).unlink()
    except OSError as error:
        restore(folder)
        holds = "the whole earlier result" if old else "no whole result"
        advice = f"the folder holds {holds}; close whatever has the file open, or give another folder"
        message = f"cannot be replaced ({error.strerror or error}), so {advice}"
        raise ReplaceError(error.errno, message, str(folder / name)) from None
    except BaseException:
        restore(folder)
        raise
    shutil.rmtree(aside, ignore_errors=True)


def restore(folder: Path) -> None:
    """Undo a `replace_all` that did not finish, if there was one."""
    aside = folder / _ASIDE
    if (aside / _JOURNAL).is_file():
        try:
            _undo(folder, json.loads((aside / _JOURNAL).read_bytes()))
        except OSError as error:
            message = (
                f"holds no whole result, as the earlier one could not be put back ({error}); its files are "
                f"safe in {_ASIDE}, and the next export to this folder restores them first"
            )
            raise ReplaceError(error.errno, message, str(folder)) from None
    shutil.rmtree(aside, ignore_errors=True)


def _undo(folder: Path, journal: dict[str, list[str]]) -> None:
    """Put the old files back. It can be repeated: a file that is not aside is back, or was never moved."""
    aside = folder / _ASIDE
    if any(Path(name).anchor or ".." in Path(name).parts for name in journal["old"] + journal["new"]):
        raise OSError(f"{aside / _JOURNAL} names files outside the folder")
    for name in set(journal["new"]) - set(journal["old"]):
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            (folder / name).unlink()
    for place, name in enumerate(journal["old"]):
        if (aside / str(place)).exists() or (aside / str(place)).is_symlink():
            (aside / str(place)).replace(folder / name)
    (aside / _JOURNAL).unlink()
