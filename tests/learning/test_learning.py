import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import ndimage

from stv_torch.core import devices
from stv_torch.core.grids import dilate
from stv_torch.core.patches import Patch
from stv_torch.learning.features.coarse_motion import CoarseMotion
from stv_torch.learning.features.cues import position_cues
from stv_torch.learning.features.pyramid import Features
from stv_torch.learning.priors.search_region import FAR, distance_to
from stv_torch.learning.training.classifier import Classifier
from stv_torch.learning.training.samples import draw


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


def plain_logits(classifier, parameters, inputs):
    for depth, weight in enumerate(classifier.layers(parameters)):
        inputs = (inputs.relu() if depth else inputs) @ weight
    return inputs


@pytest.fixture
def classifier_of(monkeypatch):
    monkeypatch.setattr("stv_torch.learning.training.classifier.fastest_dtype", lambda device: torch.float32)
    return lambda inputs: Classifier(
        inputs, np.full(inputs.shape[1], 0.05), (6, 5), 3, np.random.default_rng(0)
    )


def test_written_gradients_agree_with_autograd(generator, classifier_of):
    inputs = torch.randn(40, 7, generator=generator)
    allowed = F.one_hot(torch.arange(40) % 3).bool() | (torch.rand(40, 3, generator=generator) < 0.2)
    classifier = classifier_of(inputs)
    inputs, parameters = classifier.standardised(inputs), classifier.parameters.clone().requires_grad_()
    (plain_logits(classifier, parameters, inputs).softmax(1) * allowed).sum(1).log().sum().neg().backward()
    torch.testing.assert_close(classifier.gradient(inputs, torch.where(allowed.T, 0, -1e4)), parameters.grad)


@pytest.fixture(params=[2**10, 2**14, 2**30])
def any_bands(request, monkeypatch):
    monkeypatch.setattr(devices, "_CPU_BAND_BYTES", request.param)


def test_dense_logits_equal_those_of_sampled_pixels(generator, classifier_of, any_bands):
    levels = [torch.randn((16 >> n) + 1, (24 >> n) + 1, 3 + n, generator=generator) for n in range(4)]
    inputs = Features(levels, torch.zeros(3, 17, 25)).at(torch.arange(17 * 25))
    classifier = classifier_of(inputs)
    expected = plain_logits(classifier, classifier.parameters, classifier.standardised(inputs))
    torch.testing.assert_close(classifier.logits(levels).flatten(1).T, expected)


def test_distances_and_dilation_agree_with_scipy(generator):
    mask = torch.rand(11, 17, generator=generator) < 0.03
    assert np.allclose(distance_to(mask.numpy()), ndimage.distance_transform_edt(~mask))
    assert (distance_to(np.zeros((11, 17), bool)) == FAR).all()
    assert np.array_equal(dilate(mask, 2), ndimage.maximum_filter(mask, 5))


def test_the_cameras_motion_is_taken_out():
    y, x = torch.meshgrid(torch.arange(40.0), torch.arange(60.0), indexing="ij")
    camera = torch.stack([0.1 * x + 2, 0.001 * x * y]).expand(2, -1, -1, -1).numpy()
    flows, nothing = camera.copy(), np.zeros((1, 40, 60), np.float32)
    flows[:, 0, 10:20, 20:30] += 8
    survey = CoarseMotion(Patch.covering((40, 60), (40, 60)), nothing, flows, 1 - nothing[0])
    assert np.abs(survey.camera_flows() - camera).max() < 0.1


def test_draws_follow_the_weights():
    drawn = draw(torch.tensor([0.0, 1, 0, 3, 0]), 400, np.random.default_rng(0))
    assert drawn.bincount(minlength=5).tolist() == [0, 100, 0, 300, 0]


def test_position_tells_several_objects_their_height_but_not_their_side():
    objects = np.zeros((2, 41, 61), np.float32)
    objects[0, 10:20, 10:20] = objects[1, 20:30, 40:50] = 1
    across, down, _ = position_cues(CoarseMotion(Patch.covering((41, 61), (41, 61)), objects, None, None))
    assert not across.any()
    assert down[6, 7] < -0.4 and down[13, 22] > 0.4
