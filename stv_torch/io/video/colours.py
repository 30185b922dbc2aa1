"""Converting decoded frames to RGB by their tagged colour matrix and range, with any supported PyAV."""

from typing import Any

import av
import numpy as np
from av.video.reformatter import Colorspace, VideoReformatter

from stv_torch.errors import InputError
from stv_torch.io.video.tags import BT709, BT2020, HLG, LUMA_WEIGHTS, PQ, Tags

# Matrices and transfer curves by their numbers in ITU-T H.273, which are FFmpeg's too.
_UNSPECIFIED, _RESERVED, _YCGCO, _CONSTANT_LUMINANCE = 2, 3, 8, 10
_UNREAD_MATRICES = {
    11: "SMPTE 2085",
    12: "chromaticity-derived",
    13: "chromaticity-derived constant luminance",
    14: "ICtCp",
    15: "IPT-C2",
    16: "YCgCo-Re",
    17: "YCgCo-Ro",
}
_HDR_CURVES = {PQ: "PQ", HLG: "HLG"}
_BT601 = 6
_HD_LONG_SIDE, _SD_SHORT_SIDE = 1280, 576
LIMITED_RANGE, _FULL_RANGE = 1, 2
# PyAV's converter has threads from version 17 on, and they would hang a forked process.
_NO_THREADS: dict[str, Any] = {"threads": 1} if int(av.__version__.split(".")[0]) >= 17 else {}


def convert(frame: Any, **target: Any) -> Any:
    """Reformat a frame with a new converter. PyAV's shared one may have been given threads by the caller."""
    return VideoReformatter().reformat(frame, **target, **_NO_THREADS)


def check_colours(frame: Any, curve: int, name: object) -> None:
    """Refuse a frame that `to_rgb` cannot read. `curve` is the transfer curve of its stream."""
    matrix = _matrix(frame)
    unread = _UNREAD_MATRICES.get(matrix)
    if matrix == _CONSTANT_LUMINANCE and curve in _HDR_CURVES:
        unread = f"constant luminance with {_HDR_CURVES[curve]}"
    if unread is None:
        try:
            to_rgb(frame)
            return
        except (av.FFmpegError, ValueError):
            unread = frame.format.name
    raise InputError(f"{name}: its colour format, {unread}, is not supported; export it again as BT.709")


def colour_tags(frame: Any, decoder: Any) -> Tags:
    """Return a decoded frame's tags. Missing primaries are inferred from its matrix or curve."""
    unstated = (0, _UNSPECIFIED, _RESERVED)
    primaries = int(decoder.color_primaries)
    curve = int(decoder.color_trc)
    if primaries in unstated:
        is_wide = _matrix(frame) in (BT2020, _CONSTANT_LUMINANCE) or curve in _HDR_CURVES
        primaries = BT2020 if is_wide else BT709
    return Tags(primaries, BT709 if curve in unstated else curve, is_deep=_bits(frame) > 8)


def to_deep_rgb(frame: Any) -> np.ndarray:
    """Return the frame as (H, W, 3) uint16, with all of its bits."""
    if _has_chroma(frame):
        return np.rint(_exact_rgb(frame) * 65535).astype(np.uint16)
    if frame.colorspace > _UNSPECIFIED:
        frame.colorspace = _UNSPECIFIED
    if not frame.format.is_rgb:
        return np.dstack(_samples(convert(frame, format="gray16le"), "<u2") * 3)
    if not frame.format.name.startswith("gbr") or not 8 < _bits(frame) <= 16:
        plane = convert(frame, format="rgb48le").planes[0]
        rows = np.frombuffer(plane, "<u2").reshape(frame.height, -1)
        return rows[:, : 3 * frame.width].reshape(frame.height, frame.width, 3).copy()
    green, blue, red = _samples(frame, ">u2" if frame.format.is_big_endian else "<u2")[:3]
    scale = np.float32(65535 / (2 ** _bits(frame) - 1))
    return np.rint(np.dstack([red, green, blue]) * scale).astype(np.uint16)


def may_have_alpha(frame: Any) -> bool:
    """Return whether the frame's pixel format can hold transparency."""
    return frame.format.has_palette or any(part.is_alpha for part in frame.format.components)


def to_alpha(frame: Any) -> np.ndarray:
    """Return the frame's alpha as (H, W) uint16. Eight bits of it are read."""
    matrix = frame.colorspace
    frame.colorspace = _UNSPECIFIED  # FFmpeg's converter refuses some matrices, though it needs none here.
    alpha = convert(frame, format="rgba").to_ndarray()[..., 3]
    frame.colorspace = matrix
    return alpha * np.uint16(257)


