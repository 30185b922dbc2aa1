import numpy as np
import pytest
import torch

import stv_torch as stv
from stv_torch.core.grids import dilate
from stv_torch.paper.edge_fit import edge_fit
from tests.pretended_device import PretendedDevice
from tests.scenes import TWO, iou, read_masks, scene, write_frames, write_indexed

VIDEO, TRUTH = scene(14, movers=TWO)


@pytest.fixture(scope="module")
def analysis():
    return stv.analyze(VIDEO, device="cpu")


def flickering(masks):
    """Each frame loses one patch and gains another."""
    rng, noisy = np.random.default_rng(0), masks.copy()
    for frame in noisy:
        y, x = rng.choice(np.argwhere(frame))
        frame[max(0, y - 6) : y + 6, max(0, x - 6) : x + 6] = 0
        y, x = rng.integers(0, 50, 2)
        frame[y : y + 12, x : x + 12] = masks.max()
    return noisy


def test_consistent_input_comes_back_unchanged():
    video, truth = scene(10, movers=[(7, (210, 60, 50), (12, 20), (0, 0))])
    truth[:, 5, 5:60] = 7  # Nothing in the picture supports this line, but the input never wavers.
    assert np.array_equal(stv.analyze(video, device="cpu").refine(truth).masks, truth)


def test_edge_fit_tells_a_true_boundary_from_one_beside_it():
    picture, truth = torch.tensor(VIDEO[0]).permute(2, 0, 1), torch.tensor(TRUTH[0])
    assert edge_fit(picture, truth) > 2 and edge_fit(picture, dilate(truth, 3)) < 1
    assert edge_fit(picture, 0 * truth).isnan()


def test_boundaries_beside_the_edges_are_moved_onto_them():
    video, truth = scene(8)
    coarse = np.roll(truth, (1, 2), (1, 2))
    masks = stv.analyze(video, device="cpu").refine(coarse).masks
    assert iou(coarse > 0, truth > 0) < 0.75 < 0.8 < iou(masks > 0, truth > 0)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_mending_on_another_device(kind):
    noisy = flickering(TRUTH[:9])
    with PretendedDevice(kind) as gpu:
        masks = stv.analyze(VIDEO[:9], device=gpu.device).refine(noisy).masks
        assert masks.device == gpu.device
    assert iou(masks > 0, TRUTH[:9] > 0) > iou(noisy > 0, TRUTH[:9] > 0) + 0.05


def test_every_form_of_predictions(analysis):
    objects = torch.tensor(np.stack([TRUTH == 3, TRUTH == 200], 1)).float()
    softmax = torch.cat([1 - objects.sum(1, keepdim=True), objects], 1)
    for predictions, ids in (
        (0.9 * objects[:, 0], [3]),
        (objects[..., ::2, ::2], [3, 200]),
        (softmax, [3, 200]),
    ):
        result = analysis.refine(predictions)
        assert result.object_ids == [1, 2][: len(ids)]
        assert min(iou(result.masks == number, name == TRUTH) for number, name in enumerate(ids, 1)) > 0.93
    assert not analysis.refine(0 * objects).masks.any()


def test_flicker_is_mended_through_the_command_line(tmp_path, stv_cli):
    noisy = flickering(TRUTH)
    for index, ids in enumerate(noisy):
        write_indexed(tmp_path / f"masks/mask_{index}.png", ids)
    assert (
        stv_cli(
            "refine", write_frames(tmp_path / "frames", VIDEO), tmp_path / "masks", "-o", tmp_path / "out"
        )[0]
        == 0
    )
    masks = read_masks(tmp_path / "out")
    assert np.unique(masks).tolist() == [0, 3, 200]
    assert iou(noisy > 0, TRUTH > 0) < 0.8 < 0.87 < iou(masks > 0, TRUTH > 0)


@pytest.mark.parametrize(
    ("predictions", "words"),
    [
        (TRUTH[1:], "14 frames"),
        (TRUTH - 1.0, "sigmoid"),
        (TRUTH[:, :30] > 0, "aspect ratio"),
        ("nowhere", "check the path"),
    ],
)
def test_bad_predictions(analysis, predictions, words):
    with pytest.raises(stv.InputError, match=words):
        analysis.refine(predictions)
