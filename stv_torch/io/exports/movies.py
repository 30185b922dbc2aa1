"""Exports of one video for each object: its matte, or its ProRes clip."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from stv_torch.io.exports.destination import Destination
from stv_torch.io.exports.job import Format, Frame, Job, Write

_ALL_OBJECTS = "matte.mp4"


def _matte_pixels(frame: Frame, key: int | None) -> np.ndarray:
    return frame.alpha(key, np.dtype(np.uint8))


def _prores_pixels(frame: Frame, key: int) -> np.ndarray:
    return frame.cut_out(key, frame.deep_pixels)


def _for_each_object(kind: str, suffix: str, pixels_of: Callable[[Frame, int], np.ndarray]) -> Format:
    def files(job: Job) -> list[str]:
        return [f"{kind}/{key}{suffix}" for key in job.ids]

    @contextlib.contextmanager
    def writer(job: Job, destination: Destination) -> Iterator[Write]:
        from stv_torch.io.exports.video_writer import video_writer  # PyAV loads all of FFmpeg.

        def write(frame: Frame) -> None:
            for key, add in clips.items():
                add(frame.index, pixels_of(frame, key))

        with contextlib.ExitStack() as stack:
            clips = {}
            for key, name in zip(job.ids, files(job), strict=True):
                clip = video_writer(destination.path(name), job.video, kind, job.name_of(key))
                clips[key] = stack.enter_context(clip)
            yield write

    return Format(files, (f"{kind}/*{suffix}",), writer, has_encoder_per_object=True)


@contextlib.contextmanager
def _joint_matte(job: Job, destination: Destination) -> Iterator[Write]:
    from stv_torch.io.exports.video_writer import video_writer

    with video_writer(destination.path(_ALL_OBJECTS), job.video, "matte", "all objects") as add:
        yield lambda frame: add(frame.index, _matte_pixels(frame, None))


JOINT_MATTE = Format(lambda _: [_ALL_OBJECTS], (), _joint_matte)
MATTES = _for_each_object("matte", ".mp4", _matte_pixels)
PRORES = _for_each_object("prores", ".mov", _prores_pixels)
