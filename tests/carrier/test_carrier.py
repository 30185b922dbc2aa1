from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import ndimage

import stv_torch as stv
from stv_torch.carrier.classifier import Classifier
from stv_torch.carrier.cues import _position
from stv_torch.carrier.features import Features
from stv_torch.carrier.mean_field import mean_field
from stv_torch.carrier.samples import draw
from stv_torch.core import devices
from stv_torch.core.grids import dilate
from stv_torch.motion.camera import camera_flow
from stv_torch.presets import PRESETS
from tests.scenes import TWO, iou, scene


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


def plain_logits(classifier, parameters, inputs):
    for depth, weight in enumerate(classifier.layers(parameters)):
        inputs = (inputs.relu() if depth else inputs) @ weight
    return inputs


@pytest.fixture
def classifier_of(monkeypatch):
    monkeypatch.setattr("stv_torch.carrier.classifier.fastest_dtype", lambda device: torch.float32)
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
    levels = [torch.randn(2, (16 >> n) + 1, (24 >> n) + 1, 3 + n, generator=generator) for n in range(4)]
    inputs = Features([level[1:] for level in levels], None, 1).at(torch.arange(17 * 25))
    classifier = classifier_of(inputs)
    expected = plain_logits(classifier, classifier.parameters, classifier.standardised(inputs))
    torch.testing.assert_close(classifier.logits(levels)[1].flatten(1).T, expected)


def test_smoothing_a_batch_equals_smoothing_each_frame(generator):
    logits, colours = torch.randn(2, 2, 3, 20, 30, generator=generator)
    logits[:, 0, :4] = logits[:, 0, -4:] = 30  # The first and the last rows have no neighbours beyond them.
    alone = [mean_field(logits[[row]], colours[[row]] / 9, radius=2) for row in (0, 1)]
    torch.testing.assert_close(mean_field(logits, colours / 9, radius=2), torch.cat(alone))
    assert not torch.allclose(torch.cat(alone), logits.softmax(1))


def test_dilation_agrees_with_scipy(generator):
    mask = torch.rand(11, 17, generator=generator) < 0.03
    assert np.array_equal(dilate(mask, 2), ndimage.maximum_filter(mask, 5))


def test_the_cameras_motion_is_taken_out():
    y, x = torch.meshgrid(torch.arange(40.0), torch.arange(60.0), indexing="ij")
    camera = torch.stack([0.1 * x + 2, 0.001 * x * y]).expand(1, 2, -1, -1, -1)
    flows = camera.clone()
    flows[:, :, 0, 10:20, 20:30] += 8
    assert (camera_flow(flows, torch.ones(1, 40, 60)) - camera).abs().max() < 0.1


def test_draws_follow_the_weights():
    drawn = draw(torch.tensor([0.0, 1, 0, 3, 0]), 400, np.random.default_rng(0))
    assert drawn.bincount(minlength=5).tolist() == [0, 100, 0, 300, 0]


def test_position_tells_several_objects_their_height_but_not_their_side():
    objects = torch.zeros(1, 2, 41, 61)
    objects[0, 0, 10:20, 10:20] = objects[0, 1, 20:30, 40:50] = 1
    across, down, _ = _position(objects)[0]
    assert not across.any()
    assert down[10, 15] < -0.15 and down[29, 45] > 0.15


@pytest.mark.usefixtures("light_presets")
def test_without_an_anchor_model_the_carrier_runs_alone():
    video, truth = scene(12, movers=TWO)
    result = stv.segment(video, {4: truth[4]}, preset=replace(PRESETS["fast"], anchors=None))
    assert min(iou(result.masks[t] == name, truth[t] == name) for t in (0, 11) for name in (3, 200)) > 0.85
