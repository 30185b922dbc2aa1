import numpy as np
import torch
from kornia.color import rgb_to_lab
from scipy.stats import multivariate_normal
from skimage import data, segmentation

from stv_torch.paper.regions.descriptors import colour_histograms, oriented_gradients
from stv_torch.stages import fit_mixtures, nearest_neighbours, random_walk, slic


def test_slic_fits_the_picture_as_well_as_scikit_images():
    picture = data.astronaut()[:240:2, 100:420:2]
    lab = rgb_to_lab(torch.tensor(picture).permute(2, 0, 1)[None] / 255)
    labels, count = slic(lab, count=300)

    def error(labels):
        values = lab[0].permute(1, 2, 0).numpy()
        return sum(
            np.square(values[labels == n] - values[labels == n].mean(0)).sum() for n in np.unique(labels)
        )

    assert count == 300
    assert error(labels[0].numpy()) < 1.15 * error(segmentation.slic(picture, 300))


def test_histograms_agree_with_numpy():
    generator = torch.Generator().manual_seed(0)
    values, labels = (
        torch.rand(2, 3, 9, 13, generator=generator),
        torch.randint(4, (2, 9, 13), generator=generator),
    )
    ours = colour_histograms(values, labels, 4)
    for b, region, channel in np.ndindex(2, 4, 3):
        counts = np.histogram(values[b, channel][labels[b] == region], 20, (0, 1))[0]
        assert np.allclose(ours[b, region, channel], counts / counts.sum())


def test_hog_agrees_with_a_plain_count():
    grey = torch.rand(1, 1, 21, 25, generator=torch.Generator().manual_seed(0))
    dy, dx = np.gradient(grey[0, 0].numpy())
    hog = np.zeros((3, 3, 6))
    for y, x in np.ndindex(15, 15):
        gx, gy = dx[y + 3, x + 5], dy[y + 3, x + 5]
        hog[y // 5, x // 5, int(np.arctan2(gy, gx) % np.pi / np.pi * 6)] += np.hypot(gx, gy)
    ours = oriented_gradients(grey, torch.tensor([[[12.0, 10.0]]]))[0, 0]
    assert np.allclose(ours / ours.norm(), hog.flatten() / np.linalg.norm(hog), atol=1e-5)


def test_neighbours_are_the_nearest_in_this_and_earlier_frames():
    descriptors = torch.rand(4, 150, 5, generator=torch.Generator().manual_seed(0))
    distances, frame = torch.cdist(*[descriptors.flatten(0, 1)] * 2), torch.arange(600) // 150
    expected = (
        distances.masked_fill(frame[None] > frame[:, None], torch.inf)
        .fill_diagonal_(torch.inf)
        .topk(8, largest=False)
    )
    exact, approximate = nearest_neighbours(descriptors, probes=None), nearest_neighbours(descriptors)
    assert torch.equal(exact.indices, expected.indices)
    torch.testing.assert_close(exact.distances, expected.values, atol=1e-3, rtol=0)
    assert (approximate.indices[..., None] == expected.indices[:, None]).any(2).float().mean() > 0.85


def test_the_walk_agrees_with_a_dense_matrix():
    generator = torch.Generator().manual_seed(0)
    start, distances = torch.rand(12, 3, generator=generator), torch.rand(12, 4, generator=generator)
    neighbours, held = (torch.arange(12)[:, None] + torch.tensor([1, 2, 5, 7])) % 12, torch.arange(12) < 3
    matrix = torch.eye(12).scatter(1, neighbours, (-distances).exp())
    expected = start
    for _ in range(10):
        expected = torch.where(held[:, None], start, matrix / matrix.sum(1, keepdim=True) @ expected)
    torch.testing.assert_close(random_walk(start, neighbours, distances, held=held), expected)


def test_a_step_of_the_mixtures_agrees_with_plain_expectation_maximisation():
    generator = torch.Generator().manual_seed(0)
    colours, weights = torch.rand(200, 3, generator=generator), torch.rand(2, 200, generator=generator)
    before, after = (fit_mixtures(colours, weights, components=3, iterations=steps) for steps in (2, 3))
    for c in range(2):
        parts = zip(*(part[c].numpy() for part in before), strict=True)
        joint = np.array(
            [share * multivariate_normal(mean, spread).pdf(colours) for share, mean, spread in parts]
        )
        assert np.ptp(before.log_likelihood(colours)[c].numpy() - np.log(joint.sum(0))) < 1e-3
        for k, membership in enumerate(joint / joint.sum(0) * weights[c].numpy()):
            assert np.allclose(after.means[c, k], np.average(colours, 0, membership), atol=1e-4)
            assert np.allclose(
                after.covariances[c, k], np.cov(colours.T, aweights=membership, ddof=0), atol=4e-4
            )
