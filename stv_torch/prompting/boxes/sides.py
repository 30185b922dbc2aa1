"""An object touches all four sides of its box, even where another box has the better claim."""

import numpy as np

from stv_torch.prompting.boxes.foreground import Foreground
from stv_torch.prompting.graphs.cuts import cheapest_path

_SLACK = 0.1  # In half sides of the box: how far short of its outermost foreground an object may end.
_STEP = 0.2  # The cost of taking a superpixel, on top of the claim that is overruled.


def links_to_sides(foreground: Foreground, chosen: np.ndarray, deficits: np.ndarray) -> np.ndarray:
    """(R,) bool: the cheapest paths from what a box has won to each side that it has lost.

    This is the tightness prior of Lempitsky et al., 2009. A hand draws a box with room to spare, so a side
    is where the foreground ends, and no background is taken just to reach the box.

    Args:
        foreground: of that box.
        chosen: (R,) bool, its foreground.
        deficits: (R,) by how much the best rival's claim exceeds its own; -inf where no rival has one.
    """
    graph = foreground.graph
    solid = chosen | (foreground.inside & np.isfinite(deficits))
    won = chosen & (deficits < 0)
    links = np.zeros_like(won)
    if not won.any():
        links[np.where(chosen, deficits, np.inf).argmin()] = True
    prices = np.where(solid, _STEP + deficits.clip(0), _STEP - foreground.logits.clip(max=0))
    costs = prices[graph.edges].mean(0)
    for outward in np.hstack([foreground.places, -foreground.places]).T:
        side = solid & (outward >= outward[solid].max() - _SLACK)
        if not (side & (won | links)).any():
            links[cheapest_path(graph, costs, won | links, side)] = True
    return links
