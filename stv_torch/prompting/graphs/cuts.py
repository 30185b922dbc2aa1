"""Cuts, paths and connected pieces of a graph, by SciPy."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stv_torch.prompting.graphs.graph import Graph

CERTAIN = 1000.0  # A logit that no border outweighs.

_BOND_DECAY = 2.3  # How fast a border gets cheaper to cut as its contrast grows.
_CAPACITY_UNITS = 100  # SciPy's maximum flow takes integers.


def minimum_cut(graph: Graph, logits: np.ndarray, bond: float) -> np.ndarray:
    """(R,) bool: the superpixels with the most of the (R,) `logits` by area, less the cost of their outline.

    `bond` is the cost of cutting a border of mean length and contrast (Boykov and Jolly, 2001).
    """
    nodes = np.arange(len(logits))
    source = len(nodes)
    sink = source + 1
    first, second = graph.edges
    bonds = bond * graph.lengths * np.exp(_BOND_DECAY * (1 - graph.contrasts))
    gains = np.where(np.abs(logits) < CERTAIN, logits * graph.areas, logits)
    tails = np.concatenate([first, second, np.where(gains > 0, source, nodes)])
    heads = np.concatenate([second, first, np.where(gains > 0, nodes, sink)])
    amounts = (np.concatenate([bonds, bonds, np.abs(gains)]) * _CAPACITY_UNITS).astype(np.int32)
    capacities = sparse.csr_matrix((amounts, (tails, heads)), (sink + 1, sink + 1))
    spare = capacities - csgraph.maximum_flow(capacities, source, sink).flow
    spare.eliminate_zeros()
    return np.isin(nodes, csgraph.breadth_first_order(spare, source, return_predecessors=False))


def path_lengths(graph: Graph, costs: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """(R,) geodesic distance from the (R,) bool `sources`, at (E,) `costs` for crossing each border."""
    return csgraph.dijkstra(_weighted(graph, costs), False, np.flatnonzero(sources), min_only=True)


def cheapest_path(graph: Graph, costs: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> list[int]:
    """The superpixels on the way from any of the (R,) bool `sources` to the nearest of the `targets`."""
    lengths, before, _ = csgraph.dijkstra(
        _weighted(graph, costs), False, np.flatnonzero(sources), return_predecessors=True, min_only=True
    )
    path = [int(np.where(targets, lengths, np.inf).argmin())]
    while before[path[-1]] >= 0:
        path.append(int(before[path[-1]]))
    return path


def pieces(graph: Graph, chosen: np.ndarray) -> np.ndarray:
    """(R,) a number for each connected piece of the `chosen` superpixels. Every other has its own."""
    within = graph.edges[:, chosen[graph.edges].all(0)]
    matrix = sparse.csr_matrix((np.ones(within.shape[1]), tuple(within)), (len(chosen), len(chosen)))
    return csgraph.connected_components(matrix, directed=False)[1]


def _weighted(graph: Graph, costs: np.ndarray) -> sparse.csr_matrix:
    count = len(graph.areas)
    return sparse.csr_matrix((costs + 1e-3, tuple(graph.edges)), (count, count))  # SciPy drops a cost of 0.
