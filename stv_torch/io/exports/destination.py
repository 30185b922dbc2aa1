"""An output folder in which a run replaces an earlier one, and harms nothing else."""

import contextlib
import io
import os
import re
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from PIL import Image, PngImagePlugin

from stv_torch.errors import InputError
from stv_torch.io.atomic import atomic_file

_STAGE = ".stv-staging"


def _mark(name: str) -> str:
    """Ties a PNG to its series, so that a copy which the user renames is theirs."""
    return f"stv_torch {re.sub(r'[0-9]+', '#', name).encode(errors='replace').hex()}"


def _author(path: Path) -> str | None:
    """The Software field of a PNG; None if it cannot be opened."""
    with contextlib.suppress(Exception), Image.open(path, formats=["PNG"]) as image:
        return str(image.info.get("Software", ""))
    return None


class Destination:
    """Files appear one by one, each whole. If there is an earlier result, they wait until `commit`."""

    def __init__(
        self,
        folder: Path,
        names: Sequence[str],
        patterns: Iterable[str],
        inputs: Iterable[Path],
        frames: Path | None,
    ) -> None:
        """Check that `names` can be written. Our other PNGs that match `patterns` are stale."""
        self.folder, self._names = folder, names
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: is a file; give a folder for the output")
        homes = {(folder / name).parent for name in names if name.endswith(".png")}
        if frames is not None and any(home.exists() and home.samefile(frames) for home in homes):
            raise InputError(
                f"{folder}: masks would replace or mix with the frames there; give another output folder"
            )
        replaced = {folder / name for name in names if (folder / name).exists()}
        ours = {
            path for pattern in patterns for path in folder.glob(pattern) if _author(path) == _mark(path.name)
        }
        protected = {_identity(path) for path in inputs if path.exists()}
        for path in sorted(replaced | ours):
            if _identity(path) in protected:
                raise InputError(
                    f"{path}: is an input, and the output would replace it; give another output folder"
                )
            if path.is_dir() or (path not in ours and _author(path) is not None):
                raise InputError(
                    f"{path}: is not an earlier result, and would be replaced; give another folder"
                )
        self._stale = ours - replaced
        self._stage = folder / _STAGE if replaced or ours else folder
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise InputError(f"{folder}: cannot be written to; give another output folder")
        self.discard()
        for home in {folder, *homes}:
            for leftover in home.glob(".*.[0-9]*.partial"):
                leftover.unlink()

    def path(self, name: str) -> Path:
        """Where to write the file that will be `name`."""
        return self._stage / (name if self._stage == self.folder else f"{name}.staged")

    def write_png(self, name: str, image: Image.Image) -> None:
        """Write a PNG that a later run will know for ours."""
        info, options = PngImagePlugin.PngInfo(), dict[str, Any](compress_level=1, bits=8)
        info.add_text("Software", _mark(Path(name).name))
        image.save(content := io.BytesIO(), "PNG", pnginfo=info, **options)
        with atomic_file(self.path(name), durable=False) as file:
            file.write(content.getvalue())

    def commit(self) -> None:
        """Put the new result in the place of the earlier one."""
        if self._stage != self.folder:
            for name in self._names:
                (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
                self.path(name).replace(self.folder / name)
        for path in self._stale:
            path.unlink(missing_ok=True)
        self.discard()

    def discard(self) -> None:
        """Remove whatever is waiting."""
        shutil.rmtree(self.folder / _STAGE, ignore_errors=True)


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
