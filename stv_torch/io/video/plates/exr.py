"""OpenEXR files, through the format's own library. FFmpeg's decoder turns what it fails on into black."""

import contextlib
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import OpenEXR

from stv_torch.errors import InputError
from stv_torch.io.images import shows_transparency
from stv_torch.io.limits import check_size
from stv_torch.io.video.plates.display import CURVES, PRIMARIES, SRGB, shown, to_linear, to_srgb_primaries
from stv_torch.io.video.plates.header import Header
from stv_torch.io.warning import warn

MAGIC = (b"v/1\x01",)
# What renderers call the finished picture. Unreal writes FinalImage, Karma C, and RenderMan Ci.
_PICTURE_NAMES = {"combined", "beauty", "rgba", "rgb", "image", "finalimage", "color", "main", "c", "ci"}
_CHANNEL_NAMES = {"RED": "R", "GREEN": "G", "BLUE": "B", "ALPHA": "A"}
_ATTRIBUTE = re.compile(rb"([^\0]+)\0([^\0]+)\0(....)", re.DOTALL)  # Its name, its type and its size.
_MULTI_PART = 0x10  # A flag in the file's sixth byte.
_BLACK = 1e-3  # In linear light.


class _Layer(NamedTuple):
    """The channels of one part that share a prefix."""

    name: str  # the prefix; "" for plain channels such as R, G and B
    header: dict[str, Any]  # of its part
    channels: dict[str, np.ndarray]  # by their endings in capitals, such as "R"

    @property
    def is_colour(self) -> bool:
        return self.channels.keys() >= set("RGB")

    @property
    def is_grey(self) -> bool:
        return "Y" in self.channels and not self.channels.keys() & {"RY", "X"}

    def values(self, names: str) -> np.ndarray:
        """Return (H, W, C) floats of the display window, which are 0 where it has no data."""
        data = np.dstack([self.channels[name] for name in names]).astype(np.float32)
        data = np.nan_to_num(data, copy=False, posinf=1, neginf=0)
        pixels = np.zeros((*_size_of(self.header["displayWindow"]), len(names)), np.float32)
        left, top = np.subtract(self.header["dataWindow"][0], self.header["displayWindow"][0]).tolist()
        data = data[max(0, -top) :, max(0, -left) :]
        place = pixels[max(0, top) :, max(0, left) :][: data.shape[0], : data.shape[1]]
        place[:] = data[: place.shape[0], : place.shape[1]]
        return pixels

    def colours(self) -> np.ndarray:
        """Return the (H, W, 3) values of a colour or grey layer."""
        return self.values("RGB" if self.is_colour else "YYY")


def read_header(path: Path) -> Header:
    """Return the header of the file's picture. The file is decoded, since nothing else shows damage."""
    with _reading(path):
        header = _picture(_layers(path), path).header
        if _colour_space(header) is None:
            warn(
                f"{path}: its colour space {header['colorInteropID']!r} is not known, so it is shown as "
                "linear light; for true colours, convert it to ACEScg or linear Rec. 709"
            )
        return Header(
            size=_size_of(header["displayWindow"]),
            is_deep=True,
            stated_aspect=header.get("pixelAspectRatio", 1),
            stated_rate=float(header.get("framesPerSecond", 0)),
            stated_timecode=_text_of(header["timeCode"]) if "timeCode" in header else "",
        )


def read_pixels(path: Path) -> np.ndarray:
    """Return the picture as a viewer shows it, as (H, W, 3) uint16."""
    with _reading(path):
        layer = _picture(_layers(path), path)
        return _shown(layer.colours(), layer.header)


def read_rgba(path: Path) -> np.ndarray | None:
    """Return a render on transparency as (H, W, 4) uint16, not premultiplied, and None for any other file.

    A plate's alpha often holds something else. It is used only if the picture is black where it is 0.
    """
    with _reading(path):
        layer = _picture(_layers(path), path)
        if "A" not in layer.channels:
            return None
        colours = layer.colours()
        alpha = layer.values("A").clip(0, 1)
        deep_alpha = np.rint(alpha * 65535).astype(np.uint16)
        is_clear = alpha[..., 0] == 0
        if not shows_transparency(deep_alpha) or not is_clear.any() or colours[is_clear].mean() > _BLACK:
            return None
        return np.dstack([_shown(colours / np.where(alpha > 0, alpha, 1), layer.header), deep_alpha])


def read_matte(path: Path) -> np.ndarray:
    """Return the file's only channel, or else its alpha if that shows a shape, or else its picture.

    The values are coverage from 0 to 1, or whole ids, so no curve is applied to them.
    """
    with _reading(path):
        layers = _layers(path)
        if len(layers) == len(layers[0].channels) == 1:
            layer = layers[0]._replace(channels={"Y": next(iter(layers[0].channels.values()))})
        else:
            layer = _picture(layers, path)
        has_shape = "A" in layer.channels and np.ptp(layer.channels["A"]) > 0
        values = layer.values("A") if has_shape else layer.colours()
    values = values[..., 0] if (values == values[..., :1]).all() else values
    return values if (values == np.rint(values)).all() else values.clip(0, 1)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception:  # The library raises many kinds.
        raise InputError(f"{path}: is truncated or damaged; write the file again") from None


