"""OpenEXR files, through the format's own library. FFmpeg's decoder turns what it fails on into black."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import OpenEXR

from stv_torch.errors import InputError
from stv_torch.io.limits import check_size
from stv_torch.io.video.plates.display import SRGB, shown, to_srgb_primaries
from stv_torch.io.video.plates.header import Header

MAGIC = (b"v/1\x01",)
_PICTURE_LAYERS = ("combined", "beauty", "rgba", "rgb")  # What renderers call the finished picture.


def read_header(path: Path) -> Header:
    """Of a file that is not cut off, which only decoding it shows."""
    with _reading(path):
        header = OpenEXR.File(str(path), header_only=True).header()
        for window in ("dataWindow", "displayWindow"):
            check_size(*_size_of(header[window]), path)
        OpenEXR.File(str(path), separate_channels=True).channels()
        return Header(
            size=_size_of(header["displayWindow"]),
            is_deep=True,
            stated_aspect=header.get("pixelAspectRatio", 1),
            stated_rate=float(header.get("framesPerSecond", 0)),
            stated_timecode=_text_of(header["timeCode"]) if "timeCode" in header else "",
        )


def read_pixels(path: Path) -> np.ndarray:
    """(H, W, 3) uint16, as they are shown. Where the display window has no data, it is black."""
    with _reading(path):
        file = OpenEXR.File(str(path), separate_channels=True)
        header = file.header()
        channels = file.channels()
        light = np.dstack([channels[name].pixels for name in _picture_channels(list(channels), path)])
        light = np.nan_to_num(light.astype(np.float32), posinf=1, neginf=0)
        data = shown(to_srgb_primaries(light, header.get("chromaticities", SRGB)))
    pixels = np.zeros((*_size_of(header["displayWindow"]), 3), np.uint16)
    left, top = np.subtract(header["dataWindow"][0], header["displayWindow"][0]).tolist()
    data = data[max(0, -top) :, max(0, -left) :]
    place = pixels[max(0, top) :, max(0, left) :][: data.shape[0], : data.shape[1]]
    place[:] = data[: place.shape[0], : place.shape[1]]
    return pixels


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception:  # The library raises many kinds.
        raise InputError(f"{path}: is truncated or damaged; write the file again") from None


def _text_of(code: OpenEXR.TimeCode) -> str:
    mark = ";" if code.dropFrame else ":"
    return f"{code.hours:02d}:{code.minutes:02d}:{code.seconds:02d}{mark}{code.frame:02d}"


def _size_of(window: tuple[np.ndarray, np.ndarray]) -> tuple[int, int]:
    (left, top), (right, bottom) = window
    return int(bottom) - int(top) + 1, int(right) - int(left) + 1


def _picture_channels(names: list[str], path: Path) -> list[str]:
    """Those of red, green and blue: the plain ones, a grey picture's, or those of the picture's layer."""
    layers = [name[:-1] for name in names if name.rpartition(".")[2] == "R" and f"{name[:-1]}B" in names]
    pictures = [layer for layer in layers if layer[:-1].rpartition(".")[2].lower() in ("", *_PICTURE_LAYERS)]
    if pictures or len(layers) == 1:
        return [min(pictures or layers, key=len) + colour for colour in "RGB"]
    if "Y" in names and "RY" not in names:
        return ["Y"] * 3
    raise InputError(
        f"{path}: its channels {', '.join(names[:8])} do not show which is the picture; write R, G and B"
    )
