"""A folder of plates as a video."""

from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

import numpy as np

from stv_torch.errors import InputError
from stv_torch.io.images import array_to_rgb
from stv_torch.io.video.frames import FrameFiles
from stv_torch.io.video.plates import dpx, exr
from stv_torch.io.video.tags import Tags
from stv_torch.io.warning import merged_warnings


class PlateVideo(FrameFiles):
    """A video with one OpenEXR or DPX file for each frame."""

    def __init__(self, files: Sequence[Path], folder: Path | None, used: range) -> None:
        """Check the files of the frames that will be `used`, and no others."""
        super().__init__(files, folder)
        checked = files[used.start : used.stop]
        with merged_warnings():
            headers = [_format_of(path).read_header(path) for path in checked]
        self._check_sizes([header.size for header in headers], checked)
        header = headers[0]
        self.rate = header.rate
        self.times = [index / self.rate for index in range(len(files) + 1)]
        self.pixel_aspect = header.pixel_aspect
        timecode = header.timecode and header.timecode.after(-self.times[used.start])
        self.tags = Tags(is_deep=header.is_deep, timecode=timecode)
        self._decode(used.start)

    def _decode(self, index: int) -> np.ndarray:
        return array_to_rgb(self._decode_deep(index), self.files[index])

    def _decode_deep(self, index: int) -> np.ndarray:
        return _format_of(self.files[index]).read_pixels(self.files[index])

    def _decode_rgba(self, index: int) -> np.ndarray | None:
        path = self.files[index]
        return exr.read_rgba(path) if _format_of(path) is exr else None


def read_matte(path: Path) -> np.ndarray:
    """Return the matte in an OpenEXR or DPX file, as (H, W) or (H, W, 3) numbers."""
    return exr.read_matte(path) if _format_of(path) is exr else dpx.read_pixels(path)


def _format_of(path: Path) -> ModuleType:
    """Return the module that reads `path`, going by the file's first bytes."""
    try:
        with path.open("rb") as file:
            magic = file.read(4)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if magic not in exr.MAGIC + dpx.MAGIC:
        raise InputError(f"{path}: is no OpenEXR or DPX file; keep frames of one format in a folder")
    return exr if magic in exr.MAGIC else dpx
