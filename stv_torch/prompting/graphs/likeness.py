"""How much more a superpixel is like some examples than like others."""

import numpy as np
import torch
from torch import Tensor

from stv_torch.prompting.graphs.graph import Cues, Graph

_BANDWIDTHS = Cues(colour=0.15, texture=0.4, meaning=0.3, drift=0.36, change=0.3)  # Squared distances.
_LEAST_RATIO = 0.02  # No one cue is surer than 50 to 1.
_LEAST_SEPARATION = (
    0.02  # Of two meanings, as 1 less their cosine. Less is noise, which must not be scaled up.
)


def squared_distances(first: np.ndarray, second: np.ndarray) -> Tensor:
    """(M, R) between (M, D) and (R, D) points."""
    rows = torch.from_numpy(first)
    columns = torch.from_numpy(second)
    distances = torch.addmm(columns.square().sum(1), rows, columns.T, alpha=-2)
    return distances.add_(rows.square().sum(1, keepdim=True)).clamp_(min=0)


class Likeness:
    """Kernel densities of each cue at M of a graph's superpixels, over weighted examples.

    An example counts most at a middling distance. A closer one would only echo the superpixel's own guess.

    Args:
        graph: of R superpixels.
        nodes: (R,) bool, true for the M that are judged.
        places: (R, 2) where the superpixels lie, in any unit.
        near: the squared distance, in that unit, below which examples count less.
        far: the same, above which they do.
    """

    def __init__(self, graph: Graph, nodes: np.ndarray, places: np.ndarray, near: float, far: float) -> None:
        apart = squared_distances(places[nodes], places)
        influence = apart / (apart + near) / (1 + apart / far)
        self._areas = graph.areas
        self._kernels = []
        for cue, bandwidth in zip(graph.cues, _BANDWIDTHS, strict=True):
            # (1 + d / bandwidth) ** -4 has a heavy tail, so even an odd superpixel is nearer to one kind.
            kernel = squared_distances(cue[nodes], cue).div_(bandwidth).add_(1)
            self._kernels.append(kernel.square_().square_().reciprocal_().mul_(influence))

    def logits(self, examples: np.ndarray, counterexamples: np.ndarray, weights: Cues[float]) -> np.ndarray:
        """(M,) weighted sum of the cues' log likelihood ratios. Examples are given as (R,) weights."""
        kinds = torch.from_numpy(
            np.stack([_shares(examples, self._areas), _shares(counterexamples, self._areas)])
        )
        densities = np.stack([(kinds @ kernel.T).numpy() for kernel in self._kernels]) + 1e-20
        densities += _LEAST_RATIO * densities[:, ::-1]
        return np.array(weights) @ np.log(densities[:, 0] / densities[:, 1])


def leaning(graph: Graph, examples: np.ndarray, counterexamples: np.ndarray) -> np.ndarray:
    """(R,) each superpixel's meaning along the line between two kinds' means: 0.5 at one, -0.5 at the other.

    Unlike a density it is linear, so a token that straddles an outline leans by the share that it covers.
    """
    meaning = graph.cues.meaning
    direction = (_shares(examples, graph.areas) - _shares(counterexamples, graph.areas)) @ meaning
    scores = meaning @ direction
    high = _shares(examples**2, graph.areas) @ scores  # Squares favour the surest examples.
    low = _shares(counterexamples**2, graph.areas) @ scores
    return (scores - (high + low) / 2) / max(high - low, _LEAST_SEPARATION)


def _shares(weights: np.ndarray, areas: np.ndarray) -> np.ndarray:
    masses = weights * areas + 1e-12  # The least mass keeps slow denormal numbers out.
    return (masses / masses.sum()).astype(np.float32)
