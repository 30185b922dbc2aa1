"""An output folder in which a run replaces an earlier one, and harms nothing else."""

import contextlib
import io
import json
import os
import re
import shutil
import zlib
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

from PIL import Image, PngImagePlugin

from stv_torch.errors import InputError
from stv_torch.io.atomic import atomic_file, write_text

_STAGE = ".stv-staging"
_LEDGER = ".stv-files.json"  # The checksums of our files that, unlike PNGs, carry no mark.
_ALWAYS_REPLACED = ("masks.json", "overlay.mp4")


def _mark(name: str) -> str:
    """Ties a PNG to its series, so that a copy which the user renames is theirs."""
    return f"stv_torch {re.sub(r'[0-9]+', '#', name).encode(errors='replace').hex()}"


def _author(path: Path) -> str | None:
    """The Software field of a PNG; None if it cannot be opened."""
    with contextlib.suppress(Exception), Image.open(path, formats=["PNG"]) as image:
        return str(image.info.get("Software", ""))
    return None


def _is_in_ledger(name: str) -> bool:
    return name.startswith("yolo/") or not (name.endswith(".png") or name in _ALWAYS_REPLACED)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return f"{path.stat().st_size} {zlib.crc32(file.read(2**22)):08x}"


def _read_ledger(folder: Path) -> dict[str, str]:
    with contextlib.suppress(OSError, TypeError, ValueError):
        return dict(json.loads((folder / _LEDGER).read_bytes()))
    return {}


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
        self.folder, self._names = folder, names
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: is a file; give a folder for the output")
        homes = {(folder / name).parent for name in names if name.endswith((".png", ".jpg"))}
        if frames is not None and any(home.exists() and home.samefile(frames) for home in homes):
            raise InputError(
                f"{folder}: masks would replace or mix with the frames there; give another output folder"
            )
        replaced = {folder / name for name in names if (folder / name).exists()}
        self._ledger = _read_ledger(folder)
        self._listed = [name for name in names if _is_in_ledger(name)]
        ours = {path for pattern in patterns for path in folder.glob(pattern) if self._is_ours(path)}
        protected = {_identity(path) for path in inputs if path.exists()}
        listed = {folder / name for name in self._listed}
        for path in sorted(replaced | ours):
            if _identity(path) in protected:
                raise InputError(
                    f"{path}: is an input, and the output would replace it; give another output folder"
                )
            if path in listed and path not in ours:
                raise InputError(
                    f"{path}: was edited or is no earlier result, and would be replaced; give another folder"
                )
            if path.is_dir() or (path not in ours and _author(path) is not None):
                raise InputError(
                    f"{path}: is not an earlier result, and would be replaced; give another folder"
                )
        self._stale = ours - replaced
        self._waiting = set(names if replaced or ours else self._listed)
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
        image: Image.Image,
        fields: Mapping[str, str] | None = None,
        pixel_aspect: Fraction = Fraction(1),
    ) -> None:
        """Write a PNG that a later run will know for ours."""
        info, options = PngImagePlugin.PngInfo(), dict[str, Any](compress_level=1, bits=8)
        for field, text in {"Software": _mark(Path(name).name), **(fields or {})}.items():
            info.add_text(field, text)
        if pixel_aspect != 1:
            options["dpi"] = 72.0, float(72 * pixel_aspect)
        image.save(content := io.BytesIO(), "PNG", pnginfo=info, **options)
        self.write(name, content.getvalue())

    def commit(self) -> None:
        """Put the new result in the place of the earlier one."""
        ledger = self._ledger | {name: _checksum(self.path(name)) for name in self._listed}
        for name in self._names:
            if name in self._waiting:
                (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
                self.path(name).replace(self.folder / name)
        if self._listed:
            kept = {name: value for name, value in ledger.items() if self.folder / name not in self._stale}
            write_text(self.folder / _LEDGER, json.dumps(kept))
        for path in self._stale:
            path.unlink(missing_ok=True)
        self.discard()

    def discard(self) -> None:
        """Remove whatever is waiting."""
        shutil.rmtree(self.folder / _STAGE, ignore_errors=True)

    def _is_ours(self, path: Path) -> bool:
        name = path.relative_to(self.folder).as_posix()
        if _is_in_ledger(name):
            return name in self._ledger and path.is_file() and self._ledger[name] == _checksum(path)
        return _author(path) == _mark(path.name)


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
