"""An output folder in which a run replaces an earlier one, and harms nothing else."""

import contextlib
import filecmp
import itertools
import json
import os
import shutil
import warnings
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np
from PIL import Image

from stv_torch.errors import InputError, InputWarning
from stv_torch.io.atomic import atomic_file
from stv_torch.io.exports.locking import remove_empty, sole_writer
from stv_torch.io.exports.png import encode_png, is_untouched
from stv_torch.io.exports.replacing import replace_all, restore
from stv_torch.io.video.detached import version_of
from stv_torch.io.video.tags import Tags

COCO_DESCRIPTION = "Masks propagated by stv_torch"
_STAGE = ".stv-staging"
_STAGED = ".staged"
_LEDGER = ".stv-files.json"  # The checksums of our files that, unlike PNGs, carry none.
_RESCUED = "edited"  # The folder for files that the user changed while their successors were being made.
_BLOCK_BYTES = 2**22


class Destination:
    """An output folder that is written atomically.

    - Each file appears whole or not at all.
    - In a folder without an earlier result, PNGs appear one by one. All other files wait for `commit`.
    - Inputs, the user's own files and edited results are never replaced.

    Args:
        names: the files that will be written, relative to the folder. They are checked at once.
        patterns: globs. Earlier output that matches one and is not in `names` is removed by `commit`.
        inputs: files that must not be replaced.
        frames: the file or folder of the video, which pictures must not be written into.
    """

    def __init__(
        self,
        folder: Path,
        names: Sequence[str],
        patterns: Iterable[str],
        inputs: Iterable[Path],
        frames: Path | None,
    ) -> None:
        self.folder = folder
        self._names = names
        homes = {(folder / name).parent for name in names if name.endswith((".png", ".jpg"))}
        if frames is not None and any(home.exists() and home.samefile(frames) for home in homes):
            raise InputError(
                f"{folder}: masks would replace or mix with the frames there; give another output folder"
            )
        with sole_writer(folder):
            restore(folder)
            self._inputs = {_identity(path) for path in inputs if path.exists()}
            self._ledger = _read_ledger(folder)
            self._listed = [name for name in names if _is_in_ledger(name)]
            replaced = {name for name in names if (folder / name).exists()}
            matches = {
                path.relative_to(folder).as_posix() for pattern in patterns for path in folder.glob(pattern)
            }
            ours = set(filter(self._is_ours, matches | replaced))
            self._check_harmless(replaced | ours, ours)
            self.stale = ours - replaced
            subfolders = _subfolders(folder, [*names, *self.stale])
            _check_writable(subfolders)
            self._versions = {name: version_of(folder / name) for name in replaced | ours}
            self._waiting = dict.fromkeys(names if replaced or ours else self._listed)
            self._may_be_empty = {path for path in subfolders if not path.exists()}
            self._may_be_empty |= _subfolders(folder, self.stale)
            self._discard()
            for home in {folder, *homes}:
                for leftover in home.glob(".*.[0-9]*.partial"):
                    leftover.unlink()

    def stage_all(self) -> None:
        """Make every file wait for `commit`."""
        self._waiting = dict.fromkeys(self._names)

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Tidy the folder when the body ends, and make its errors name the user's files instead of ours."""
        try:
            yield
        except OSError as error:
            path = Path(str(error.filename))
            if path.is_relative_to(self.folder / _STAGE):
                name = path.relative_to(self.folder / _STAGE).as_posix().removesuffix(_STAGED)
                error.filename = str(self.folder if name.startswith(".") else self.folder / name)
            raise
        finally:
            self._discard()

    def path(self, name: str) -> Path:
        """Return where to write the file that will be `name`."""
        return self.folder / _STAGE / f"{name}{_STAGED}" if name in self._waiting else self.folder / name

    def write(self, name: str, content: bytes) -> None:
        """Write one file."""
        with atomic_file(self.path(name), durable=False) as file:
            file.write(content)

    def write_png(
        self,
        name: str,
        picture: Image.Image | np.ndarray,
        fields: Mapping[str, str] | None = None,
        pixel_aspect: Fraction = Fraction(1),
        tags: Tags | None = None,
    ) -> None:
        """Write a PNG that a later run will know for ours."""
        self.write(name, encode_png(Path(name).name, picture, fields or {}, pixel_aspect, tags))

    def commit(self, records: Mapping[str, bytes] | None = None) -> None:
        """Put the new result in the place of the earlier one: all of it, or nothing.

        A file whose content is the same stays as it is. `records` are the contents of hidden files,
        by name, that change along with the result.
        """
        self._rescue_edited()
        records = dict(records or {})
        if self._listed:
            ledger = {name: value for name, value in self._ledger.items() if name not in self.stale}
            ledger |= {name: _checksums(self.path(name), name)[-1] for name in self._listed}
            records[_LEDGER] = json.dumps(ledger).encode()
        for name, content in records.items():
            self._waiting[name] = None
            self.write(name, content)
        changed = {name: self.path(name) for name in self._waiting if not self._is_unchanged(name)}
        if changed or self.stale:
            replace_all(self.folder, changed, self.stale)
        self._discard()

    def is_earlier_output(self, name: str) -> bool:
        """Return whether an export wrote the file `name`, and it is not an input of this one."""
        return self._is_ours(name) and _identity(self.folder / name) not in self._inputs

    def _is_unchanged(self, name: str) -> bool:
        """Return whether the waiting file `name` has the same content as the file that it would replace."""
        with contextlib.suppress(OSError):
            return filecmp.cmp(self.path(name), self.folder / name, shallow=False)
        return False

    def _discard(self) -> None:
        """Remove the files that are waiting, and the folders that the export left empty."""
        shutil.rmtree(self.folder / _STAGE, ignore_errors=True)
        remove_empty(self._may_be_empty)

    def _check_harmless(self, doomed: set[str], ours: set[str]) -> None:
        for name in sorted(doomed):
            path = self.folder / name
            if _identity(path) in self._inputs:
                raise InputError(
                    f"{path}: is an input, and the output would replace it; give another output folder"
                )
            if name not in ours and (path.is_dir() or path.stat().st_size):  # A power cut leaves empty files.
                raise InputError(
                    f"{path}: was edited or is not an earlier result, and would be replaced; "
                    "move it away, or give another folder"
                )

    def _rescue_edited(self) -> None:
        """Copy aside each file that the user edited during the run, since refusing would lose the run."""
        for name in sorted({*self._waiting, *self.stale}):
            path = self.folder / name
            if path.is_file() and version_of(path) != self._versions.get(name) and not self._is_ours(name):
                homes = (f"{_RESCUED}-{count}" for count in itertools.count(1))
                copy = next(copy for home in homes if not (copy := self.folder / home / name).exists())
                with atomic_file(copy) as file, path.open("rb") as edited:
                    shutil.copyfileobj(edited, file)
                message = f"{path}: was edited during the run, so that version is kept as {copy}"
                warnings.warn(message, InputWarning, stacklevel=2)

    def _is_ours(self, name: str) -> bool:
        path = self.folder / name
        if not path.is_file():
            return False
        if not _is_in_ledger(name):
            return name == "overlay.mp4" or is_untouched(path)
        if name in self._ledger:
            return self._ledger[name] in _checksums(path, name)
        if name == "masks.json":  # Early releases kept no checksum of it.
            with path.open("rb") as file:
                return file.read(100).startswith(f'{{"info": {{"description": "{COCO_DESCRIPTION}"'.encode())
        return False