def _layers(path: Path) -> list[_Layer]:
    """Decode the layers of all parts. A part takes the attributes that it lacks from the first part."""
    try:
        parts = _decode(path, path)
    except UnicodeError:  # The library takes all text for UTF-8, but old programs write their code page.
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "copy.exr")
            copy.write_bytes(_with_ascii_header(path.read_bytes()))
            parts = _decode(copy, path)
    layers: dict[tuple[int, str], _Layer] = {}
    for index, part in enumerate(parts):
        header = {**parts[0].header, **part.header}
        for full_name, channel in part.channels.items():
            name, _, ending = full_name.rpartition(".")
            layer = layers.setdefault((index, name), _Layer(name, header, {}))
            layer.channels[_CHANNEL_NAMES.get(ending.upper(), ending.upper())] = channel.pixels
    return list(layers.values())


def _decode(file: Path, name: Path) -> list[Any]:
    """Return the parts of `file`, once their sizes have proved to be within the limits."""
    headers = OpenEXR.File(str(file), header_only=True).parts
    for part in headers:
        for window in ("dataWindow", "displayWindow"):
            check_size(*_size_of(part.header[window]), name)
    parts = OpenEXR.File(str(file), separate_channels=True).parts
    if len(parts) != len(headers) or not parts:  # The library skips a part that it cannot decode.
        raise ValueError("a part is damaged")
    return list(parts)


def _with_ascii_header(content: bytes) -> bytes:
    """Replace each byte above 127 in the headers' text. Lengths stay, so the file's offsets still hold."""

    def plain(text: bytes) -> bytes:
        return re.sub(rb"[\x80-\xff]", b"?", text)

    pieces = [content[:8]]
    start = 8
    while True:
        while attribute := _ATTRIBUTE.match(content, start):
            name, kind, size = attribute.groups()
            start = attribute.end() + int.from_bytes(size, "little")
            value = content[attribute.end() : start]
            if kind in (b"string", b"chlist"):
                value = plain(value)
            elif kind == b"stringvector":  # Its lengths lie among its text. We need no such attribute.
                kind = b"opaquevector"
            pieces += [plain(name), b"\0", kind, b"\0", size, value]
        if not content[5] & _MULTI_PART or content[start + 1] == 0:
            return b"".join([*pieces, content[start:]])
        pieces.append(b"\0")
        start += 1


def _picture(layers: list[_Layer], path: Path) -> _Layer:
    """Choose the finished picture among a render's passes."""
    colour = [layer for layer in layers if layer.is_colour]
    grey = [layer for layer in layers if layer.is_grey]
    named = [layer for layer in colour if _is_called_picture(layer.name or layer.header.get("name", "rgb"))]
    plain = [layer for layer in colour + grey if not layer.name]
    if named:
        return min(named, key=lambda layer: len(layer.name))
    if len(colour) == 1 or (not colour and len(grey) == 1):
        return (colour or grey)[0]
    if plain:
        return plain[0]
    names = [f"{layer.name}.{ending}".lstrip(".") for layer in layers for ending in layer.channels]
    raise InputError(
        f"{path}: its channels {', '.join(names[:8])} do not show which is the picture; write R, G and B"
    )


def _is_called_picture(name: str) -> bool:
    """Return whether a layer's or part's name, such as ViewLayer.Combined.left, is that of the picture."""
    last = re.sub(r"[._](left|right)$", "", name.lower()).rpartition(".")[2]
    return last in _PICTURE_NAMES


def _colour_space(header: dict[str, Any]) -> tuple[str, tuple[float, ...]] | None:
    """Return the transfer curve and the chromaticities, or None if the header names an unknown space."""
    name = header.get("colorInteropID", "").rpartition(":")[2]  # A namespace may come first.
    curve, primaries, *_ = f"{name}_".split("_")
    if curve in CURVES and primaries in PRIMARIES:
        return curve, PRIMARIES[primaries]
    if "chromaticities" in header or name in ("", "data", "unknown"):
        is_aces = header.get("acesImageContainerFlag")
        return "lin", header.get("chromaticities", PRIMARIES["ap0"] if is_aces else SRGB)
    return None


def _shown(values: np.ndarray, header: dict[str, Any]) -> np.ndarray:
    curve, chromaticities = _colour_space(header) or ("lin", SRGB)
    return shown(to_srgb_primaries(to_linear(values, curve), chromaticities))


def _text_of(code: OpenEXR.TimeCode) -> str:
    mark = ";" if code.dropFrame else ":"
    return f"{code.hours:02d}:{code.minutes:02d}:{code.seconds:02d}{mark}{code.frame:02d}"


def _size_of(window: tuple[np.ndarray, np.ndarray]) -> tuple[int, int]:
    (left, top), (right, bottom) = window
    return int(bottom) - int(top) + 1, int(right) - int(left) + 1