def to_rgb(frame: Any) -> np.ndarray:
    """Return the frame as (H, W, 3) uint8."""
    matrix = _matrix(frame)
    given = _range(frame)
    if matrix in (_YCGCO, _CONSTANT_LUMINANCE):
        return np.rint(_exact_rgb(frame) * 255).astype(np.uint8)
    if _has_chroma(frame):
        frame.colorspace = matrix
        # Before version 17, PyAV heeds the matrix and the range only when asked to change one of them.
        target = {"src_color_range": given, "dst_color_range": _FULL_RANGE}
        return convert(frame, format="rgb24", dst_colorspace=Colorspace.ITU601, **target).to_ndarray()
    if frame.colorspace > _UNSPECIFIED:
        frame.colorspace = _UNSPECIFIED
    return convert(frame, format="rgb24").to_ndarray()


def _exact_rgb(frame: Any) -> np.ndarray:
    """Convert a frame with luma and chroma to (H, W, 3) floats from 0 to 1."""
    matrix = _matrix(frame)
    is_full = _range(frame) == _FULL_RANGE
    frame.colorspace = _UNSPECIFIED  # FFmpeg's converter refuses some matrices, though it needs none here.
    planes = _planes(frame, _range(frame))
    frame.colorspace = matrix
    if matrix == _YCGCO:
        colours = _from_ycgco(planes, is_full)
    elif matrix == _CONSTANT_LUMINANCE:
        colours = _from_constant_luminance(planes, is_full)
    else:
        red_share, blue_share = LUMA_WEIGHTS.get(matrix, LUMA_WEIGHTS[_BT601])
        full_span = 256 - 2 ** (8 - _bits(frame))
        luma = planes[0] / full_span if is_full else (planes[0] - 16) / 219
        cb, cr = ((plane - 128) / (full_span if is_full else 224) for plane in planes[1:])
        red = luma + 2 * (1 - red_share) * cr
        blue = luma + 2 * (1 - blue_share) * cb
        colours = [red, (luma - red_share * red - blue_share * blue) / (1 - red_share - blue_share), blue]
    return np.dstack(colours).clip(0, 1)


def _range(frame: Any) -> int:
    is_always_full = frame.format.name.startswith(("yuvj", "gray", "ya", "mono"))
    return _FULL_RANGE if is_always_full or frame.color_range == _FULL_RANGE else LIMITED_RANGE


def _bits(frame: Any) -> int:
    return int(frame.format.components[0].bits)


def _samples(frame: Any, dtype: str) -> list[np.ndarray]:
    """Return the (H, W) planes of a frame without subsampling."""
    return [np.frombuffer(plane, dtype).reshape(frame.height, -1)[:, : frame.width] for plane in frame.planes]


def _has_chroma(frame: Any) -> bool:
    return len(frame.format.components) >= 3 and not frame.format.is_rgb


def _matrix(frame: Any) -> int:
    """Return the frame's colour matrix. Without a tag, players and editors go by the frame's size."""
    if not _has_chroma(frame):
        return _UNSPECIFIED
    if frame.colorspace not in (_UNSPECIFIED, _RESERVED):
        return int(frame.colorspace)
    short, long = sorted((frame.width, frame.height))
    return BT709 if long >= _HD_LONG_SIDE or short > _SD_SHORT_SIDE else _BT601


def _planes(frame: Any, colour_range: int) -> list[np.ndarray]:
    """Return the luma and the two chromas, each (H, W), in 8-bit units."""
    # An older FFmpeg narrows the range of a yuvj frame on the way to any other layout.
    is_yuvj = frame.format.name.startswith("yuvj")
    layout, dtype, unit = ("yuvj444p", "u1", 1) if is_yuvj else ("yuv444p16le", "<u2", 256)
    frame = convert(frame, format=layout, src_color_range=colour_range, dst_color_range=colour_range)
    return [plane / np.float32(unit) for plane in _samples(frame, dtype)]


def _from_ycgco(planes: list[np.ndarray], full: bool) -> list[np.ndarray]:
    """Convert YCgCo to red, green and blue from 0 to 1. Its chromas share the luma's scale."""
    luma = planes[0]
    green = planes[1] - 128
    orange = planes[2] - 128
    black, span = (0, 255) if full else (16, 219)
    return [(value - black) / span for value in (luma - green + orange, luma + green, luma - green - orange)]


def _from_constant_luminance(planes: list[np.ndarray], full: bool) -> list[np.ndarray]:
    """Convert to red, green and blue from 0 to 1, by table 4 of ITU-R BT.2020."""
    luma = planes[0] / 255 if full else (planes[0] - 16) / 219
    cb, cr = ((plane - 128) / (255 if full else 224) for plane in planes[1:])
    blue = luma + np.where(cb <= 0, 1.9404 * cb, 1.5816 * cb)
    red = luma + np.where(cr <= 0, 1.7184 * cr, 0.9936 * cr)
    light = ((_linear(luma) - 0.2627 * _linear(red) - 0.0593 * _linear(blue)) / 0.6780).clip(0, 1)
    return [red, np.where(light < 0.0181, 4.5 * light, 1.0993 * light**0.45 - 0.0993), blue]


def _linear(value: np.ndarray) -> np.ndarray:
    value = value.clip(0, 1)
    return np.where(value < 4.5 * 0.0181, value / 4.5, ((value + 0.0993) / 1.0993) ** (1 / 0.45))
