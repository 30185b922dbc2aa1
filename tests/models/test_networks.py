import subprocess
import sys
from unittest import mock

import pytest
import safetensors.torch
import skimage.data
import timm
import torch
import torch.nn.functional as F

from stv_torch.core.devices import fastest_dtype
from stv_torch.models import int8
from stv_torch.models.building import import_timm, timm_model
from stv_torch.models.catalogue import RESNET
from stv_torch.models.filter_bank import FilterBank
from stv_torch.models.int8_resnet import Int8ResNetStages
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


@pytest.mark.parametrize("picture", [skimage.data.chelsea, skimage.data.astronaut])
@torch.no_grad()
def test_the_int8_stages_agree_with_the_plain_ones(picture):
    if not int8.is_worthwhile(CPU):
        pytest.skip("this torch has no int8 operators")
    dtype = fastest_dtype(CPU)
    images = torch.from_numpy(picture()[::2, ::2][:140, :210].copy()).permute(2, 0, 1)[None]
    images = torch.cat([images, images.flip(3)])
    images = images[..., :129, :209]
    plain = ResNetStages(weights_of(RESNET), CPU, torch.float32)(images)
    network = Int8ResNetStages(weights_of(RESNET), CPU, dtype)
    assert all(0 < (a - b).norm() < 0.15 * a.norm() for a, b in zip(plain, network(images), strict=True))
    assert torch.equal(network(images / 255)[3], network(images)[3])


@pytest.mark.parametrize("operator", ["qlinear_pointwise", "qconv2d_pointwise"])
@pytest.mark.parametrize("fault", [RuntimeError("not on this CPU"), lambda *_: torch.zeros(())])
def test_an_int8_operator_that_fails_or_is_wrong_is_not_used(monkeypatch, operator, fault):
    broken = mock.Mock(side_effect=fault, binary=mock.Mock(side_effect=fault))
    monkeypatch.setattr(torch.ops.onednn, operator, broken, raising=False)
    monkeypatch.setattr(int8, "_passes_trial", int8._passes_trial.__wrapped__)
    assert isinstance(load_backbone(CPU), ResNetStages)


def test_the_backbone_in_int8_needs_no_slow_import():
    if not int8.is_worthwhile(CPU):
        pytest.skip("this torch has no int8 operators")
    program = (
        "import sys, torch; from stv_torch.models.loading import load_backbone;"
        "load_backbone(torch.device('cpu'));"
        "sys.exit(bool({'timm', 'torchvision', 'transformers'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_with_onednn_switched_off_the_plain_network_runs(monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    images, _ = pictures(49, 65)
    with torch.no_grad():
        plain = ResNetStages(weights_of(RESNET), CPU, torch.float32)
        assert torch.equal(load_backbone(CPU)(images)[3], plain(images)[3])


def test_a_model_is_built_by_a_timm_that_reads_its_drop_rates_from_a_tensor(monkeypatch):
    def create_model(name):
        return torch.nn.Sequential(*(torch.nn.Dropout(rate.item()) for rate in torch.linspace(0, 0.5, 2)))

    monkeypatch.setattr(import_timm(), "create_model", create_model)
    assert [layer.p for layer in timm_model("old", {})] == [0, 0.5]
