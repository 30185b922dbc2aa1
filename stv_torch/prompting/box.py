"""The object in a box: what is unlike the box's surroundings, and is walled off from them."""

import math

import numpy as np
from scipy.special import expit
from torch import Tensor

from stv_torch.prompting.cuts import (
    CERTAIN,
    Likeness,
    contrasts,
    minimum_cut,
    path_lengths,
    pieces,
    squared_distances,
)
from stv_torch.prompting.graph import Cues, Graph, Window, build_graph, grown
from stv_torch.prompting.motion import MotionCues

_OUTSIDE, _FREE, _TAKEN = range(
    3
)  # The graph's classes. What is taken lies in the box and on another object.
_MARGIN = 0.3  # Of the box's mean side.
_SIDE, _SUPERPIXELS = 400, 1800
_ROUNDS = 3

# In logits.
_CUE_WEIGHTS = Cues(colour=1.1, texture=0.3, meaning=0.4, drift=0.6, change=0.6)
_BIAS = -0.5
_OFF_CENTRE = -0.7  # At the middle of a side.
_WALLED_OFF = 0.7  # For a path to the outside that is twice the mean.
_ON_ANOTHER = -1.0
_BOND, _BOND_DECAY = 2.0, 2.7  # A border of mean contrast, and how fast a stronger one gets cheaper to cut.

# Squared distances, in half sides of the box. Closer examples would only echo a superpixel's own guess.
_NEAR, _FAR = 0.08, 3.3
_RECENTRING = 0.2  # This share of the mean logit is taken off, since a box is neither full nor empty.
_SHARPNESS = 1.5
_GUESSED_BACKGROUND = 0.5  # Its weight as an example, beside what lies outside the box.
_LEAST_PIECE = 0.06  # Of the largest.


def mask_in_box(frame: Tensor, motion: MotionCues, box: Window, others: np.ndarray) -> np.ndarray:
    """The (H, W) bool mask, never empty. `others` is (H, W): not 0 on other objects."""
    classes = np.full(others.shape, _OUTSIDE, np.uint8)
    classes[box] = np.where(others[box], _TAKEN, _FREE)
    window = grown(box, round(_MARGIN * math.sqrt(classes[box].size)) + 4, others.shape)
    graph = build_graph(frame, motion, classes, window, side=_SIDE, count=_SUPERPIXELS)
    mask = np.zeros(others.shape, bool)
    mask[window] = graph.paint(_choose(graph, box)) > 0.5
    mask &= classes != _OUTSIDE
    if not mask.any():  # Nothing stands out, and the user says that something is there.
        mask[box] = True
    return mask


def _choose(graph: Graph, box: Window) -> np.ndarray:
    corners = np.array([(span.start, span.stop) for span in box[::-1]]) - 0.5
    places = ((graph.centres - corners.mean(1)) / (np.ptp(corners, axis=1) / 2)).astype(np.float32)
    inside = graph.classes != _OUTSIDE
    if inside.all():  # The box is the whole frame, so its rim has to stand for the background.
        inside = np.abs(places).max(1) < np.quantile(np.abs(places).max(1), 0.9)
    if not inside.any():
        return inside
    contrast = contrasts(graph)
    paths = path_lengths(graph, contrast**2, np.flatnonzero(~inside))[inside]
    prior = _OFF_CENTRE * np.square(places[inside]).sum(1) + _ON_ANOTHER * (graph.classes[inside] == _TAKEN)
    prior += _WALLED_OFF * (np.minimum(paths / paths.mean(), 2) - 1)

    apart = squared_distances(places[inside], places)
    likeness = Likeness(graph, inside, apart / (apart + _NEAR) / (1 + apart / _FAR), _CUE_WEIGHTS)
    logits = np.full(len(inside), -CERTAIN)
    logits[inside] = prior
    belief, background = expit(logits), 1.0 - inside
    for _ in range(_ROUNDS):
        evidence = prior + _BIAS + likeness.logits(belief, background)
        logits[inside] = evidence - _RECENTRING * evidence.mean()
        belief = expit(_SHARPNESS * logits)
        background = np.where(inside, _GUESSED_BACKGROUND * (1 - belief), 1)

    chosen = minimum_cut(graph, logits, _BOND * graph.lengths * np.exp(_BOND_DECAY * (1 - contrast)))
    piece = pieces(graph, chosen)
    areas = np.bincount(piece, graph.areas * chosen)
    return chosen & (areas[piece] >= _LEAST_PIECE * areas.max())
