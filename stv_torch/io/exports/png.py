"""PNG files that tell whether they are still as we wrote them.

Editors often keep a PNG's text fields, so a mark alone would take a retouched mask for our own.
"""

import hashlib
import io
import re
import struct
import zlib
from collections.abc import Iterator, Mapping
from fractions import Fraction
from pathlib import Path

import numpy as np
from PIL import Image, PngImagePlugin

from stv_torch.core.opencv import cv2
from stv_torch.io.images import OBJECTS_FIELD
from stv_torch.io.video.tags import BT709, Tags

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER_END = 33  # The signature and the chunk IHDR, which further chunks may follow.
_SEAL_FIELD = "stv_torch checksum"
_INCH = 0.0254  # in metres
_DOTS_AN_INCH = 72


def encode_png(
    name: str,
    picture: Image.Image | np.ndarray,
    fields: Mapping[str, str],
    pixel_aspect: Fraction,
    tags: Tags | None,
) -> bytes:
    """Encode the PNG file `name` with text `fields`. An array is (H, W) or (H, W, 4), of 8 or 16 bits.

    `tags` are stated unless they are BT.709's, which viewers assume.
    """
    chunks = [_text(field, text) for field, text in {"Software": _mark(name), **fields}.items()]
    if pixel_aspect != 1:
        across = round(_DOTS_AN_INCH / _INCH)
        chunks.append(_chunk(b"pHYs", struct.pack(">IIB", across, round(across * pixel_aspect), 1)))
    if tags is not None and (tags.primaries, tags.curve) != (BT709, BT709):
        chunks.append(_chunk(b"cICP", bytes([tags.primaries, tags.curve, 0, 1])))  # RGB in full range
    if tags is not None and tags.icc_profile:
        chunks.append(_chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(tags.icc_profile)))
    plain = _plain_png(picture)
    body = b"".join([*chunks, plain[_HEADER_END:]])
    return plain[:_HEADER_END] + _seal(plain[:_HEADER_END] + body) + body


def is_untouched(path: Path) -> bool:
    """Return whether `path` is a PNG that an export wrote under such a name, and nobody has saved since."""
    try:
        with path.open("rb") as file:
            head = file.read(2**16)
            if not head.startswith(_SIGNATURE) or _text("Software", _mark(path.name)) not in head:
                return False
            content = head + file.read()
    except OSError:
        return False
    if _SEAL_FIELD.encode() not in head:
        return _is_as_first_released(content)
    rest = content[:_HEADER_END] + content[_HEADER_END + len(_seal(b"")) :]
    return content[_HEADER_END:].startswith(_seal(rest))


def _is_as_first_released(content: bytes) -> bool:
    """Return whether a PNG without a checksum is encoded as early releases did, and not as editors do."""
    try:
        with Image.open(io.BytesIO(content), formats=["PNG"]) as image:
            fields = PngImagePlugin.PngInfo()
            for field in ("Software", OBJECTS_FIELD):
                if field in image.info:
                    fields.add_text(field, image.info[field])
            dots = {"dpi": image.info["dpi"]} if "dpi" in image.info else {}
            image.save(again := io.BytesIO(), "PNG", pnginfo=fields, compress_level=1, bits=8, **dots)
    except (OSError, SyntaxError, ValueError):
        return False
    return list(_outline(again.getvalue())) == list(_outline(content))


def _outline(content: bytes) -> Iterator[bytes]:
    """Yield the chunks before the pixels, and zlib's compression level. Its versions differ in the rest."""
    start = len(_SIGNATURE)
    while start < len(content) and content[start + 4 : start + 8] != b"IDAT":
        end = start + 12 + int.from_bytes(content[start : start + 4], "big")
        yield content[start:end]
        start = end
    yield bytes(byte >> 6 for byte in content[start + 9 : start + 10])


def _plain_png(picture: Image.Image | np.ndarray) -> bytes:
    if isinstance(picture, np.ndarray) and picture.dtype == np.uint16:  # Pillow has no 16-bit colour.
        pixels = cv2.cvtColor(picture, cv2.COLOR_RGBA2BGRA) if picture.ndim == 3 else picture
        return cv2.imencode(".png", pixels, [cv2.IMWRITE_PNG_COMPRESSION, 1])[1].tobytes()
    image = Image.fromarray(picture) if isinstance(picture, np.ndarray) else picture
    image.save(content := io.BytesIO(), "PNG", compress_level=1, bits=8)
    return content.getvalue()


def _mark(name: str) -> str:
    """Return the text that ties a PNG to its series of names, so that a renamed copy is the user's."""
    return f"stv_torch {re.sub(r'[0-9]+', '#', name).encode(errors='replace').hex()}"


def _seal(content: bytes) -> bytes:
    """Return the chunk that holds the checksum of `content`.

    A CRC would not do: each chunk ends with its own, which would cancel any change to that chunk.
    """
    return _text(_SEAL_FIELD, hashlib.sha256(content).hexdigest()[:16])


def _text(field: str, text: str) -> bytes:
    return _chunk(b"tEXt", f"{field}\0{text}".encode("latin-1"))


def _chunk(kind: bytes, content: bytes) -> bytes:
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))