def _subfolders(folder: Path, names: Iterable[str]) -> set[Path]:
    """Return the folders below `folder` that lead to the files `names`."""
    homes = {Path(name.rpartition("/")[0]) for name in names}
    return {folder / path for home in homes for path in (home, *home.parents)} - {folder}


def _check_writable(folders: Iterable[Path]) -> None:
    for path in sorted(folders):
        if path.exists() and not (path.is_dir() and os.access(path, os.W_OK | os.X_OK)):
            cause = "cannot be written to" if path.is_dir() else "is a file where the export needs a folder"
            raise InputError(f"{path}: {cause}; move it away, or give another output folder")


def _is_in_ledger(name: str) -> bool:
    return name.startswith("yolo/") or not (name.endswith(".png") or name == "overlay.mp4")


def _checksums(path: Path, name: str) -> list[str]:
    """Return the checksums of a file's first block, as early releases kept it, and of the whole file.

    A video is too large to read, so its first block stands for the whole.
    """
    size = path.stat().st_size
    with path.open("rb") as file:
        head = whole = zlib.crc32(file.read(_BLOCK_BYTES))
        while not name.endswith((".mov", ".mp4")) and (block := file.read(_BLOCK_BYTES)):
            whole = zlib.crc32(block, whole)
    return [f"{size} {head:08x}", f"{size} {whole:08x}"]


def _read_ledger(folder: Path) -> dict[str, str]:
    with contextlib.suppress(OSError, TypeError, ValueError):
        return dict(json.loads((folder / _LEDGER).read_bytes()))
    return {}


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
