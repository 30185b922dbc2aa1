"""Other networks as the backbone. All here are small and random, so nothing is fetched."""

import copy

import numpy as np
import pytest
import timm
import torch
import torch.nn.functional as F
import torchvision
from timm.models.resnet import BasicBlock, ResNet
from torch import nn

import stv_torch as stv
from stv_torch.evaluation.metrics import region_similarity
from stv_torch.evaluation.runner import settings_of
from stv_torch.models.foreign_backbone import ForeignBackbone
from stv_torch.models.loading import load_backbone
from stv_torch.run.opening import Options
from tests.pretended_device import PretendedDevice
from tests.scenes import scene

CPU = torch.device("cpu")
VIT = {"embed_dim": 24, "depth": 2, "num_heads": 2}


class Averages(nn.Module):
    """Each cell is the mean colour around its centre, so a map shows where it was taken from."""

    def __init__(self, kernel, stride, padding=0, form=lambda maps: maps, img_size=None):
        super().__init__()
        self.layer = nn.Conv2d(3, 3, kernel, stride, padding, groups=3, bias=False)
        nn.init.constant_(self.layer.weight, 1 / kernel**2)
        self.form, self.img_size = form, img_size
        self.pretrained_cfg = {"mean": (0.5, 0.25, 0.0), "std": (0.5, 0.25, 2.0)}

    def forward(self, images):
        assert self.img_size in (None, images.shape[2:])
        return self.form(self.layer(images))


def tokens(maps):
    return F.pad(maps.flatten(2).mT, (0, 0, 5, 0))


def convolutions():
    return nn.Sequential(nn.Conv2d(3, 8, 3, 2, 1), nn.BatchNorm2d(8), nn.ReLU(), nn.Conv2d(8, 600, 3, 4, 1))


def vit(**options):
    return timm.create_model("vit_tiny_patch16_224", **VIT, **options)


@pytest.mark.parametrize(
    ("model", "level"),
    [
        (Averages(5, 4, 2), 1),
        (Averages(7, 4), 1),
        (Averages(8, 8, form=lambda maps: {"last": maps.permute(0, 2, 3, 1)}), 2),
        (Averages(14, 14, form=tokens), 3),
        (Averages(16, 16, form=tokens, img_size=(256, 256)), 3),
        (Averages(33, 32, 16, form=lambda maps: [maps]), 3),
    ],
    ids=["padded", "unpadded", "channels last", "tokens", "fixed size", "stride 32"],
)
def test_maps_are_normalised_and_aligned_with_the_levels(model, level):
    y, x = torch.meshgrid(torch.arange(145.0), torch.arange(209.0), indexing="ij")
    picture = torch.stack([x / 208, y / 144, torch.ones_like(x)])[None]
    maps, step = ForeignBackbone(model, CPU)(picture), 2 << level
    assert [found.shape[2:] for found in maps] == [(73, 105), (37, 53), (19, 27), (10, 14)]
    inner = maps[level][0, :, 32 // step : -48 // step, 32 // step : -48 // step].float()
    red, green = inner[:2] / inner[2] / 2
    places = torch.stack([x, y])[:, ::step, ::step][:, 32 // step : -48 // step, 32 // step : -48 // step]
    errors = torch.stack([(red * 0.5 + 0.5) * 208, (green * 0.25 + 0.25) * 144]) - places
    assert errors.abs().max() < 1  # An unpadded convolution may be half a pixel off; bfloat16 adds to that.
    assert torch.equal(maps[0], load_backbone(CPU)(picture)[0])


@pytest.mark.parametrize(
    ("make", "channels"),
    [
        (convolutions, [32, 64, 128, 64]),
        (lambda: timm.create_model("resnet10t", features_only=True), [32, 64, 128, 256]),
        (lambda: timm.create_model("convnext_atto", features_only=True), [32, 40, 80, 256]),
        (vit, [32, 64, 64, 24]),
        (lambda: vit(img_size=70, patch_size=7), [32, 64, 24, 64]),
        (
            lambda: torchvision.models.SwinTransformer([4, 4], 12, [1, 1], [1, 1], [7, 7]).features,
            [32, 64, 24, 64],
        ),
    ],
)
def test_real_architectures_give_bounded_levels(make, channels):
    maps = ForeignBackbone(make(), CPU)(torch.randint(255, (1, 3, 49, 81), dtype=torch.uint8))
    assert [level.shape[1] for level in maps] == channels
    assert all(level.isfinite().all() for level in maps)


SMALL = {"hidden_size": 24, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}
STAGES = {"embed_dim": 8, "depths": [1] * 4, "num_heads": [1] * 4}


def from_transformers(name, **options):
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    return getattr(transformers, f"{name}Model")(getattr(transformers, f"{name}Config")(**options))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Dinov2WithRegisters", SMALL),
        ("Swin", STAGES),
        (
            "Yolos",
            {**SMALL, "image_size": [224, 224], "num_detection_tokens": 10},
        ),
    ],
)
def test_a_model_of_transformers_sees_a_change_where_it_is_even_on_a_small_picture(name, options):
    backbone = ForeignBackbone(from_transformers(name, **options), CPU)
    plain = torch.full((1, 3, 97, 129), 0.5)
    marked = plain.clone()
    marked[0, 0, 32:64, 64:96] = 1
    change = (backbone(marked)[3] - backbone(plain)[3])[0].float().norm(dim=0)
    row, column = divmod(int(change.argmax()), change.shape[1])
    assert 32 <= 16 * row <= 64 and 64 <= 16 * column <= 96


