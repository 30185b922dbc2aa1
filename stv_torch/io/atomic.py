"""Writing files so that a failure leaves the old one, or none."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_NAME_LETTERS = 50  # A letter takes up to four bytes, and a file's name at most 255.


@contextlib.contextmanager
def atomic_file(path: Path, *, durable: bool = True) -> Iterator[BinaryIO]:
    """Open a hidden file that becomes `path` once it is whole. Errors name `path`, not the hidden file.

    If `durable`, the content is on the disk before the file appears.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:_NAME_LETTERS]}.{os.getpid()}.partial")
    try:
        with partial.open("w+b") as file:
            yield file
            file.flush()
            if durable:
                os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.errno and (error.filename is None or str(error.filename).endswith(partial.name)):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8, atomically."""
    with atomic_file(path) as file:
        file.write(text.encode(errors="backslashreplace"))
