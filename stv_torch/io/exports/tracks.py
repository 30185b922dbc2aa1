"""The export of each object's position and size on each frame, as a CSV table."""

import contextlib
import csv
import io
from collections.abc import Iterable, Iterator

import numpy as np

from stv_torch.core.opencv import cv2
from stv_torch.io.atomic import atomic_file
from stv_torch.io.exports.destination import Destination
from stv_torch.io.exports.job import Format, Frame, Job, Write

_FILE = "tracks.csv"
_COLUMNS = ("frame", "time", "id", "name", "x", "y", "area", "left", "top", "width", "height", "confidence")
_FORMULA_STARTS = ("=", "+", "-", "@")


def as_text(cell: str) -> str:
    """Put an apostrophe before a CSV cell that a spreadsheet would take for a formula."""
    is_formula = cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if is_formula else cell


def _measures(mask: np.ndarray) -> list[float | None]:
    """Return the centre, area and box of an (H, W) bool mask. An empty mask has only an area."""
    left, top, width, height = cv2.boundingRect(mask.view(np.uint8))
    if not width:
        return [None, None, 0, None, None, None, None]
    moments = cv2.moments(mask[top : top + height, left : left + width].astype(np.uint8))
    area = moments["m00"]
    x = left + moments["m10"] / area
    y = top + moments["m01"] / area
    return [round(x, 2), round(y, 2), round(area), left, top, width, height]


def _line(cells: Iterable[object]) -> bytes:
    csv.writer(text := io.StringIO()).writerow(cells)
    return text.getvalue().encode(errors="backslashreplace")


@contextlib.contextmanager
def _tracks(job: Job, destination: Destination) -> Iterator[Write]:
    def write(frame: Frame) -> None:
        time = round(float(job.video.whole.times[frame.number]), 6)
        for key, score in zip(job.ids, frame.confidence, strict=True):
            name = as_text(job.name_of(key))
            file.write(_line([frame.number, time, key, name, *_measures(frame.ids == key), round(score, 4)]))

    with atomic_file(destination.path(_FILE)) as file:
        file.write(_line(_COLUMNS))
        yield write


TRACKS = Format(lambda _: [_FILE], (), _tracks)
