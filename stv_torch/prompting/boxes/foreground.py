"""The foreground in one box: what is unlike the box's surroundings."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit
from torch import Tensor

from stv_torch.core.grids import Size, size_of
from stv_torch.prompting.cues.motion import MotionCues
from stv_torch.prompting.cues.tokens import Tokens
from stv_torch.prompting.cues.windows import Window
from stv_torch.prompting.graphs.building import build_graph
from stv_torch.prompting.graphs.cuts import CERTAIN, minimum_cut, path_lengths, pieces
from stv_torch.prompting.graphs.graph import Cues, Graph
from stv_torch.prompting.graphs.likeness import Likeness, leaning

_MARGIN = 0.25  # Of the box's mean side.
_LEAST_MARGIN = 6  # Pixels.
_SUPERPIXELS = 2000
_RIM = 0.1  # Of a box that is the whole frame, this share stands for the surroundings.
_NEAR = 0.08  # See `Likeness`; in half sides of the box.
_FAR = 3.3

_MATCHES = 4  # A superpixel's novelty is its distance in meaning from this many best matches outside.
_NOVELTY_RANGE = 0.05, 0.9  # The quantiles within the box that are scaled to 0 and 1.
_LEAST_NOVELTY = 0.02  # A smaller range is noise, which must not be scaled up.
_IN_OTHER_BOX = 0.25  # Taken off the likeness of a match there, which may be the object's look-alike.

# The first guess, in logits. Novelty is scaled to run from about 0 to 1, and leaning from -0.5 to 0.5.
_GUESS_NOVELTY = 7.5
_GUESS_DRIFT = 2.0  # Times the speed against the surroundings, less its mean in the box.
_GUESS_BIAS = -4.2
_WALLED_OFF = 0.7  # For a path to the outside that is twice the mean.

# Each later estimate, in logits.
_CUE_WEIGHTS = Cues(colour=0.35, texture=0.35, meaning=0.2, drift=0.2, change=0.3)
_NOVELTY = 2.1
_LEANING = 3.9
_BIAS = -1.9
_FILL = 0.3  # Times the log odds of the share of the box that is foreground.
_ON_ANOTHER = -12.0  # On another object's mask, if the rest of the foreground is free.
_GUESSED_BACKGROUND = 0.5  # Its weight as an example, beside what lies outside the box.
_RIVAL_TRUST = 0.9  # Short of 1, so that a box within another still has examples of its surroundings.

_BOND = 0.6
_LEAST_PIECE = 0.02  # Of the largest.


def surroundings(box: Window, size: Size) -> Window:
    """The window that is looked at for a box, in a frame of `size`."""
    return box.grown(round(_MARGIN * math.sqrt(box.area)) + _LEAST_MARGIN, size)


def box_graph(frame: Tensor, motion: MotionCues, tokens: Tokens | None, box: Window) -> Graph:
    """The graph of a box's surroundings, whose class is 1 within the box."""
    window = surroundings(box, size_of(frame))
    classes = np.zeros(size_of(frame), np.uint8)
    classes[box.slices] = 1
    return build_graph(frame, motion, tokens, window, classes[window.slices], _SUPERPIXELS)


class Foreground:
    """An estimate of which superpixels in a box are of any object at all, refined in turns as in GrabCut.

    Args:
        box: the user's.
        graph: from `box_graph`, with R superpixels of which M are inside the box.
        neighbours: the other boxes that reach into the graph's window.
        others: (H, W), not 0 on objects that have a mask and no box.
    """

    def __init__(self, box: Window, graph: Graph, neighbours: Sequence[Window], others: np.ndarray) -> None:
        self.box = box
        self.graph = graph
        self.places = box.places(graph.centres)  # (R, 2)
        self.inside = graph.classes > 0  # (R,)
        if self.inside.all() or not self.inside.any():
            off_centre = np.abs(self.places).max(1)
            self.inside = off_centre.argsort().argsort() < (1 - _RIM) * len(off_centre)
        self.likeness = Likeness(graph, self.inside, self.places, _NEAR, _FAR)

        self.in_other_box = np.zeros_like(self.inside)
        for neighbour in neighbours:
            self.in_other_box |= neighbour.holds(graph.centres)
        novelty = self._novelty()
        guess = self._first_guess(novelty)
        # A box whose foreground is mostly on another object's mask is meant to take it from that object.
        taken = graph.values_of(others)[self.inside] > 0
        on_another = _ON_ANOTHER * taken * np.average(~taken, weights=expit(guess)) ** 3
        self._prior = _BIAS + _NOVELTY * novelty + on_another
        self.logits = np.full(len(self.inside), -CERTAIN)  # (R,)
        self.logits[self.inside] = guess + on_another

    @property
    def belief(self) -> np.ndarray:
        """(R,) the probability of being foreground. It is 0 outside the box."""
        return expit(self.logits)

    def refine(self, own: np.ndarray, rivals: np.ndarray) -> None:
        """Estimate anew, from the (R,) probabilities of being this box's object and of being another's.

        Other objects are examples of neither kind: the background must not be taken to look like them.
        """
        belief = self.belief
        background = np.where(self.inside, _GUESSED_BACKGROUND * (1 - belief), 1) * (
            1 - _RIVAL_TRUST * rivals
        )
        evidence = self.likeness.logits(own, background, _CUE_WEIGHTS)
        evidence += _LEANING * leaning(self.graph, own, background)[self.inside]
        fill = logit(belief[self.inside].mean().clip(0.01, 0.99))
        self.logits[self.inside] = self._prior + evidence + _FILL * fill

    def chosen(self) -> np.ndarray:
        """(R,) bool: the foreground, with a short outline and without specks. It is never empty."""
        chosen = minimum_cut(self.graph, self.logits, _BOND)
        if not chosen.any():  # Nothing stands out, and the user says that something is there.
            return self.inside
        piece = pieces(self.graph, chosen)
        areas = np.bincount(piece, self.graph.areas * chosen)
        return chosen & (areas[piece] >= _LEAST_PIECE * areas.max())

    def _first_guess(self, novelty: np.ndarray) -> np.ndarray:
        """(M,) logits of what is novel, moves against the surroundings, and is walled off from them."""
        graph = self.graph
        drift = graph.cues.drift - np.median(graph.cues.drift[~self.inside], 0)
        speed = np.linalg.norm(drift[self.inside], axis=1)
        paths = path_lengths(graph, graph.contrasts**2, ~self.inside)[self.inside]
        guess = _GUESS_BIAS + _GUESS_NOVELTY * novelty
        guess += _GUESS_DRIFT * (speed - speed.mean())
        return guess + _WALLED_OFF * (np.minimum(paths / paths.mean(), 2) - 1)

    def _novelty(self) -> np.ndarray:
        """(M,) how unlike everything outside the box each superpixel's meaning is, from about 0 to 1."""
        meaning = self.graph.cues.meaning
        outside = ~self.inside
        matches = meaning[self.inside] @ meaning[outside].T
        matches[:, self.in_other_box[outside]] -= _IN_OTHER_BOX
        count = min(_MATCHES, matches.shape[1])
        distances = 1 - np.partition(matches, -count, axis=1)[:, -count:].mean(1)
        low, high = np.quantile(distances, _NOVELTY_RANGE)
        return (distances - low) / max(high - low, _LEAST_NOVELTY)
