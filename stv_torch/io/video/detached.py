"""Reading a file without holding it open."""

import errno
import io
import os
from pathlib import Path


class DetachedFile(io.RawIOBase):
    """Opens the file for each read, so that a paused decoder keeps nobody from moving or deleting it."""

    def __init__(self, path: Path, version: tuple[int, int]) -> None:
        """Make a file object whose reads fail once `version_of(path)` is no longer `version`."""
        self.name = str(path)
        self._path = path
        self._version = version
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._version[0])[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        if version_of(self._path) != self._version:
            raise OSError(errno.ESTALE, "it has changed")
        with self._path.open("rb", buffering=0) as file:
            file.seek(self._position)
            content = file.read(size)
        self._position += len(content)
        return content


def version_of(path: Path) -> tuple[int, int]:
    """Return a file's size and the time of its last change."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns
