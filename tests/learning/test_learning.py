import numpy as np
import pytest
import timm
import torch
import torch.nn.functional as F
from scipy import ndimage

import stv_torch as stv
from stv_torch.core.grids import dilate
from stv_torch.learning import backbone
from stv_torch.learning.classifier import Classifier
from stv_torch.learning.cues import residual_flow
from stv_torch.learning.features import Features
from stv_torch.learning.samples import draw
from stv_torch.learning.search_region import FAR, distance_to


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


def plain_logits(classifier, parameters, inputs):
    for depth, (weight, bias) in enumerate(classifier.layers(parameters)):
        inputs = (inputs.relu() if depth else inputs) @ weight + bias
    return inputs


def test_written_gradients_agree_with_autograd(generator):
    inputs = torch.randn(40, 7, generator=generator)
    allowed = F.one_hot(torch.arange(40) % 3).bool() | (torch.rand(40, 3, generator=generator) < 0.2)
    classifier = Classifier(inputs, (6, 5), 3, generator)
    parameters = classifier.parameters.clone().requires_grad_()
    (plain_logits(classifier, parameters, inputs).softmax(1) * allowed).sum(1).log().mean().neg().backward()
    torch.testing.assert_close(classifier.gradient(inputs, allowed), parameters.grad)


def test_dense_logits_equal_those_of_sampled_pixels(generator):
    levels = [torch.randn((16 >> n) + 1, (24 >> n) + 1, 3 + n, generator=generator) for n in range(4)]
    inputs = Features(levels, torch.zeros(3, 17, 25)).at(torch.arange(17 * 25))
    classifier = Classifier(inputs, (6, 5), 3, generator)
    classifier.dtype = torch.float32
    expected = plain_logits(classifier, classifier.parameters, classifier.standardised(inputs))
    torch.testing.assert_close(classifier.logits(levels).flatten(1).T, expected)


def test_the_folded_backbone_equals_timms(generator):
    reference = timm.create_model("tf_efficientnet_lite0").eval()
    reference.load_state_dict(dict(zip(reference.state_dict(), backbone._checkpoint().values(), strict=True)))
    images = torch.rand(1, 3, 49, 65, generator=generator)
    with torch.no_grad():
        expected = reference.blocks[:5](reference.bn1(reference.conv_stem(images * 2 - 1)))
    torch.testing.assert_close(backbone.Backbone()(images)[-1], expected, atol=2e-3, rtol=1e-3)


def test_other_weights_are_refused(monkeypatch):
    monkeypatch.setattr(backbone, "_SHA256", "0")
    with pytest.raises(stv.InputError, match="reinstall"):
        backbone.Backbone()


def test_distances_and_dilation_agree_with_scipy(generator):
    mask = torch.rand(11, 17, generator=generator) < 0.03
    distances = distance_to(torch.stack([mask, mask & False]))
    assert np.allclose(distances[0], ndimage.distance_transform_edt(~mask))
    assert (distances[1] == FAR).all()
    assert np.array_equal(dilate(mask, 2), ndimage.maximum_filter(mask, 5))


def test_the_cameras_motion_is_taken_out():
    y, x = torch.meshgrid(torch.arange(40.0), torch.arange(60.0), indexing="ij")
    own = torch.zeros(1, 2, 40, 60)
    own[0, 0, 10:20, 20:30] = 8
    assert (
        residual_flow(torch.stack([0.1 * x + 2, 0.001 * x * y]) + own, torch.ones(40, 60)) - own
    ).abs().max() < 0.1


def test_draws_follow_the_weights(generator):
    assert draw(torch.tensor([0.0, 1, 0, 3, 0]), 400, generator).bincount(minlength=5).tolist() == [
        0,
        100,
        0,
        300,
        0,
    ]
