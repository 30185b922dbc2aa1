import numpy as np
import pytest
import torch

from stv_torch.motion.density_peaks import FAR
from stv_torch.motion.super_trajectories import assign_to_centres, trajectory_distances
from stv_torch.stages import (
    Dis,
    cluster_trajectories,
    delta,
    density,
    density_peaks,
    label_trajectories,
    super_trajectory_probabilities,
    track,
)
from tests.scenes import scene


def descriptors(count, grid=(3, 5)):
    rng = np.random.default_rng(count)
    start = rng.integers(0, 12, (count, 1))
    parts = (
        rng.random((count, 2)) * grid[::-1],
        rng.random((count, 5)),
        start,
        start + rng.integers(3, 6, (count, 1)),
    )
    return torch.tensor(np.hstack(parts), dtype=torch.float32)


def plain_distance(a, b):
    """Eq. 9."""
    if max(a[7], b[7]) > min(a[8], b[8]):
        return FAR
    return sum(np.linalg.norm(a[part] - b[part]) for part in (slice(0, 2), slice(2, 5), slice(5, 7)))


def plain_peaks(distances, count):
    """Eq. 6-7 and Alg. 1."""
    rho = np.exp(-distances).sum(1)
    denser = [[j for j in range(len(rho)) if (rho[j], -j) > (rho[i], -i)] for i in range(len(rho))]
    deltas = np.array([distances[i, js].min() if js else distances[i].max() for i, js in enumerate(denser)])
    isolated = np.flatnonzero(deltas >= FAR)
    return rho, deltas, set(isolated if len(isolated) > count else np.argsort(-rho * deltas)[:count])


@pytest.mark.parametrize("count", [1, 4])
def test_density_peaks_agree_with_the_equations(count):
    groups = descriptors(60).view(3, 20, 9)
    valid = torch.arange(20) < torch.tensor([[20], [9], [1]])
    distances = trajectory_distances(groups, groups)
    densities = density(distances, valid)
    for g, group in enumerate(groups):
        members = group[valid[g]].numpy()
        rho, deltas, centres = plain_peaks(
            np.array([[plain_distance(a, b) for b in members] for a in members]), count
        )
        assert np.allclose(densities[g, valid[g]], rho, atol=1e-5)
        assert np.allclose(delta(distances, densities, valid)[g, valid[g]], deltas, atol=1e-5)
        assert set(density_peaks(distances, valid, count)[g].nonzero()[:, 0].tolist()) == centres


def test_equal_densities_give_one_centre():
    assert density_peaks(1 - torch.eye(2)[None], torch.ones(1, 2, dtype=torch.bool), 1).tolist() == [
        [True, False]
    ]


def test_assignment_agrees_with_algorithm_2():
    items, centres = descriptors(400), torch.arange(0, 400, 17)
    expected = []
    for item in items.numpy():
        costs = [
            plain_distance(item, c) if np.abs(item[:2] - c[:2]).max() <= 1 else FAR
            for c in items[centres].numpy()
        ]
        expected.append(np.argmin(costs) if min(costs) < FAR else -1)
    assert -1 in expected
    assert assign_to_centres(items, centres, (3, 5)).tolist() == expected


def test_super_trajectories_keep_to_one_object_and_vote_as_in_equation_10():
    video, truth = scene(8)
    frames = torch.from_numpy(video).permute(0, 3, 1, 2)
    tracks = track(frames, Dis()(frames))
    groups, labels = (
        cluster_trajectories(tracks, frames, cells=60),
        label_trajectories(tracks, torch.from_numpy(truth[0])),
    )
    assert 30 < len(groups) < 150
    shares = super_trajectory_probabilities(groups, labels, 2)
    for group in range(len(groups)):
        counts = [int((labels[groups.labels == group] == label).sum()) for label in (0, 1)]
        assert shares[group].tolist() == pytest.approx([count / max(1, sum(counts)) for count in counts])
    assert shares[groups.labels[labels == 1], 1].mean() > 0.85
