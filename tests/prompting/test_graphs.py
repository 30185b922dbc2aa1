"""The graph's batched steps against plain twins."""

from itertools import combinations, product

import numpy as np
import pytest

from stv_torch.prompting.cues.windows import Window
from stv_torch.prompting.graphs import cuts, likeness
from stv_torch.prompting.graphs.graph import Cues, Graph

COUNT = 8


def random_graph(random):
    edges = np.array([pair for pair in combinations(range(COUNT), 2) if random.random() < 0.4]).T
    return Graph(
        window=Window(0, 0, COUNT, 1),
        labels=np.arange(COUNT)[None],
        areas=random.uniform(0.5, 1.5, COUNT),
        centres=random.random((COUNT, 2), np.float32),
        classes=np.zeros(COUNT, int),
        cues=Cues(*random.random((5, COUNT, 3), np.float32)),
        edges=edges,
        lengths=random.uniform(0.5, 1.5, edges.shape[1]),
        contrasts=np.ones(edges.shape[1]),
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_cut_is_the_best_of_all_choices(seed):
    random = np.random.default_rng(seed)
    graph = random_graph(random)
    logits = random.normal(0, 2, COUNT)

    def worth(chosen):
        is_cut = chosen[graph.edges[0]] != chosen[graph.edges[1]]
        return chosen @ (logits * graph.areas) - 0.7 * is_cut @ graph.lengths

    best = max(worth(np.array(choice)) for choice in product([False, True], repeat=COUNT))
    assert worth(cuts.minimum_cut(graph, logits, 0.7)) == pytest.approx(best, abs=0.05)


def test_likeness_is_a_ratio_of_kernel_densities():
    random = np.random.default_rng(0)
    graph = random_graph(random)
    kinds = random.random((2, COUNT))
    weights = Cues(*random.random(5))
    expected = np.zeros(COUNT)
    for node in range(COUNT):
        apart = np.square(graph.centres - graph.centres[node]).sum(1)
        influence = apart / (apart + 0.1) / (1 + apart / 2)
        for cue, bandwidth, weight in zip(graph.cues, likeness._BANDWIDTHS, weights, strict=True):
            kernel = influence * (1 + np.square(cue - cue[node]).sum(1) / bandwidth) ** -4
            own, other = (np.average(kernel, weights=kind * graph.areas) for kind in kinds)
            floor = likeness._LEAST_RATIO
            expected[node] += weight * np.log((own + floor * other) / (other + floor * own))
    nodes = np.arange(COUNT) % 3 > 0
    found = likeness.Likeness(graph, nodes, graph.centres, 0.1, 2).logits(*kinds, weights)
    assert found == pytest.approx(expected[nodes], abs=1e-3)
