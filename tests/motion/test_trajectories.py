import math

import numpy as np
import pytest
import torch
from scipy.ndimage import map_coordinates

import stv_torch as stv
from stv_torch.stages import (
    Dis,
    Flow,
    Trajectories,
    cluster_trajectories,
    label_trajectories,
    latecomers,
    track,
)
from tests.motion.test_flow import panning
from tests.scenes import scene


def at(maps, x, y):
    return np.array([map_coordinates(plane, [[y], [x]], order=1, mode="nearest")[0] for plane in maps])


def plain_tracks(frames, forward, backward):
    """Eq. 1-5, one point at a time, with a trajectory every two pixels."""
    height, width = frames.shape[2:]
    tracks, alive = [], []
    for t in range(len(frames)):
        survivors = []
        for points, probability in alive:
            _, x, y = points[-1]
            w = at(forward[t - 1], x, y)
            v = at(backward[t - 1], x + w[0], y + w[1])
            appearance = np.linalg.norm(at(frames[t], x + w[0], y + w[1]) - at(frames[t - 1], x, y))
            probability *= math.exp(-appearance - (w + v) @ (w + v) / (w @ w + v @ v + 1))
            if probability >= 0.5 and -0.5 <= x + w[0] < width - 0.5 and -0.5 <= y + w[1] < height - 0.5:
                points.append((t, x + w[0], y + w[1]))
                survivors.append((points, probability))
        taken = {((p[-1][1] + 0.5) // 2, (p[-1][2] + 0.5) // 2) for p, _ in survivors}
        new = [
            [(t, x, y)]
            for y in range(0, height, 2)
            for x in range(0, width, 2)
            if (x // 2, y // 2) not in taken
        ]
        tracks, alive = tracks + new, survivors + [(points, 1.0) for points in new]
    return [np.array(points) for points in tracks if len(points) >= 4]


@pytest.fixture(scope="module")
def tracked():
    generator = torch.Generator().manual_seed(0)
    frames = 0.25 * torch.rand(9, 3, 10, 14, generator=generator)
    noise = 0.25 * torch.randn(2, 8, 2, 10, 14, generator=generator)
    flow = Flow(0.6 + noise[0], -0.6 + noise[1])
    return (
        frames,
        track(frames, flow),
        plain_tracks(frames.numpy(), flow.forward.numpy(), flow.backward.numpy()),
    )


def test_tracking_agrees_with_the_equations(tracked):
    _, ours, plain = tracked
    assert len(ours) == len(plain) > 20
    for index, points in enumerate(plain):
        assert ours.frame[ours.index == index].tolist() == points[:, 0].tolist()
        assert np.allclose(ours.points[ours.index == index], points[:, 1:], atol=1e-4)


def test_descriptors_agree_with_equation_8(tracked):
    frames, ours, plain = tracked
    assert np.allclose(ours.location, [p[:, 1:].mean(0) for p in plain], atol=1e-4)
    assert np.allclose(ours.velocity, [((p[3:, 1:] - p[:-3, 1:]) / 3).mean(0) for p in plain], atol=1e-4)
    colours = [np.mean([at(frames[int(t)].numpy(), x, y) for t, x, y in p], 0) for p in plain]
    assert np.allclose(ours.colour(frames), colours, atol=1e-4)


def test_labels_and_sources_agree_with_equation_11(tracked):
    _, ours, plain = tracked
    mask = torch.arange(140).view(10, 14) % 3
    expected = [mask[round(p[0, 2]), round(p[0, 1])] if p[0, 0] == 0 else -1 for p in plain]
    assert label_trajectories(ours, mask).tolist() == expected
    sources = np.array([p[0, 1:] for p in plain]) - ours.velocity.numpy()
    assert latecomers(ours).tolist() == ((sources < -0.5) | (sources >= (13.5, 9.5))).any(1).tolist()


def test_a_still_camera_keeps_every_trajectory():
    frames = panning((20, 30))[:1].expand(6, -1, -1, -1)
    assert track(frames, Flow(*torch.zeros(2, 5, 2, 20, 30))).length.tolist() == [6] * 150


def test_an_occluder_ends_trajectories():
    video, truth = scene(16, movers=[(1, (210, 60, 50), (20, 20), (2, 0))], wall=slice(44, 80))
    frames = torch.from_numpy(video).permute(0, 3, 1, 2)
    tracks = track(frames, Dis()(frames))
    labels = label_trajectories(tracks, torch.from_numpy(truth[0]))
    assert (tracks.end[labels == 1] < 15).float().mean() > 0.95
    assert (tracks.end[labels == 0] == 15).float().mean() > 0.7


def test_cotrackers_form_goes_both_ways(tracked):
    frames, ours, _ = tracked
    tracks, visibility = ours.to_tracks()
    assert (tracks.shape, visibility.shape) == ((1, 9, len(ours), 2), (1, 9, len(ours)))
    back = Trajectories.from_tracks(tracks, visibility, (10, 14))
    assert torch.equal(back.points, ours.points)
    assert torch.equal(
        cluster_trajectories(back, frames, cells=6).labels, cluster_trajectories(ours, frames, cells=6).labels
    )
    visibility[0, 3], visibility[0, :, 0] = False, False
    assert cluster_trajectories(
        Trajectories.from_tracks(tracks, visibility, (10, 14)), frames
    ).labels.shape == (len(ours),)
    with pytest.raises(stv.InputError, match="visibility"):
        Trajectories.from_tracks(tracks, visibility[:, 1:], (10, 14))
