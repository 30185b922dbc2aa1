"""Exports that hide objects in a video, or all but the objects: blur, pixelate and fill."""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from stv_torch.core.opencv import cv2
from stv_torch.io.exports.destination import Destination
from stv_torch.io.exports.job import Format, Frame, Job, Write

_MARGIN = 0.02  # How far beyond a mask is hidden too, as a share of the frame's shorter side.
_LEAST_MARGIN = 3  # In pixels.
_INVERTED_MARGIN = 1 / 3  # The share of it that is left when it eats into the objects that are to be seen.
_CELLS_ACROSS_OBJECT = 6  # An object is reduced to about this many cells across, too few to show a face.
_CELLS_ACROSS_FRAME = 16  # The same for the frame's shorter side, when all but the objects is hidden.
_LEAST_CELL = 8  # In pixels.
_CELL_SLACK = 1.25  # Cells are made this much larger than needed, so that their size need not change often.
_BLUR_CELLS = 0.75  # The standard deviation of the blur.
_SAMPLES_IN_CELL = 4  # The blur is computed on a copy with this many pixels across a cell.

Cover = Callable[[np.ndarray, int], np.ndarray]  # From (H, W, 3) pixels and a cell's side to what hides them.


def _shrunk(pixels: np.ndarray, factor: float) -> np.ndarray:
    height, width = pixels.shape[:2]
    size = max(1, round(width / factor)), max(1, round(height / factor))
    return cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)


def _blurred(pixels: np.ndarray, cell: int) -> np.ndarray:
    small = cv2.GaussianBlur(_shrunk(pixels, cell / _SAMPLES_IN_CELL), (0, 0), _BLUR_CELLS * _SAMPLES_IN_CELL)
    return cv2.resize(small, pixels.shape[1::-1], interpolation=cv2.INTER_LINEAR)


def _pixelated(pixels: np.ndarray, cell: int) -> np.ndarray:
    return cv2.resize(_shrunk(pixels, cell), pixels.shape[1::-1], interpolation=cv2.INTER_NEAREST)


def _black(pixels: np.ndarray, cell: int) -> np.ndarray:
    return np.zeros_like(pixels)


def _next_cell(cell: int, job: Job, ids: np.ndarray) -> int:
    """Return the side of a cell that hides the largest object. It stays `cell` for as long as that suits."""
    if job.invert:
        needed = min(ids.shape) / _CELLS_ACROSS_FRAME
    else:
        largest = np.unique(ids[ids > 0], return_counts=True)[1].max(initial=0)
        needed = math.sqrt(largest) / _CELLS_ACROSS_OBJECT
    return cell if needed <= cell <= 2 * needed else max(_LEAST_CELL, math.ceil(_CELL_SLACK * needed))


def _covered(job: Job, pixels: np.ndarray, hidden: np.ndarray, cover: np.ndarray) -> np.ndarray:
    """Lay `cover` over the (H, W) `hidden` pixels and a margin around them. Feathering only adds to that."""
    margin = max(_LEAST_MARGIN, _MARGIN * min(hidden.shape)) * (_INVERTED_MARGIN if job.invert else 1)
    margin = max(0, margin + job.grow)
    distance = cv2.distanceTransform((~hidden).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_5)
    opacity = 1 - (distance - margin) / (job.feather + 1)
    result = cv2.copyTo(cover, (opacity >= 1).view(np.uint8), pixels.copy())
    fading = np.nonzero((opacity > 0) & (opacity < 1))
    share = opacity[fading][:, None]
    result[fading] = np.rint(share * cover[fading] + (1 - share) * pixels[fading])
    return result


def _hiding_format(name: str, cover: Cover) -> Format:
    @contextlib.contextmanager
    def writer(job: Job, destination: Destination) -> Iterator[Write]:
        from stv_torch.io.exports.video_writer import video_writer  # PyAV loads all of FFmpeg.

        cell = 0

        def write(frame: Frame) -> None:
            nonlocal cell
            pixels = frame.playback_pixels
            hidden = frame.ids == 0 if job.invert else frame.ids > 0
            if hidden.any():
                cell = _next_cell(cell, job, frame.ids)
                pixels = _covered(job, pixels, hidden, cover(pixels, cell))
            add(frame.index, pixels)

        with video_writer(destination.path(name), job.video, "overlay") as add:
            yield write

    return Format(lambda _: [name], (), writer)


BLUR = _hiding_format("blur.mp4", _blurred)
PIXELATE = _hiding_format("pixelate.mp4", _pixelated)
FILL = _hiding_format("fill.mp4", _black)
