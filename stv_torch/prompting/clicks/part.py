"""The part under a click: what is like the clicked spot, and holds together with it.

A click's depth is its distance from the mask's outline. People click near the middle of what is wrong, so
the depth is the scale of the part, and the unit of all distances here.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import expit
from torch import Tensor

from stv_torch.core.opencv import cv2
from stv_torch.prompting.clicks.blobs import crumbs_beside, stray_blob
from stv_torch.prompting.clicks.click import Click
from stv_torch.prompting.cues.motion import MotionCues
from stv_torch.prompting.cues.tokens import Tokens
from stv_torch.prompting.graphs.building import build_graph
from stv_torch.prompting.graphs.cuts import CERTAIN, minimum_cut, path_lengths, pieces
from stv_torch.prompting.graphs.graph import Cues, Graph
from stv_torch.prompting.graphs.likeness import Likeness

# Classes of pixels. Each other object has its own, from the last of these on.
BACKGROUND, OBJECT, BEYOND_BOX, FIRST_OTHER = range(4)

_LEAST_DEPTH = 0.003  # Of the frame's mean side.
_MOST_DEPTH = 0.08
_REACH = 5  # The window's radius: this many depths, plus a share of the frame's mean side.
_LEAST_REACH = 0.06
_SUPERPIXELS = 700
_ROUNDS = 2
_LEAST_PART = 0.5  # In squared depths. A smaller part is not worth a click, so it is tried again.
_ATTEMPTS = 4

# A path from the click pays for its length, and for the squared contrast of each border that it crosses.
_LENGTH_COST = 0.7
_CONTRAST_COST = 0.33
_LONGEST_PATH = 7.0

# In logits.
_CUE_WEIGHTS = Cues(colour=0.6, texture=0.3, meaning=0.4, drift=0.3, change=0.3)
_PULL = 3.0  # At the click. It falls off exponentially along a path.
_ADDING = -2.7  # There is more background to spill into than object.
_REMOVING = -1.6
_BUILDING = -1.7  # In place of _ADDING.
_BOLDER = 0.7  # With each further attempt.
_DISTANT = -0.7  # Times the log of the distance.
_OTHER_CLASS = -1.7  # Than that under the click.
_BOND = 1.0

_NEAR = 0.3  # See `Likeness`.
_FAR = 8.0
_ALREADY_RIGHT = 0.5  # The weight, beside the part itself, of what has the click's label as an example.


def part_under(
    frame: Tensor,
    motion: MotionCues,
    tokens: Tokens | None,
    classes: np.ndarray,
    clicks: Sequence[Click],
    *,
    building: bool,
) -> np.ndarray:
    """The (H, W) pixels that the last of `clicks` flips. Its own pixel must be wrong in the (H, W) `classes`.

    `building` says that the mask has come from clicks on the object alone, so that much may be missing.
    """
    click = clicks[-1]
    wrong = (classes == OBJECT) != click.adds
    if not click.adds and (blob := stray_blob(wrong, clicks)) is not None:
        return blob
    if classes[click.pixel] != BEYOND_BOX:
        wrong &= classes != BEYOND_BOX
    depth = _depth(wrong, click)
    radius = math.ceil(_REACH * depth + _LEAST_REACH * math.sqrt(classes.size))
    window = click.window.grown(radius, classes.shape)
    graph = build_graph(frame, motion, tokens, window, classes[window.slices], _SUPERPIXELS)
    search = _Search(graph, clicks, depth, radius)

    bias = _BUILDING if building else _ADDING
    if not click.adds:
        bias = _REMOVING
    for attempt in range(_ATTEMPTS):
        flipped = search.pixels(bias + attempt * _BOLDER) & wrong[window.slices]
        if flipped.sum() >= _LEAST_PART * depth**2:
            break
    part = np.zeros_like(wrong)
    part[window.slices] = flipped | crumbs_beside(flipped, wrong[window.slices], window.area / _SUPERPIXELS)
    return part


def _depth(wrong: np.ndarray, click: Click) -> float:
    """In pixels, from the click to the nearest one that is not `wrong`."""
    side = math.sqrt(wrong.size)
    window = click.window.grown(math.ceil(_MOST_DEPTH * side), wrong.shape)
    depths = cv2.distanceTransform(np.pad(wrong[window.slices], 1).view(np.uint8), cv2.DIST_L2, 5)
    return float(depths[click.row - window.top + 1, click.column - window.left + 1]) + _LEAST_DEPTH * side


class _Search:
    """For the part under the last click, among the superpixels within `radius` pixels of it."""

    def __init__(self, graph: Graph, clicks: Sequence[Click], depth: float, radius: int) -> None:
        click = clicks[-1]
        self._graph = graph
        self._seed = int(graph.nodes_at(click.point))
        is_seed = np.arange(len(graph.areas)) == self._seed
        places = ((graph.centres - click.point) / depth).astype(np.float32)
        distances = np.linalg.norm(places, axis=1)
        foreign = graph.classes != graph.classes[self._seed]
        self._right = ((graph.classes == OBJECT) == click.adds) & ~is_seed

        free = ~self._right & ~(foreign & (graph.classes == BEYOND_BOX))
        # The window's rim stays as it is, or a part that reached it would have a border for nothing.
        free &= distances * depth < 0.95 * radius
        for earlier in clicks:
            if earlier.adds != click.adds and graph.window.holds(earlier.point):
                free[graph.nodes_at(earlier.point)] = False
        free |= is_seed

        steps = np.linalg.norm(places[graph.edges[0]] - places[graph.edges[1]], axis=1)
        costs = _CONTRAST_COST * graph.contrasts**2 + _LENGTH_COST * steps
        paths = path_lengths(graph, np.where(free[graph.edges].all(0), costs, _LONGEST_PATH), is_seed)
        self._free = free & (paths < _LONGEST_PATH)
        self._closeness = np.exp(-paths) * self._free
        self._prior = _PULL * self._closeness + _DISTANT * np.log1p(distances) + _OTHER_CLASS * foreign
        self._likeness = Likeness(graph, self._free, places, _NEAR, _FAR)

    def pixels(self, bias: float) -> np.ndarray:
        """The part, on the window's pixels. It grows with `bias`, a logit."""
        graph = self._graph
        logits = np.where(self._right, CERTAIN, -CERTAIN)
        already_right = _ALREADY_RIGHT * self._right / max(self._right @ graph.areas, 1)
        belief = self._closeness
        for _ in range(_ROUNDS):
            examples = belief / (belief @ graph.areas) + already_right
            rest = (1 - belief) * ~self._right
            evidence = self._likeness.logits(examples, rest, _CUE_WEIGHTS)
            logits[self._free] = bias + self._prior[self._free] + evidence
            logits[self._seed] = CERTAIN
            belief = expit(logits) * np.sqrt(self._closeness)
        piece = pieces(graph, minimum_cut(graph, logits, _BOND) & self._free)
        # What is right already has no vote, or a hairline would be left along the old outline.
        votes = np.where(piece == piece[self._seed], 1, np.where(self._right, 0, -1))
        return graph.paint(votes) > 0
