"""A video file's sound, carried into an export in step with its frames."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np

from stv_torch.errors import InputWarning
from stv_torch.io.video.files import open_container, video_stream

_RATE = 48_000
_SLACK = _RATE // 25  # Samples by which the sound may be out of step before it is padded or cut.


@contextlib.contextmanager
def sound_copier(path: Path | None, output: Any) -> Iterator[Callable[[Fraction], None]]:
    """Gives `copy(until)`, which adds the sound of the file `path` up to that many seconds, as AAC."""
    with contextlib.ExitStack() as stack:
        source = None
        if path is not None and path.is_file():
            with contextlib.suppress(av.FFmpegError):  # A TIFF stack is a file too.
                source = stack.enter_context(open_container(path))
        if source is None or not source.streams.audio:
            yield lambda _: None
            return
        track = source.streams.audio[0]
        layout = "mono" if track.codec_context and len(track.layout.channels) == 1 else "stereo"
        stream = output.add_stream("aac", _RATE, layout=layout)
        blocks, written = _blocks(source, layout, path), 0
        waiting = np.zeros((1 + (layout == "stereo"), 0), np.float32)

        def copy(until: Fraction) -> None:
            nonlocal written, waiting
            while (missing := round(until * _RATE) - written) > 0:
                if not waiting.size:
                    waiting = next(blocks, np.zeros((len(waiting), _SLACK), np.float32))
                    continue
                block, waiting = np.ascontiguousarray(waiting[:, :missing]), waiting[:, missing:]
                frame = av.AudioFrame.from_ndarray(block, format="fltp", layout=layout)
                frame.sample_rate, frame.time_base, frame.pts = _RATE, Fraction(1, _RATE), written
                written += block.shape[1]
                output.mux(stream.encode(frame))

        yield copy
        output.mux(stream.encode(None))


def _blocks(source: Any, layout: str, path: object) -> Iterator[np.ndarray]:
    """(channels, samples) without gaps, from the time of the first frame on."""
    video, track = video_stream(source, path), source.streams.audio[0]
    start = float((video.start_time or 0) * video.time_base)
    resampler, form, position = None, None, 0
    try:
        for packet in source.demux(track):
            frames = []
            with contextlib.suppress(av.InvalidDataError):
                frames = packet.decode()
            for frame in frames:
                late = 0 if frame.time is None else round((frame.time - start) * _RATE) - position
                late = late if abs(late) > _SLACK or not position else 0
                if (
                    form != (form := (frame.format.name, frame.layout.name, frame.sample_rate))
                    or not resampler
                ):
                    resampler = av.AudioResampler("fltp", layout, _RATE)
                frame.pts = None
                for part in resampler.resample(frame):
                    block = part.to_ndarray()
                    for done in range(0, late, _RATE):
                        yield np.zeros((len(block), min(_RATE, late - done)), np.float32)
                    yield (block := block[:, max(0, -late) :])
                    position, late = position + max(0, late) + block.shape[1], 0
    except (av.FFmpegError, ValueError) as error:
        message = (
            f"{path}: its sound cannot be read after {position / _RATE:.1f} s ({error}); the rest is silent"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