@pytest.mark.parametrize("mask_ratio", [0.75, 0.0])
def test_shuffled_tokens_are_refused(mask_ratio):
    model, seed = from_transformers("ViTMAE", **SMALL, mask_ratio=mask_ratio), torch.get_rng_state()
    with pytest.raises(stv.InputError, match="not in the order of the picture's patches"):
        ForeignBackbone(model, CPU)
    assert torch.equal(seed, torch.get_rng_state())


@pytest.mark.parametrize("make", [convolutions, vit])
def test_it_is_used_and_the_callers_module_is_left_alone(make):
    (video, truth), module, calls = scene(), make().double().train(), []
    next(part for part in module.modules() if isinstance(part, nn.Conv2d)).register_forward_hook(
        lambda _, inputs, __: calls.extend(inputs[0])
    )
    before, seed = copy.deepcopy(module.state_dict()), torch.get_rng_state()
    result = stv.segment(video, truth[0], preset="fast", backbone=module, device="cpu")
    assert region_similarity(result.masks[-1].numpy() > 0, truth[-1] > 0) > 0.7
    assert len(calls) > len(video) and f"backbone {type(module).__name__}" in result.summary
    assert all(part.training for part in module.modules()) and torch.equal(seed, torch.get_rng_state())
    assert all(w.requires_grad and w.grad is None and w.dtype == torch.double for w in module.parameters())
    assert all(torch.equal(value, before[key]) for key, value in module.state_dict().items())


@pytest.mark.parametrize(("kind", "make"), [("cuda", convolutions), ("mps", vit)])
def test_on_another_device(kind, make):
    (video, truth), module = scene(), make()
    with PretendedDevice(kind) as gpu:
        result = stv.segment(video[:3], truth[0], preset="fast", backbone=module, device=gpu.device)
        assert result.masks.device == gpu.device
        assert all(weight.device == CPU for weight in module.parameters())
    assert not any(place.startswith("foreign_backbone") for place in gpu.waits)


@pytest.fixture
def hub(monkeypatch):
    """timm's models, made small. Records those asked for with weights, and fails on them if `offline`."""

    def create_model(name, pretrained=False, **options):
        if pretrained:
            print("Downloading")
            create_model.asked.append(name)
            if create_model.offline:
                raise OSError("no connection\nand more")
        return real(name, **options, **(VIT if "vit" in name else {}))

    real, create_model.asked, create_model.offline = timm.create_model, [], False
    monkeypatch.setattr(timm, "create_model", create_model)
    return create_model


@pytest.mark.parametrize("name", ["resnet10t", "vit_tiny_patch16_224"])
def test_a_name_loads_weights_and_a_saved_analysis_remembers_it(name, hub, clip, stv_cli, tmp_path):
    saved, seed = tmp_path / "clip.stv", torch.get_rng_state()
    status, out, err = stv_cli("analyze", clip.folder, "-o", saved, "--preset", "fast", "--backbone", name)
    assert status == 0 and "Downloading" in err and "Downloading" not in out
    assert f"backbone {name}" in stv.load(saved).summary and hub.asked == [name, name]
    assert torch.equal(seed, torch.get_rng_state())
    assert "backbone Sequential" in stv.load(saved, backbone=convolutions()).summary


def test_an_older_timm_name_loads_the_weights_that_it_stands_for(hub):
    assert ForeignBackbone("ssl_resnet18", CPU).name == "ssl_resnet18"
    assert hub.asked == ["resnet18.fb_ssl_yfcc100m_ft_in1k"]


def test_with_a_folder_of_models_a_name_is_not_downloaded(hub, monkeypatch, tmp_path):
    monkeypatch.setenv("STV_MODELS", str(tmp_path))
    with pytest.raises(stv.InputError, match=r"resnet10t\.c3_in1k\.safetensors: is missing"):
        ForeignBackbone("resnet10t", CPU)
    assert not hub.asked


def test_a_saved_analysis_says_that_it_lacks_the_module(tmp_path):
    stv.analyze(scene()[0], preset="fast", backbone=convolutions()).save(tmp_path / "clip.stv")
    with pytest.warns(stv.InputWarning, match="does not hold its backbone 'Sequential'"):
        assert "backbone" not in stv.load(tmp_path / "clip.stv").summary


def test_mistakes_get_one_clear_line(hub):
    hub.offline = True
    untrained = min(set(timm.list_models()) - {name.split(".")[0] for name in timm.list_pretrained()})
    for options, words in [
        ({"backbone": "resnet10t"}, "could not be loaded .no connection.; go online"),
        ({"backbone": "resnet51"}, "not a timm model"),
        ({"backbone": untrained}, "no pretrained weights"),
        ({"backbone": "resnet10t", "preset": "paper"}, "'paper' uses no backbone"),
        ({"backbone": np.zeros(3)}, "got ndarray"),
        ({"backbone": nn.Conv2d(1, 4, 3)}, "takes a batch of RGB images"),
        ({"backbone": nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten())}, "gives no feature map"),
        ({"backbone": nn.Threshold(1e9, 0)}, "constant or non-finite"),
        ({"backbone": nn.Conv2d(3, 4, 3, device="meta")}, "has no weights"),
    ]:
        with pytest.raises(stv.InputError, match=words):
            stv.VideoPredictor(**options)
    assert hub.asked == ["resnet10t"]


def test_a_benchmark_tells_weights_apart():
    first, second = (ResNet(BasicBlock, [1, 1, 1, 1]) for _ in range(2))
    same, again, other = (settings_of(Options.of(backbone=m), None) for m in (first, first, second))
    assert same == again != other
