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
from stv_torch.io.video.frames import Video

_AAC_RATE = 48_000
_SLACK = 0.04  # Seconds by which the sound may be out of step before it is padded or cut.
_LEAD_IN = 1  # Seconds. A decoder needs some sound before the first that it gives rightly.
_SAMPLES = "s32"  # Interleaved, as PyAV handles no more than seven planes.
_USUAL_LAYOUTS = {1: "mono", 2: "stereo"}

Copy = Callable[[Fraction], None]


@contextlib.contextmanager
def sound_copier(video: Video | None, output: Any, *, lossless: bool) -> Iterator[Copy]:
    """Yield `copy(until)`, which adds the video's sound to `output`, up to that many seconds.

    If `lossless`, every track keeps its rate and its channels, as PCM. Else the first becomes AAC in stereo.
    """
    with contextlib.ExitStack() as stack:
        copies = []
        if video is not None and video.path is not None:
            start = video.whole.times[video.first]
            for number in _tracks_of(video.path)[: None if lossless else 1]:
                copier = _track_copier(video.path, number, start, output, lossless)
                copies.append(stack.enter_context(copier))

        def copy(until: Fraction) -> None:
            for one in copies:
                one(until)

        yield copy


def _tracks_of(path: Path) -> list[int]:
    """List the indices of the audio streams that can be decoded, and warn of any others."""
    tracks = {}
    if path.is_file():
        with contextlib.suppress(av.FFmpegError), open_container(path) as source:  # A TIFF is a file too.
            tracks = {track.index: bool(track.codec_context and track.rate) for track in source.streams.audio}
    if not all(tracks.values()):
        message = f"{path}: a track of its sound cannot be decoded, and is left out"
        warnings.warn(message, InputWarning, stacklevel=2)
    return [number for number, is_known in tracks.items() if is_known]


@contextlib.contextmanager
def _track_copier(path: Path, number: int, start: Fraction, output: Any, lossless: bool) -> Iterator[Copy]:
    with open_container(path) as source:
        track = source.streams[number]
        channels = len(track.layout.channels) if lossless else min(2, len(track.layout.channels))
        layout = _USUAL_LAYOUTS.get(channels, track.layout.name)
        rate = track.rate if lossless else _AAC_RATE
        stream = output.add_stream("pcm_s24le" if lossless else "aac", rate, layout=layout)
        blocks = _blocks(source, track, start, layout, rate, path)
        waiting = np.zeros((0, channels), np.int32)
        written = 0

        def copy(until: Fraction) -> None:
            nonlocal written, waiting
            while (missing := round(until * rate) - written) > 0:
                if not waiting.size:
                    waiting = next(blocks, np.zeros((missing, channels), np.int32))
                    continue
                block = waiting[:missing]
                waiting = waiting[missing:]
                frame = av.AudioFrame.from_ndarray(block.reshape(1, -1), format=_SAMPLES, layout=layout)
                frame.sample_rate = rate
                frame.time_base = Fraction(1, rate)
                frame.pts = written
                written += len(block)
                output.mux(stream.encode(frame))

        yield copy
        output.mux(stream.encode(None))


def _blocks(
    source: Any, track: Any, start: Fraction, layout: str, rate: int, path: Path
) -> Iterator[np.ndarray]:
    """Yield (samples, channels) blocks without gaps, from `start` seconds after the video's first frame."""
    video = video_stream(source, path)
    origin = float((video.start_time or 0) * video.time_base + start)
    resamplers: dict[tuple[str, str, int], Any] = {}
    position = None  # of the next sample, counted from the origin
    given = 0
    try:
        if start > _LEAD_IN:
            source.seek(int((origin - _LEAD_IN) / video.time_base), stream=video)
        for frame in _frames(source, track):
            stated = None if frame.time is None else round((frame.time - origin) * rate)
            if position is None or (stated is not None and abs(stated - position) > _SLACK * rate):
                position = -round(start * rate) if stated is None else stated
            form = frame.format.name, frame.layout.name, frame.sample_rate
            if form not in resamplers:
                resamplers = {form: av.AudioResampler(_SAMPLES, layout, rate)}
            frame.pts = None
            for part in resamplers[form].resample(frame):
                block = part.to_ndarray().reshape(part.samples, -1)
                for done in range(given, position, rate):
                    yield np.zeros((min(rate, position - done), block.shape[1]), np.int32)
                yield block[max(0, given - position) :]
                position += len(block)
                given = max(given, position)
    except (av.FFmpegError, ValueError) as error:
        message = f"{path}: its sound cannot be read after {given / rate:.1f} s ({error}); the rest is silent"
        warnings.warn(message, InputWarning, stacklevel=2)


def _frames(source: Any, track: Any) -> Iterator[Any]:
    for packet in source.demux(track):
        frames = []
        with contextlib.suppress(av.InvalidDataError):
            frames = packet.decode()
        yield from frames
