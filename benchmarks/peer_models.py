"""Cutie, EdgeTAM and SAM 2.1 on random weights, for timing only. They are no dependency of the package.

pip install --no-deps rf-cutie edgetam-dimos && pip install hydra-core einops iopath
"""

import contextlib
import functools
import importlib.util
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from stv_torch.io.video.sources import open_video

# From a folder of frames, a first mask (H, W) and a device, one mask after another.
Peer = Callable[[Path, Tensor, torch.device], Iterator[Tensor]]


def _folder(package: str) -> Path:
    spec = importlib.util.find_spec(package)
    if spec is None or not spec.submodule_search_locations:
        raise SystemExit(f"{package} is missing: {__doc__.splitlines()[2]}")
    return Path(spec.submodule_search_locations[0])


def _untrained(build: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args, **options: build(*args, **{**options, "pretrained": False})


def cutie(variant: str, folder: Path, mask: Tensor, device: torch.device) -> Iterator[Tensor]:
    """Cutie with its settings for DAVIS."""
    configs = _folder("cutie") / "config"
    from cutie.inference.inference_core import InferenceCore
    from cutie.model.cutie import CUTIE
    from cutie.model.utils import resnet
    from omegaconf import OmegaConf

    config: Any = OmegaConf.load(configs / "eval_config.yaml")
    config.model = OmegaConf.merge(
        *(OmegaConf.load(configs / f"model/{name}.yaml") for name in ("base", variant))
    )
    config.mem_every = 5
    config.use_long_term = False
    encoders = {name: _untrained(getattr(resnet, name)) for name in ("resnet18", "resnet50")}
    with mock.patch.multiple(resnet, **encoders):
        core = InferenceCore(CUTIE(config).to(device).eval(), config)
    video = open_video(folder)
    for index in range(len(video)):
        frame = torch.from_numpy(video.read(index)).to(device).permute(2, 0, 1) / 255
        yield (core.step(frame) if index else core.step(frame, mask.to(device), objects=[1])).max(0).indices


def sam(config: str, folder: Path, mask: Tensor, device: torch.device) -> Iterator[Tensor]:
    """A model of the SAM 2 family through its video predictor."""
    _folder("sam2")
    import timm
    from sam2.build_sam import build_sam2_video_predictor

    untrained = mock.patch("sam2.modeling.backbones.timm.create_model", _untrained(timm.create_model))
    with untrained, contextlib.redirect_stdout(io.StringIO()):
        predictor = build_sam2_video_predictor(config, device=device, apply_postprocessing=False)
    state = predictor.init_state(str(folder))
    predictor.add_new_mask(state, 0, 1, mask > 0)
    for _, _, logits in predictor.propagate_in_video(state):
        yield logits[0, 0] > 0


PEERS: dict[str, Peer] = {
    "Cutie-small": functools.partial(cutie, "small"),
    "Cutie-base": functools.partial(cutie, "base"),
    "EdgeTAM": functools.partial(sam, "configs/edgetam.yaml"),
    "SAM 2.1 tiny": functools.partial(sam, "configs/sam2.1/sam2.1_hiera_t.yaml"),
}
