import pytest
import safetensors.torch
import timm
import torch
import torch.nn.functional as F

from stv_torch.models.catalogue import DINO, RESNET
from stv_torch.models.dino import Dino
from stv_torch.models.filter_bank import FilterBank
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
