"""DPX files. FFmpeg decodes the pixels; their meaning, which it does not pass on, is in the header."""

import struct
from pathlib import Path
from typing import Any

import av
import numpy as np

from stv_torch.errors import InputError
from stv_torch.io.images import oriented
from stv_torch.io.video.colours import to_deep_rgb
from stv_torch.io.video.plates.display import log_table
from stv_torch.io.video.plates.header import Header

MAGIC = (b"SDPX", b"XPDS")
_HEADER_BYTES = 2048
_NOT_STATED = 2**32 - 1
_LOG_TRANSFERS = (1, 3, 13)  # Printing density, logarithmic and ADX.
_ORIENTATIONS = (1, 2, 4, 3, 5, 6, 8, 7)  # EXIF's number for each of DPX's.
# The offset and the type of each field that is read, by SMPTE 268M.
_FIELDS = {
    "pixels_start": (4, "I"),
    "file_bytes": (16, "I"),
    "orientation": (768, "H"),
    "width": (772, "I"),
    "height": (776, "I"),
    "transfer": (801, "B"),
    "bits": (803, "B"),
    "pixel_width": (1628, "I"),
    "pixel_height": (1632, "I"),
    "film_rate": (1724, "f"),
    "timecode": (1920, "I"),
    "video_rate": (1940, "f"),
}


def read_header(path: Path) -> Header:
    """Read a DPX file's header. Raise InputError if the file is truncated."""
    with path.open("rb") as file:
        fields = _fields(file.read(_HEADER_BYTES))
    if path.stat().st_size < (
        fields["pixels_start"] if fields["file_bytes"] == _NOT_STATED else fields["file_bytes"]
    ):
        raise InputError(f"{path}: is truncated or damaged; write the file again")
    size = fields["height"], fields["width"]
    has_times = fields["pixels_start"] >= _HEADER_BYTES  # The headers for film and television are optional.
    rate = fields["film_rate"] if fields["film_rate"] > 0 else fields["video_rate"]
    return Header(
        size=size[::-1] if _orientation(fields) >= 5 else size,
        is_deep=fields["bits"] > 8,
        stated_aspect=fields["pixel_width"] / (fields["pixel_height"] or _NOT_STATED),
        stated_rate=rate if has_times else 0,
        stated_timecode=_text_of(fields["timecode"]) if has_times else "",
    )


def read_pixels(path: Path) -> np.ndarray:
    """Return the picture as a viewer shows it, as (H, W, 3) uint16."""
    content = path.read_bytes()
    fields = _fields(content[:_HEADER_BYTES])
    decoder: Any = av.CodecContext.create("dpx", "r")
    decoder.thread_count = 1
    try:
        codes = to_deep_rgb(decoder.decode(av.Packet(content))[0])
    except (av.FFmpegError, IndexError):
        raise InputError(f"{path}: is damaged, or a rare kind of DPX; write it again as 10-bit RGB") from None
    return oriented(
        log_table()[codes] if fields["transfer"] in _LOG_TRANSFERS else codes, _orientation(fields)
    )


def _fields(content: bytes) -> dict[str, Any]:
    """Parse the header's fields. Those that a short file lacks get all bits set, DPX's "undefined"."""
    order = ">" if content.startswith(MAGIC[0]) else "<"
    content = content.ljust(_HEADER_BYTES, b"\xff")
    return {name: struct.unpack_from(order + kind, content, at)[0] for name, (at, kind) in _FIELDS.items()}


def _text_of(timecode: int) -> str:
    """Format a DPX timecode, which has a byte of decimal digits for each field, and flags in spare bits."""
    digits = f"{timecode & 0x3F7F7F3F:08x}"
    mark = ";" if timecode & 0x40 else ":"
    return f"{digits[:2]}:{digits[2:4]}:{digits[4:6]}{mark}{digits[6:]}"


def _orientation(fields: dict[str, Any]) -> int:
    return _ORIENTATIONS[fields["orientation"]] if fields["orientation"] < len(_ORIENTATIONS) else 1
