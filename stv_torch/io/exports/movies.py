"""Exports as video: the overlay, and each object's matte and ProRes clip."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from stv_torch.core.opencv import cv2
from stv_torch.io.exports.destination import Destination
from stv_torch.io.exports.job import Format, FrameData, Job, Write
from stv_torch.io.palette import tinted


@contextlib.contextmanager
def _overlay(job: Job, destination: Destination) -> Iterator[Write]:
    from stv_torch.io.exports.video_writer import video_writer  # PyAV loads all of FFmpeg.

    with video_writer(destination.path("overlay.mp4"), job.video, "overlay") as add:
        yield lambda frame: add(frame.number, tinted(job.video.read(frame.number), frame.ids, job.palette))


def _for_each_object(kind: str, suffix: str, pixels: Callable[[Job, int, np.ndarray], np.ndarray]) -> Format:
    def files(job: Job) -> list[str]:
        return [f"{kind}/{key}.{suffix}" for key in job.ids]

    @contextlib.contextmanager
    def writer(job: Job, destination: Destination) -> Iterator[Write]:
        from stv_torch.io.exports.video_writer import video_writer

        def write(frame: FrameData) -> None:
            for add, alpha in zip(clips, frame.alphas(), strict=True):
                add(frame.number, pixels(job, frame.number, alpha))

        with contextlib.ExitStack() as stack:
            clips = [
                stack.enter_context(video_writer(destination.path(name), job.video, kind, job.name_of(key)))
                for key, name in zip(job.ids, files(job), strict=True)
            ]
            yield write

    return Format(files, (f"{kind}/*.{suffix}",), writer)


OVERLAY = Format(lambda _: ["overlay.mp4"], (), _overlay)
MATTE = _for_each_object("matte", "mp4", lambda _, __, alpha: cv2.cvtColor(alpha, cv2.COLOR_GRAY2RGB))
PRORES = _for_each_object(
    "prores", "mov", lambda job, index, alpha: np.dstack([job.video.read(index), alpha])
)
