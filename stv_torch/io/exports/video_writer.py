"""Video files with the timing, the shape and the colours of their source."""

import contextlib
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

from stv_torch.io.atomic import atomic_file
from stv_torch.io.exports.sound import sound_copier
from stv_torch.io.exports.yuv import to_yuv
from stv_torch.io.video.colours import LIMITED_RANGE
from stv_torch.io.video.frames import Video
from stv_torch.io.video.tags import BT709, BT2020, Tags

_TICKS = 90_000  # A second has as many, unless another number gives every time exactly.
_MOST_TICKS_IN_FRAME = 2**31  # MP4 and QuickTime keep a frame's length in 32 bits.
_BT601_PRIMARIES = (5, 6)  # PAL's and NTSC's.
_BT601_MATRIX = 6
_PRORES_COLOURS = slice(22, 25)  # The bytes of a frame's header that state its primaries, curve and matrix.


class _Encoding(NamedTuple):
    container: str
    codec: str
    layout: str  # of the pixels
    options: dict[str, str]


def _encoding(kind: str, size: tuple[int, int], tags: Tags) -> _Encoding:
    if kind == "prores":
        codec = "prores_ks" if size[1] % 2 else "prores_aw"  # The second is quicker, but for even widths.
        return _Encoding("mov", codec, "yuva444p10le", {"profile": "4", "vendor": "apl0"})
    # Browsers play 8 bits, but HDR would show bands in so few.
    is_deep = tags.is_deep and tags.is_hdr
    # The 4:2:0 H.264 that browsers play has even sides. VP9 has no such rule.
    if size[0] % 2 or size[1] % 2:
        codec = "libvpx-vp9"
        quality = {"crf": "10", "lag-in-frames": "0"} if kind == "matte" else {"crf": "28"}
        options = {**quality, "b": "0", "deadline": "realtime", "cpu-used": "6"}
    else:
        codec = "libx264"
        # Each object has a matte, so those encoders hold no frames back.
        quality = {"crf": "10", "tune": "zerolatency"} if kind == "matte" else {"crf": "20"}
        options = {**quality, "preset": "veryfast", "bf": "0"}
    layouts = [layout.name for layout in av.Codec(codec, "w").video_formats or ()]
    return _Encoding(
        "mp4", codec, "yuv420p10le" if is_deep and "yuv420p10le" in layouts else "yuv420p", options
    )


def _matrix_for(primaries: int) -> int:
    """Return the YUV matrix that players expect with these primaries."""
    if primaries in _BT601_PRIMARIES:
        return _BT601_MATRIX
    return BT2020 if primaries == BT2020 else BT709


def _frame_times(video: Video) -> list[Fraction]:
    """Return the source's times, evenly spaced if it only rounded them, as Matroska does to milliseconds."""
    even = [index / video.rate for index in range(len(video) + 1)]
    is_steady = all(
        abs(time - exact) <= Fraction(1, 500) for time, exact in zip(video.times, even, strict=True)
    )
    return even if is_steady else video.times


def _tick(times: list[Fraction]) -> Fraction:
    """Choose the unit of a file's times, so that they are exact and frames of one length stay so."""
    exact = math.lcm(*{time.denominator for time in times})
    lengths = {end - start for start, end in pairwise(times)}
    usual_fits = _TICKS % exact == 0 and max(lengths) * _TICKS < _MOST_TICKS_IN_FRAME
    return Fraction(1, exact if not usual_fits and (exact < _TICKS or len(lengths) == 1) else _TICKS)


@contextlib.contextmanager
def video_writer(
    path: Path, video: Video, kind: str, title: str = ""
) -> Iterator[Callable[[int, np.ndarray], None]]:
    """Open a video file, and yield `write(index, pixels)`, which takes frames in order as `to_yuv` does.

    `kind` is overlay (any video for watching), matte or prores.
    A matte is no picture: it has no sound, and BT.709's tags.
    """
    tags = Tags(timecode=video.tags.timecode) if kind == "matte" else video.tags
    matrix = _matrix_for(tags.primaries)
    times = _frame_times(video)
    tick = _tick(times)
    stamps = [round(time / tick) for time in times]
    durations = {start: end - start for start, end in pairwise(stamps)}
    encoding = _encoding(kind, video.size, tags)
    # To move the index to the front, for browsers, FFmpeg opens the file by name a second time.
    muxing = {"movflags": "faststart"} if encoding.container == "mp4" else {}
    with (
        atomic_file(path) as file,
        av.open(f"file:{file.name}", "w", encoding.container, options=muxing) as container,
        contextlib.ExitStack() as stack,
    ):
        if title:
            container.metadata["title"] = title.encode(errors="replace").decode()
        rate = tags.timecode.rate if tags.timecode else video.rate
        stream: Any = container.add_stream(encoding.codec, rate, options=encoding.options)
        stream.height, stream.width = video.size
        stream.pix_fmt = encoding.layout
        stream.time_base = tick
        if tags.timecode:
            stream.metadata["timecode"] = str(tags.timecode)
        context = stream.codec_context
        context.time_base = tick
        context.color_primaries = tags.primaries
        context.color_trc = tags.curve
        context.colorspace = matrix
        context.color_range = LIMITED_RANGE
        context.sample_aspect_ratio = video.pixel_aspect
        copy_sound = stack.enter_context(
            sound_copier(None if kind == "matte" else video, container, lossless=kind == "prores")
        )

        def encode(frame: av.VideoFrame | None) -> None:
            for packet in stream.encode(frame):
                packet.duration = durations.get(packet.pts, 0)
                if kind == "prores":  # Decoders go by this header, which older PyAV cannot have filled in.
                    content = bytearray(packet)
                    content[_PRORES_COLOURS] = tags.primaries, tags.curve, matrix
                    packet.update(bytes(content))
                container.mux(packet)

        def write(index: int, pixels: np.ndarray) -> None:
            frame = to_yuv(pixels, encoding.layout, matrix)
            frame.colorspace = matrix
            frame.color_range = LIMITED_RANGE
            frame.pts = stamps[index]
            frame.time_base = tick
            encode(frame)
            copy_sound(times[index + 1])

        yield write
        encode(None)
