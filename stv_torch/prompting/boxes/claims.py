"""How strong a box's claim is to foreground that lies in other boxes too."""

import math

import numpy as np

from stv_torch.prompting.boxes.foreground import Foreground
from stv_torch.prompting.graphs.cuts import path_lengths
from stv_torch.prompting.graphs.graph import Cues

# In logits. Only the difference between two boxes' claims to a spot has a meaning.
_CUE_WEIGHTS = Cues(colour=0.1, texture=0.0, meaning=0.3, drift=0.35, change=0.05)
_OFF_CENTRE = -0.15  # At the middle of a side.
_SMALLER = 0.1  # Times the log of the box's area.
_CUT_OFF = 0.5  # Times the log of the path to a rival's part outside the box.
_NEEDED = 2.0  # For what is needed to touch a side.

_PATHS = 3.0, 60.0  # Shorter and longer ones say no more.
_THROUGH_BACKGROUND = 5.0  # The cost of a step there, in squared contrasts.
_SIDE_WIDTH = 0.15  # In half sides of the box.
_TEMPERATURE = 0.1  # Of the cosine between meanings.


def standing_claim(foreground: Foreground, rivals: np.ndarray) -> np.ndarray:
    """(M,) the part of a box's claim that follows from the boxes alone, for the superpixels inside it.

    `rivals` is (R,): the probability of being foreground in another box.
    """
    claim = _OFF_CENTRE * np.square(foreground.places[foreground.inside]).sum(1)
    claim -= _SMALLER * math.log(foreground.box.area)
    claim += _CUT_OFF * np.log(_path_to_rivals(foreground, rivals))
    return claim + _NEEDED * _needed_for_a_side(foreground, rivals)


def claim_by_likeness(foreground: Foreground, own: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """(M,) the rest of the claim, from (R,) weights of examples of the box's object and of the others."""
    return foreground.likeness.logits(own, rivals, _CUE_WEIGHTS)


def _path_to_rivals(foreground: Foreground, rivals: np.ndarray) -> np.ndarray:
    """(M,) An object ends at its box, so what runs on smoothly across a side is another's."""
    graph = foreground.graph
    shortest, longest = _PATHS
    beyond = ~foreground.inside & (rivals > 0.5)
    if not beyond.any():
        return np.full(foreground.inside.sum(), shortest + longest)
    solid = np.maximum(foreground.belief, rivals)[graph.edges].min(0)
    costs = graph.contrasts**2 + _THROUGH_BACKGROUND * (1 - solid)
    return shortest + np.minimum(path_lengths(graph, costs, beyond)[foreground.inside], longest)


def _needed_for_a_side(foreground: Foreground, rivals: np.ndarray) -> np.ndarray:
    """(M,) likeness to the foreground at those sides of the box where all of it is in dispute.

    An object touches each side of its box, so some of that is its own: a rider's foot, say.
    """
    inside = foreground.inside
    places = foreground.places[inside]
    from_sides = 1 - np.hstack([places, -places]).T  # (4, M)
    masses = (
        np.exp(-np.square(from_sides / _SIDE_WIDTH)) * (foreground.belief * foreground.graph.areas)[inside]
    )
    undisputed = masses @ (1 - rivals[inside])
    needs = np.exp(-undisputed / 2) / (masses.sum(1) + 1e-6)
    meaning = foreground.graph.cues.meaning[inside]
    return np.sqrt(np.exp((meaning @ meaning.T - 1) / _TEMPERATURE) @ (needs @ masses).astype(np.float32))
