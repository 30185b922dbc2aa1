from unittest import mock

import pytest
import safetensors.torch
import skimage.data
import timm
import torch
import torch.nn.functional as F

from stv_torch.models.catalogue import DINO, RESNET
from stv_torch.models.dino import Dino
from stv_torch.models.filter_bank import FilterBank
from stv_torch.models.int8 import use_int8_layers
from stv_torch.models.loading import load_backbone
from stv_torch.models.resnet import ResNetStages
from stv_torch.models.store import read_weights

CPU = torch.device("cpu")


def weights_of(model):
    return safetensors.torch.load(read_weights(model))


def pictures(height, width):
    """uint8, and as the networks take them."""
    noise = torch.rand(1, 3, 6, 8, generator=torch.Generator().manual_seed(0))
    images = (F.interpolate(noise, (height, width), mode="bilinear") * 255).byte()
    mean, spread = torch.tensor([timm.data.IMAGENET_DEFAULT_MEAN, timm.data.IMAGENET_DEFAULT_STD])
    return images, (images / 255 - mean[:, None, None]) / spread[:, None, None]


@torch.no_grad()
def test_tokens_equal_those_of_transformers():
    transformers = pytest.importorskip("transformers")
    images, plain = pictures(56, 84)
    reference = transformers.Dinov2Model.from_pretrained(DINO.repository, revision=DINO.revision)
    expected = F.normalize(reference(plain).last_hidden_state[:, 1:], dim=2).unflatten(1, (4, 6))
    torch.testing.assert_close(
        Dino(weights_of(DINO), CPU, torch.float32)(images), expected, atol=1e-4, rtol=0
    )


@torch.no_grad()
def test_the_folded_stages_equal_timms_and_draw_no_random_numbers():
    images, plain = pictures(49, 65)
    reference = timm.create_model("resnet18").eval()
    reference.load_state_dict(weights_of(RESNET))
    expected = reference.layer1[0](reference.maxpool(reference.bn1(reference.conv1(plain)).relu()))
    seed = torch.get_rng_state()
    found = ResNetStages(weights_of(RESNET), CPU, torch.float32)(images)[1]
    assert torch.equal(seed, torch.get_rng_state())
    found, expected = found[0].flatten(1), expected[0].flatten(1)  # This level is only rotated.
    torch.testing.assert_close(found.T @ found, expected.T @ expected, atol=1e-2, rtol=1e-3)


def test_the_filter_bank_has_the_same_levels_and_tells_textures_of_one_colour_apart():
    images = torch.zeros(1, 3, 49, 129)
    images[:, :, torch.arange(49) % 4 < 2, :64] = 1
    images[..., (torch.arange(129) % 4 < 2) & (torch.arange(129) >= 64)] = 1
    levels = FilterBank(torch.float32)(images)
    assert [level.shape[2:] for level in levels] == [(25, 65), (13, 33), (7, 17), (4, 9)]
    gaps = (levels[3][0, :, 1, 2] - levels[3][0, :, 1, 6]).abs()
    assert gaps[:3].max() < 0.05 and gaps[3:].max() > 0.5


def has_int8():
    layer = torch.nn.Sequential(torch.nn.Linear(256, 8))
    with torch.no_grad():
        use_int8_layers(layer)
    return not isinstance(layer[0], torch.nn.Linear)


@torch.no_grad()
def test_int8_networks_agree_with_the_plain_ones():
    if not has_int8():
        pytest.skip("this torch has no int8 operators")
    images = torch.from_numpy(skimage.data.chelsea()[::2, ::2][:140, :210].copy()).permute(2, 0, 1)[None]
    plain, quick = (Dino(weights_of(DINO), CPU, torch.float32, in_int8)(images) for in_int8 in (False, True))
    assert 0.97 < (plain * quick).sum(3).mean() < 0.99999
    images = images[..., :129, :209]
    plain, quick = (
        ResNetStages(weights_of(RESNET), CPU, torch.float32, way)(images) for way in (False, True)
    )
    assert all(0 < (a - b).norm() < 0.15 * a.norm() for a, b in zip(plain[1:], quick[1:], strict=True))


@pytest.mark.parametrize("fault", [RuntimeError("not on this CPU"), lambda *_: torch.zeros(4, 8)])
def test_an_int8_operator_that_fails_or_is_wrong_is_not_used(monkeypatch, fault):
    monkeypatch.setattr(torch.ops.onednn, "qlinear_pointwise", mock.Mock(side_effect=fault), raising=False)
    assert not has_int8()


def test_with_onednn_switched_off_the_plain_network_runs(monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    images, _ = pictures(49, 65)
    with torch.no_grad():
        plain = ResNetStages(weights_of(RESNET), CPU, torch.float32)
        assert torch.equal(load_backbone(CPU)(images)[3], plain(images)[3])
