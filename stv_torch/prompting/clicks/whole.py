"""Where the object under a first click ends, roughly. The box around that is then solved as any box."""

import math

import numpy as np
from torch import Tensor

from stv_torch.core.grids import size_of
from stv_torch.objects.bitmaps import Bitmap
from stv_torch.prompting.clicks.click import Click
from stv_torch.prompting.cues.motion import MotionCues
from stv_torch.prompting.cues.tokens import Tokens
from stv_torch.prompting.cues.windows import Window
from stv_torch.prompting.graphs.building import build_graph
from stv_torch.prompting.graphs.cuts import pieces
from stv_torch.prompting.graphs.graph import Graph

_SUPERPIXELS = 1500
_ROUNDS = 2  # The second compares with all that the first has found. More would spread into the background.
_LEAST_LIKENESS = 0.6  # A cosine between meanings, plus what moving alike adds.
_MOVING_ALIKE = 0.6
_SLOW_DRIFT = 1.0  # Squared, in the cue's unit. An object that drifts less is judged more by its meaning.
_MARGIN = 0.03  # Of the box's mean side.


def frame_graph(frame: Tensor, motion: MotionCues, tokens: Tokens | None) -> Graph:
    """The graph of a whole (3, H, W) frame."""
    size = size_of(frame)
    return build_graph(frame, motion, tokens, Window.whole(size), np.zeros(size, np.uint8), _SUPERPIXELS)


def clicked_object_box(graph: Graph, click: Click, others: np.ndarray) -> Window:
    """The box of what is connected to a click, and means the same or moves with it.

    `graph` is from `frame_graph`. `others` is (H, W): not 0 on other objects, which are left out.
    """
    meaning = graph.cues.meaning - graph.cues.meaning.mean(0)  # What the whole frame shares says nothing.
    meaning /= np.linalg.norm(meaning, axis=1, keepdims=True) + 1e-3
    drift = graph.cues.drift - np.median(graph.cues.drift, 0)
    is_free = graph.values_of(others) == 0
    seed = graph.nodes_at(click.point)
    found = np.arange(len(meaning)) == seed
    for _ in range(_ROUNDS):
        direction = graph.areas[found] @ meaning[found]
        likeness = meaning @ direction / (np.linalg.norm(direction) + 1e-6)
        likeness += _MOVING_ALIKE * _moving_alike(drift, drift[found].mean(0))
        is_alike = (likeness > _LEAST_LIKENESS) & is_free
        is_alike[seed] = True
        piece = pieces(graph, is_alike)
        found = piece == piece[seed]
    mask = graph.paint(found) > 0.5
    mask[click.pixel] = True
    extent = Bitmap.of(mask)
    box = Window(extent.left, extent.top, extent.right, extent.bottom)
    return box.grown(round(_MARGIN * math.sqrt(box.area)), others.shape)


def _moving_alike(drifts: np.ndarray, own: np.ndarray) -> np.ndarray:
    """(R,) from -0.5 for what stands still to 0.5 for what drifts as the object does; 0 if that is still."""
    speed = own @ own
    return (drifts @ own / (speed + _SLOW_DRIFT)).clip(0, 1) - 0.5 * speed / (speed + _SLOW_DRIFT)
