"""Video files with the timing and the shape of their source."""

import contextlib
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.video.reformatter import Colorspace

from stv_torch.io.atomic import atomic_file
from stv_torch.io.exports.sound import sound_copier
from stv_torch.io.video.colours import LIMITED_RANGE, convert
from stv_torch.io.video.frames import Video

_TICKS = 90_000  # A second has as many, unless another number gives every time exactly.
_BT709 = 1


def _encoding(kind: str, size: tuple[int, int]) -> tuple[str, str, str, dict[str, str]]:
    """The container, the codec, the layout of pixels and the codec's options."""
    if kind == "prores":
        codec = "prores_ks" if size[1] % 2 else "prores_aw"  # The second is quicker, but for even widths.
        return "mov", codec, "yuva444p10le", {"profile": "4", "vendor": "apl0"}
    # The 4:2:0 H.264 that browsers play has even sides. VP9 has no such rule.
    if size[0] % 2 or size[1] % 2:
        quality = {"crf": "10", "lag-in-frames": "0"} if kind == "matte" else {"crf": "28"}
        return "mp4", "libvpx-vp9", "yuv420p", {**quality, "b": "0", "deadline": "realtime", "cpu-used": "6"}
    # Each object has a matte, so those encoders hold no frames back.
    quality = {"crf": "10", "tune": "zerolatency"} if kind == "matte" else {"crf": "20"}
    return "mp4", "libx264", "yuv420p", {**quality, "preset": "veryfast", "bf": "0"}


@contextlib.contextmanager
def video_writer(
    path: Path, video: Video, kind: str, title: str = ""
) -> Iterator[Callable[[int, np.ndarray], None]]:
    """Gives `write(index, pixels)` for (H, W, 3 | 4) frames in order. `kind` is overlay, matte or prores."""
    times = video.times
    exact = math.lcm(*{time.denominator for time in times})
    tick = Fraction(1, exact if _TICKS % exact and exact < _TICKS else _TICKS)
    stamps = [round(time / tick) for time in times]
    durations = {start: end - start for start, end in pairwise(stamps)}
    form, codec, layout, options = _encoding(kind, video.size)
    # To move the index to the front, for browsers, FFmpeg opens the file by name a second time.
    muxing = {"movflags": "faststart"} if form == "mp4" else {}
    with (
        atomic_file(path) as file,
        av.open(f"file:{file.name}", "w", form, options=muxing) as container,
        contextlib.ExitStack() as stack,
    ):
        if title:
            container.metadata["title"] = title.encode(errors="replace").decode()
        rate = (len(durations) / (times[-1] - times[0])).limit_denominator(1001)
        stream: Any = container.add_stream(codec, rate, options=options)
        stream.height, stream.width, stream.pix_fmt, stream.time_base = *video.size, layout, tick
        context = stream.codec_context
        context.time_base, context.color_range = tick, LIMITED_RANGE
        context.colorspace = context.color_primaries = context.color_trc = _BT709
        context.sample_aspect_ratio = video.pixel_aspect
        copy_sound = stack.enter_context(sound_copier(video.path if kind == "overlay" else None, container))

        def encode(frame: av.VideoFrame | None) -> None:
            for packet in stream.encode(frame):
                packet.duration = durations.get(packet.pts, 0)
                container.mux(packet)

        def write(index: int, pixels: np.ndarray) -> None:
            frame = av.VideoFrame.from_ndarray(pixels, format="rgba" if pixels.shape[2] == 4 else "rgb24")
            frame = convert(
                frame, format=layout, dst_colorspace=Colorspace.ITU709, dst_color_range=LIMITED_RANGE
            )
            frame.pts, frame.time_base = stamps[index], tick
            encode(frame)
            copy_sound(times[index + 1])

        yield write
        encode(None)
