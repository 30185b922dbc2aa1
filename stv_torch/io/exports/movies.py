"""Exports as video: the overlay, the mattes, and each object's ProRes clip.

The writer is imported when it is needed, since PyAV loads all of FFmpeg.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from stv_torch.io.exports.destination import Destination
from stv_torch.io.exports.job import Format, Frame, Job, Write
from stv_torch.io.palette import tinted
from stv_torch.io.video.tags import HLG, PQ

# The signal at which HDR shows the white of graphics, by ITU-R BT.2408. A full PQ signal would dazzle.
_GRAPHICS_WHITE = {PQ: 0.58, HLG: 0.75}
_ALL_OBJECTS = "matte.mp4"


@contextlib.contextmanager
def _overlay(job: Job, destination: Destination) -> Iterator[Write]:
    from stv_torch.io.exports.video_writer import video_writer

    tags = job.video.tags

    def write(frame: Frame) -> None:
        pixels = frame.pixels if tags.is_hdr else job.video.read(frame.index)
        white = np.iinfo(pixels.dtype).max * _GRAPHICS_WHITE.get(tags.curve, 1)
        add(frame.index, tinted(pixels, frame.ids, job.palette, white))

    with video_writer(destination.path("overlay.mp4"), job.video, "overlay") as add:
        yield write


def _matte_files(job: Job) -> dict[int | None, str]:
    return {None: _ALL_OBJECTS, **{key: f"matte/{key}.mp4" for key in job.ids}}


@contextlib.contextmanager
def _mattes(job: Job, destination: Destination) -> Iterator[Write]:
    from stv_torch.io.exports.video_writer import video_writer

    def write(frame: Frame) -> None:
        for key, add in clips.items():
            add(frame.index, frame.alpha(key, np.dtype(np.uint8)))

    with contextlib.ExitStack() as stack:
        clips = {}
        for key, name in _matte_files(job).items():
            title = "all objects" if key is None else job.name_of(key)
            clips[key] = stack.enter_context(video_writer(destination.path(name), job.video, "matte", title))
        yield write


def _prores_files(job: Job) -> dict[int, str]:
    return {key: f"prores/{key}.mov" for key in job.ids}


@contextlib.contextmanager
def _prores(job: Job, destination: Destination) -> Iterator[Write]:
    from stv_torch.io.exports.video_writer import video_writer

    def write(frame: Frame) -> None:
        for key, add in clips.items():
            add(frame.index, frame.cut_out(key, frame.deep_pixels))

    with contextlib.ExitStack() as stack:
        clips = {
            key: stack.enter_context(
                video_writer(destination.path(name), job.video, "prores", job.name_of(key))
            )
            for key, name in _prores_files(job).items()
        }
        yield write


OVERLAY = Format(lambda _: ["overlay.mp4"], (), _overlay)
MATTE = Format(lambda job: list(_matte_files(job).values()), ("matte/*.mp4",), _mattes)
PRORES = Format(lambda job: list(_prores_files(job).values()), ("prores/*.mov",), _prores)
