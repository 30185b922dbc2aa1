"""Exports as one PNG for each frame. Each lists its objects, so that it can be given back as a mask."""

import contextlib
import json
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from PIL import Image

from stv_torch.io.exports.destination import Destination
from stv_torch.io.exports.job import Format, FrameData, Job, Write
from stv_torch.io.images import OBJECTS_FIELD


def _field(job: Job, ids: Sequence[int], *, alone: bool) -> dict[str, str]:
    return {
        OBJECTS_FIELD: json.dumps({"alone": alone, "names": {key: job.labels.get(key, "") for key in ids}})
    }


@contextlib.contextmanager
def _indexed(job: Job, destination: Destination) -> Iterator[Write]:
    field = _field(job, job.ids, alone=False)

    def write(frame: FrameData) -> None:
        image = Image.fromarray(frame.ids.astype(np.uint8))
        image.putpalette(job.palette.tobytes())
        destination.write_png(f"{job.video.names[frame.number]}.png", image, field, job.video.pixel_aspect)

    yield write


def _for_each_object(kind: str, pixels: Callable[[Job, FrameData, int], np.ndarray]) -> Format:
    @contextlib.contextmanager
    def writer(job: Job, destination: Destination) -> Iterator[Write]:
        def write(frame: FrameData) -> None:
            for place, key in enumerate(job.ids):
                name, image = (
                    f"{kind}/{key}/{job.video.names[frame.number]}.png",
                    Image.fromarray(pixels(job, frame, place)),
                )
                destination.write_png(name, image, _field(job, [key], alone=True), job.video.pixel_aspect)

        yield write

    return Format(
        lambda job: [f"{kind}/{key}/{stem}.png" for key in job.ids for stem in job.video.names],
        (f"{kind}/*/*.png",),
        writer,
    )


def _cutout(job: Job, frame: FrameData, place: int) -> np.ndarray:
    alpha = frame.alphas()[place]
    return np.dstack([job.video.read(frame.number) * (alpha[..., None] > 0), alpha])


INDEXED = Format(lambda job: [f"{stem}.png" for stem in job.video.names], ("*.png",), _indexed)
BINARY = _for_each_object("binary", lambda job, frame, place: (frame.ids == job.ids[place]) * np.uint8(255))
ALPHA = _for_each_object("alpha", lambda _, frame, place: frame.alphas()[place])
CUTOUT = _for_each_object("cutout", _cutout)
