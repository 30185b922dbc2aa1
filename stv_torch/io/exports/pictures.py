"""Exports as one PNG for each frame. Each lists its objects, so that it can be given back as a mask."""

import contextlib
import json
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from PIL import Image

from stv_torch.io.exports.destination import Destination
from stv_torch.io.exports.job import Format, Frame, Job, Write
from stv_torch.io.images import OBJECTS_FIELD


def _field(job: Job, ids: Sequence[int], *, alone: bool) -> dict[str, str]:
    return {
        OBJECTS_FIELD: json.dumps({"alone": alone, "names": {key: job.labels.get(key, "") for key in ids}})
    }


@contextlib.contextmanager
def _indexed(job: Job, destination: Destination) -> Iterator[Write]:
    field = _field(job, job.ids, alone=False)

    def write(frame: Frame) -> None:
        image = Image.fromarray(frame.ids.astype(np.uint8))
        image.putpalette(job.palette.tobytes())
        destination.write_png(f"{frame.stem}.png", image, field, job.video.pixel_aspect)

    yield write


def _for_each_object(kind: str, pixels_of: Callable[[Frame, int], np.ndarray]) -> Format:
    @contextlib.contextmanager
    def writer(job: Job, destination: Destination) -> Iterator[Write]:
        def write(frame: Frame) -> None:
            for key in job.ids:
                pixels = pixels_of(frame, key)
                tags = job.video.tags if pixels.ndim == 3 else None
                field = _field(job, [key], alone=True)
                name = f"{kind}/{key}/{frame.stem}.png"
                destination.write_png(name, pixels, field, job.video.pixel_aspect, tags)

        yield write

    return Format(
        lambda job: [f"{kind}/{key}/{stem}.png" for key in job.ids for stem in job.video.names],
        (f"{kind}/*/*.png",),
        writer,
    )


def _cutout(frame: Frame, key: int) -> np.ndarray:
    pixels = frame.cut_out(key, frame.pixels)
    return pixels * (pixels[..., 3:] > 0)


INDEXED = Format(lambda job: [f"{stem}.png" for stem in job.video.names], ("*.png",), _indexed)
BINARY = _for_each_object("binary", lambda frame, key: (frame.ids == key) * np.uint8(255))
ALPHA = _for_each_object("alpha", lambda frame, key: frame.probabilities[key])
CUTOUT = _for_each_object("cutout", _cutout)
