"""MP4 files that browsers play."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.video.reformatter import Colorspace

from stv_torch.core.grids import Size
from stv_torch.io.atomic import atomic_file
from stv_torch.io.video.colours import LIMITED_RANGE, convert

_TICK = Fraction(1, 90_000)
_BT709 = 1


@contextlib.contextmanager
def video_writer(
    path: Path, size: Size, times: Sequence[Fraction]
) -> Iterator[Callable[[int, np.ndarray], None]]:
    """Gives `write(index, pixels)` for (H, W, 3) frames in order. `times` ends with the video's end."""
    stamps = [round(time / _TICK) for time in times]
    durations = {start: end - start for start, end in pairwise(stamps)}
    # The 4:2:0 H.264 that browsers play has even sides. VP9 has no such rule.
    codec, options = "libx264", {"crf": "20", "preset": "veryfast", "bf": "0"}
    if size[0] % 2 or size[1] % 2:
        codec, options = "libvpx-vp9", {"crf": "28", "b": "0", "deadline": "realtime", "cpu-used": "6"}
    # FFmpeg opens the file by name a second time, to move the index to the front.
    with (
        atomic_file(path) as file,
        av.open(f"file:{file.name}", "w", "mp4", options={"movflags": "faststart"}) as container,
    ):
        rate = (len(durations) / (times[-1] - times[0])).limit_denominator(1001)
        stream: Any = container.add_stream(codec, rate, options=options)
        stream.height, stream.width, stream.pix_fmt, stream.time_base = *size, "yuv420p", _TICK
        context = stream.codec_context
        context.time_base, context.color_range = _TICK, LIMITED_RANGE
        context.colorspace = context.color_primaries = context.color_trc = _BT709

        def encode(frame: av.VideoFrame | None) -> None:
            for packet in stream.encode(frame):
                packet.duration = durations.get(packet.pts, 0)
                container.mux(packet)

        def write(index: int, pixels: np.ndarray) -> None:
            frame = av.VideoFrame.from_ndarray(pixels, format="rgb24")
            frame = convert(
                frame, format="yuv420p", dst_colorspace=Colorspace.ITU709, dst_color_range=LIMITED_RANGE
            )
            frame.pts, frame.time_base = stamps[index], _TICK
            encode(frame)

        yield write
        encode(None)
