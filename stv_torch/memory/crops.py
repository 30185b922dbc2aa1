"""The part of a frame that is cut into tokens."""

import math

import numpy as np

from stv_torch.core.grids import Size
from stv_torch.core.patches import Estimate, Patch

_PADDING = 0.25  # Of the mean side of the objects' box,
_LEAST_PADDING = 0.06  # but at least this share of the square root of the frame's area.
_LEAST_CELL = 6  # Pixels across a token. Enlarging further shows the network nothing new.
_GRID_STEP = 4  # Tokens. The network is set up anew for each size, so grids come in few.


def box_of(estimate: Estimate) -> np.ndarray | None:
    """(4,) the box around all objects; None if there is none."""
    return box_around(estimate.masks.max(0), estimate.patch)


def box_around(mask: np.ndarray, grid: Patch) -> np.ndarray | None:
    """(4,) the left, top, right and bottom of a grid's (h, w) mask in pixels of the frame, unless empty."""
    rows = np.flatnonzero(mask.any(1))
    columns = np.flatnonzero(mask.any(0))
    if not len(rows):
        return None
    part = grid.part(slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1))
    return np.array(part.edges)


def extrapolated(boxes: list[np.ndarray | None], frames: int) -> np.ndarray | None:
    """(4,) where the last of successive frames' boxes is after more `frames`, at half to full speed."""
    first, last = boxes[0], boxes[-1]
    if first is None or last is None or len(boxes) < 2:
        return last
    shift = (last - first).reshape(2, 2).mean(0) * frames / (len(boxes) - 1)
    return last + np.concatenate([np.minimum(shift, shift / 2), np.maximum(shift, shift / 2)])


def token_grid(box: np.ndarray | None, frame: Size, tokens: int) -> Patch:
    """About `tokens` cells over a box and some background around it; without a box, over the whole frame."""
    limits = np.array(frame[::-1])
    start = np.zeros(2)
    stop = limits
    if box is not None:
        padding = max(_PADDING * (box[2:] - box[:2]).mean(), _LEAST_PADDING * math.sqrt(limits.prod()))
        start = (box[:2] - padding).clip(0, limits - 2 * padding).clip(0).round()
        stop = (box[2:] + padding).clip(start + 2 * padding).clip(None, limits).round()
    width, height = (stop - start).clip(1).tolist()
    cell = max(_LEAST_CELL, math.sqrt(width * height / tokens))
    rows, columns = (_GRID_STEP * max(1, round(side / cell / _GRID_STEP)) for side in (height, width))
    return Patch.covering((height, width), (rows, columns), *start.tolist())
