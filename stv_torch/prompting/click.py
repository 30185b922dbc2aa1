"""The part under a click: what looks like the clicked spot, and holds together with it."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import expit
from torch import Tensor

from stv_torch.core.opencv import cv2
from stv_torch.prompting.cuts import (
    CERTAIN,
    Likeness,
    contrasts,
    minimum_cut,
    path_lengths,
    pieces,
    squared_distances,
)
from stv_torch.prompting.graph import Cues, Graph, build_graph, grown
from stv_torch.prompting.motion import MotionCues

Click = tuple[int, int, bool]  # Row, column, and whether it is on the object.
BACKGROUND, OBJECT, BEYOND_BOX, FIRST_OTHER = range(4)  # Classes of pixels. Each other object has its own.

# A click's depth is its distance from the mask's outline. People click near the middle of what is wrong,
# so the depth is the scale of the part, and the unit of all distances here.
_LEAST_DEPTH, _MOST_DEPTH = 0.003, 0.08  # Of the frame's mean side.
_REACH, _LEAST_REACH = 5, 0.06  # The window's radius: depths, plus a share of the frame's mean side.
_SIDE, _SUPERPIXELS = 224, 700
_ROUNDS = 2
_LARGEST_CRUMB = 0.5  # Of a superpixel.
_LARGEST_STRAY = 0.25  # Of the mask.
_LEAST_PART, _ATTEMPTS = 0.5, 4  # In squared depths. A smaller part is not worth a click: try again.

# A path from the click pays for its length, and for the squared contrast of each border that it crosses.
_LENGTH_COST, _CONTRAST_COST, _LONGEST_PATH = 0.7, 0.33, 7.0

# In logits.
_CUE_WEIGHTS = Cues(colour=0.6, texture=0.3, meaning=0.4, drift=0.3, change=0.3)
_PULL = 3.0  # At the click. It falls off exponentially along a path.
_ADDING, _REMOVING = -2.7, -1.6  # There is more background to spill into than object.
_BUILDING = -1.7  # In place of _ADDING.
_BOLDER = 0.7  # With each further attempt.
_DISTANT = -0.7  # Times the log of the distance.
_OTHER_CLASS = -1.7  # Than that under the click.
_BOND, _BOND_DECAY = 1.2, 2.0  # A border of mean contrast, and how fast a stronger one gets cheaper to cut.

_NEAR, _FAR = 0.3, 8.0  # Squared distances between which examples count most.
_ALREADY_RIGHT = 0.5  # The weight, beside the part itself, of what has the click's label as an example.


def part_under(
    frame: Tensor, motion: MotionCues, classes: np.ndarray, clicks: Sequence[Click], *, building: bool
) -> np.ndarray:
    """The (H, W) pixels that the last of `clicks` flips. Its own pixel must be wrong in the (H, W) `classes`.

    `building` says that the mask has come from clicks on the object alone, so that much may be missing.
    """
    row, column, label = clicks[-1]
    spot, side = (slice(row, row + 1), slice(column, column + 1)), math.sqrt(classes.size)
    wrong = (classes == OBJECT) != label
    if not label and (blob := _stray_blob(wrong, clicks)) is not None:
        return blob
    if classes[row, column] != BEYOND_BOX:
        wrong &= classes != BEYOND_BOX
    rows, columns = grown(spot, math.ceil(_MOST_DEPTH * side), classes.shape)
    depths = cv2.distanceTransform(np.pad(wrong[rows, columns], 1).view(np.uint8), cv2.DIST_L2, 5)
    depth = float(depths[row - rows.start + 1, column - columns.start + 1]) + _LEAST_DEPTH * side
    radius = math.ceil(_REACH * depth + _LEAST_REACH * side)

    window = grown(spot, radius, classes.shape)
    graph = build_graph(frame, motion, classes, window, side=_SIDE, count=_SUPERPIXELS)
    part = np.zeros_like(wrong)
    bias = _REMOVING if not label else _BUILDING if building else _ADDING
    for attempt in range(_ATTEMPTS):
        chosen = _choose(graph, clicks, depth, radius, bias + attempt * _BOLDER)
        # What is right already has no vote, or a hairline would be left along the old outline.
        votes = np.where(chosen, 1, np.where((graph.classes == OBJECT) == label, 0, -1))
        part[window] = (graph.paint(votes) > 0) & wrong[window]
        if part[window].sum() >= _LEAST_PART * depth**2:
            break
    part[window] |= _crumbs(part[window], wrong[window], _LARGEST_CRUMB * part[window].size / _SUPERPIXELS)
    return part


def _crumbs(part: np.ndarray, wrong: np.ndarray, largest: float) -> np.ndarray:
    """The specks that flipping `part` would leave beside it: pixels of mixed colour, mostly."""
    rest = wrong & ~part
    _, blobs, measures, _ = cv2.connectedComponentsWithStats(rest.view(np.uint8), connectivity=4)
    touched = blobs[rest & (cv2.dilate(part.astype(np.uint8), np.ones((3, 3), np.uint8)) > 0)]
    return np.isin(blobs, touched[measures[touched, cv2.CC_STAT_AREA] <= largest])


def _stray_blob(mask: np.ndarray, clicks: Sequence[Click]) -> np.ndarray | None:
    """The piece of the mask under the last click, if it is a small one that no click has claimed."""
    blobs = cv2.connectedComponents(mask.view(np.uint8))[1]
    blob = blobs == blobs[clicks[-1][:2]]
    claimed = any(label and blob[row, column] for row, column, label in clicks)
    return None if claimed or blob.sum() > _LARGEST_STRAY * mask.sum() else blob


def _choose(graph: Graph, clicks: Sequence[Click], depth: float, radius: int, bias: float) -> np.ndarray:
    row, column, label = clicks[-1]
    seed, (first, second) = graph.node_at(row, column), graph.edges
    places = ((graph.centres - (column, row)) / depth).astype(np.float32)
    distances = np.linalg.norm(places, axis=1)
    right = (graph.classes == OBJECT) == label
    foreign = graph.classes != graph.classes[seed]
    # The window's rim stays as it is, or a part that reached it would have a border for nothing.
    free = ~right & ~(foreign & (graph.classes == BEYOND_BOX)) & (distances * depth < 0.95 * radius)
    free[[graph.node_at(y, x) for y, x, other in clicks if other != label and graph.holds(y, x)]] = False
    free[seed], right[seed] = True, False

    contrast = contrasts(graph)
    costs = _CONTRAST_COST * contrast**2 + _LENGTH_COST * np.linalg.norm(
        places[first] - places[second], axis=1
    )
    paths = path_lengths(graph, np.where(free[first] & free[second], costs, _LONGEST_PATH), np.array([seed]))
    free &= paths < _LONGEST_PATH
    closeness = np.exp(-paths) * free
    prior = bias + _PULL * closeness + _DISTANT * np.log1p(distances) + _OTHER_CLASS * foreign

    apart = squared_distances(places[free], places)
    likeness = Likeness(graph, free, (apart + 0.01) / (apart + _NEAR) / (1 + apart / _FAR), _CUE_WEIGHTS)
    logits, belief = np.where(right, CERTAIN, -CERTAIN), closeness
    for _ in range(_ROUNDS):
        examples = belief / (belief @ graph.areas) + _ALREADY_RIGHT * right / max(right @ graph.areas, 1)
        logits[free] = prior[free] + likeness.logits(examples, (1 - belief) * ~right)
        logits[seed] = CERTAIN
        belief = expit(logits) * np.sqrt(closeness)

    chosen = minimum_cut(graph, logits, _BOND * graph.lengths * np.exp(_BOND_DECAY * (1 - contrast)))
    piece = pieces(graph, chosen & free)
    return piece == piece[seed]
