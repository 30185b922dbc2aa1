"""An output folder in which a run replaces an earlier one, and harms nothing else."""

import contextlib
import itertools
import json
import os
import shutil
import warnings
import zlib
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np
from PIL import Image

from stv_torch.errors import InputError, InputWarning
from stv_torch.io.atomic import atomic_file
from stv_torch.io.exports.png import encode_png, is_untouched
from stv_torch.io.exports.replacing import replace_all, restore
from stv_torch.io.video.detached import version_of
from stv_torch.io.video.tags import Tags

COCO_DESCRIPTION = "Masks propagated by stv_torch"
_STAGE = ".stv-staging"
_LEDGER = ".stv-files.json"  # The checksums of our files that, unlike PNGs, carry none.
_RESCUED = "edited"  # The folder for files that the user changed while their successors were being made.
_BLOCK_BYTES = 2**22


class Destination:
    """PNGs appear one by one, each whole. Other files, and all after an earlier result, wait for `commit`."""

    def __init__(
        self,
        folder: Path,
        names: Sequence[str],
        patterns: Iterable[str],
        inputs: Iterable[Path],
        frames: Path | None,
    ) -> None:
        """Check that `names` can be written. Our other files that match `patterns` are stale."""
        self.folder = folder
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: is a file; give a folder for the output")
        homes = {(folder / name).parent for name in names if name.endswith((".png", ".jpg"))}
        if frames is not None and any(home.exists() and home.samefile(frames) for home in homes):
            raise InputError(
                f"{folder}: masks would replace or mix with the frames there; give another output folder"
            )
        restore(folder)
        self._ledger = _read_ledger(folder)
        self._listed = [name for name in names if _is_in_ledger(name)]
        replaced = {name for name in names if (folder / name).exists()}
        matches = {
            path.relative_to(folder).as_posix() for pattern in patterns for path in folder.glob(pattern)
        }
        ours = set(filter(self._is_ours, matches | replaced))
        self._check_harmless(replaced | ours, ours, inputs)
        self.stale = ours - replaced
        self._versions = {name: version_of(folder / name) for name in replaced | ours}
        self._waiting = dict.fromkeys(names if replaced or ours else self._listed)
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise InputError(f"{folder}: cannot be written to; give another output folder")
        self.discard()
        for home in {folder, *homes}:
            for leftover in home.glob(".*.[0-9]*.partial"):
                leftover.unlink()

    def path(self, name: str) -> Path:
        """Where to write the file that will be `name`."""
        return self.folder / _STAGE / f"{name}.staged" if name in self._waiting else self.folder / name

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

    def commit(self) -> None:
        """Put the new result in the place of the earlier one: all of it, or nothing."""
        if self._listed:
            ledger = {name: value for name, value in self._ledger.items() if name not in self.stale}
            ledger |= {name: _checksums(self.path(name), name)[-1] for name in self._listed}
            self._waiting[_LEDGER] = None
            self.write(_LEDGER, json.dumps(ledger).encode())
        self._rescue_edited()
        if self._waiting:
            replace_all(self.folder, {name: self.path(name) for name in self._waiting}, self.stale)
        self.discard()

    def discard(self) -> None:
        """Remove whatever is waiting."""
        shutil.rmtree(self.folder / _STAGE, ignore_errors=True)

    def _check_harmless(self, doomed: set[str], ours: set[str], inputs: Iterable[Path]) -> None:
        protected = {_identity(path) for path in inputs if path.exists()}
        for name in sorted(doomed):
            path = self.folder / name
            if _identity(path) in protected:
                raise InputError(
                    f"{path}: is an input, and the output would replace it; give another output folder"
                )
            if name not in ours and (path.is_dir() or path.stat().st_size):  # A power cut leaves empty files.
                raise InputError(
                    f"{path}: was edited or is not an earlier result, and would be replaced; "
                    "move it away, or give another folder"
                )

    def _rescue_edited(self) -> None:
        """The user may retouch an earlier mask during a long run. Refusing now would lose that run."""
        for name in sorted({*self._waiting, *self.stale} - {_LEDGER}):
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


def _is_in_ledger(name: str) -> bool:
    return name.startswith("yolo/") or not (name.endswith(".png") or name == "overlay.mp4")


def _checksums(path: Path, name: str) -> list[str]:
    """Of the file's first block, which is all that early releases read; and of all of it, but for a video."""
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
