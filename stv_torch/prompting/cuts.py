"""What boxes and clicks both do on a graph: weigh likeness, measure paths, and cut."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph

from stv_torch.prompting.graph import Cues, Graph

CERTAIN = 1000.0  # A logit that no border outweighs.

_BANDWIDTHS = Cues(colour=0.15, texture=0.4, meaning=0.3, drift=0.36, change=0.3)  # Squared distances.
_BORDER_WEIGHTS = (*Cues(colour=1.0, texture=0.5, meaning=0.3, drift=0.3, change=0.2), 1.8)  # and gradient
_LEAST_RATIO = 0.02  # No one cue is surer than 50 to 1.
_CAPACITY_UNITS = 100  # SciPy's maximum flow takes integers.


def contrasts(graph: Graph) -> np.ndarray:
    """(E,) how strong each border is, with a mean of about 1."""
    return np.average(graph.gaps, 0, _BORDER_WEIGHTS)


def squared_distances(first: np.ndarray, second: np.ndarray) -> torch.Tensor:
    """(M, R) between (M, D) and (R, D) points."""
    return torch.cdist(torch.from_numpy(first), torch.from_numpy(second)).square_()


class Likeness:
    """Kernel densities of each cue at some superpixels, given weighted examples of two kinds."""

    def __init__(self, graph: Graph, nodes: np.ndarray, say: torch.Tensor, weights: Cues) -> None:
        """`say` is (M, R): how much each superpixel counts as an example for each of the (M,) `nodes`."""
        self._areas, self._weights = graph.areas, weights
        self._kernels = [  # Heavy-tailed, so that even an odd superpixel is nearer to one kind.
            squared_distances(cue[nodes], cue).div_(width).add_(1).square_().square_().reciprocal_().mul_(say)
            for cue, width in zip(graph.cues, _BANDWIDTHS, strict=True)
        ]

    def logits(self, examples: np.ndarray, counterexamples: np.ndarray) -> np.ndarray:
        """(M,) weighted sum of the cues' log likelihood ratios. Both arguments are (R,) weights."""
        kinds = np.stack([examples, counterexamples], 1) * self._areas[:, None]
        shares = torch.from_numpy(kinds / (kinds.sum(0) + 1e-9)).float()
        densities = np.stack([(kernel @ shares).numpy() for kernel in self._kernels]) + 1e-20
        densities += _LEAST_RATIO * densities[..., ::-1]
        return np.array(self._weights) @ np.log(densities[..., 0] / densities[..., 1])


def path_lengths(graph: Graph, costs: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """(R,) geodesic distance from the nearest of `sources`, at (E,) `costs` for crossing each border."""
    matrix = sparse.csr_matrix((costs + 1e-3, tuple(graph.edges)), (len(graph.areas),) * 2)
    return csgraph.dijkstra(matrix, directed=False, indices=sources, min_only=True)


def minimum_cut(graph: Graph, logits: np.ndarray, bonds: np.ndarray) -> np.ndarray:
    """(R,) bool: the superpixels with the most of `logits` by area, less the (E,) `bonds` that are cut."""
    count, (first, second) = len(logits), graph.edges
    source, sink, nodes = count, count + 1, np.arange(count)
    gains = np.where(np.abs(logits) < CERTAIN, logits * graph.areas, logits)
    tails = np.concatenate([first, second, np.where(gains > 0, source, nodes)])
    heads = np.concatenate([second, first, np.where(gains > 0, nodes, sink)])
    amounts = (np.concatenate([bonds, bonds, np.abs(gains)]) * _CAPACITY_UNITS).astype(np.int32)
    capacities = sparse.csr_matrix((amounts, (tails, heads)), (count + 2,) * 2)
    spare = capacities - csgraph.maximum_flow(capacities, source, sink).flow
    spare.eliminate_zeros()
    return np.isin(nodes, csgraph.breadth_first_order(spare, source, return_predecessors=False))


def pieces(graph: Graph, chosen: np.ndarray) -> np.ndarray:
    """(R,) a number for each connected piece of the `chosen` superpixels. Every other has its own."""
    within = graph.edges[:, chosen[graph.edges].all(0)]
    matrix = sparse.csr_matrix((np.ones(within.shape[1]), tuple(within)), (len(chosen),) * 2)
    return csgraph.connected_components(matrix, directed=False)[1]
