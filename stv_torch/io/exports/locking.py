"""A lock that gives an output folder one writer at a time."""

import contextlib
import threading
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from stv_torch.errors import InputError, InputWarning

_LOCK_FILE = ".stv-lock"
# The warnings that wait for the end of each lock, by the thread that holds it and the folder.
_HELD: dict[tuple[int, Path], dict[str, str]] = {}


@contextlib.contextmanager
def sole_writer(folder: Path) -> Iterator[dict[str, str]]:
    """Make `folder` and lock it, or raise InputError at once if it is locked or cannot be written.

    The thread that holds the lock may take it again. The system frees it if the process is killed.
    A folder that was made here and is still empty is removed at the end.

    Yields:
        Warnings by topic. Those that are in it when the outermost lock ends without an error are given then.
    """
    key = threading.get_ident(), folder.resolve()
    if key in _HELD:
        yield _HELD[key]
        return
    with contextlib.ExitStack() as stack:
        try:
            stack.callback(remove_empty, missing_folders([folder]))
            if folder.is_file():
                raise InputError(f"{folder}: is a file; give a folder for the output")
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_locked(key[1] / _LOCK_FILE))
        except Timeout:
            raise InputError(
                f"{folder}: another run is writing to this folder; wait for it to end, or give another folder"
            ) from None
        except OSError as error:
            raise InputError(
                f"{folder}: cannot be written to ({error.strerror or error}); give another output folder"
            ) from None
        messages = _HELD[key] = {}
        stack.callback(_HELD.pop, key)
        yield messages
    for message in messages.values():
        warnings.warn(message, InputWarning, stacklevel=3)


def missing_folders(folders: Iterable[Path]) -> set[Path]:
    """Return the folders that would have to be made for all of `folders` to exist."""
    return {path for folder in folders for path in (folder, *folder.parents) if not path.exists()}


def remove_empty(folders: Iterable[Path]) -> None:
    """Remove each of `folders` that is empty, the deepest first."""
    for folder in sorted(folders, reverse=True):
        with contextlib.suppress(OSError):
            folder.rmdir()


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Hold a lock on the file `path`, and remove the file at the end."""
    lock = FileLock(path, timeout=0, thread_local=False)
    with contextlib.suppress(NotImplementedError):  # Some network drives have no locks.
        lock.acquire()
    if not path.exists():  # Another writer was just leaving, and the lock is on the file that it removed.
        lock.release()
        raise Timeout(str(path))
    try:
        yield
    finally:
        # The file goes while it is locked, so that it is nobody else's. On Windows, the release removes it.
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()
