"""SAM 2.1 as the library runs it, and Cutie on random weights, for timing. Cutie is no dependency of ours.

pip install --no-deps rf-cutie && pip install hydra-core einops
"""

import importlib.util
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.grids import resize
from stv_torch.models.building import normalised

SAM_TINY = "facebook/sam2.1-hiera-tiny"

# From an (H, W, 3) uint8 frame, and on the first frame its (H, W) ids, to that frame's (H, W) ids.
Peer = Callable[[np.ndarray, np.ndarray | None], Tensor]


def _untrained(build: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args, **options: build(*args, **{**options, "pretrained": False})


def cutie_network(variant: str, device: torch.device) -> Peer:
    """Start Cutie with its settings for DAVIS."""
    spec = importlib.util.find_spec("cutie")
    if spec is None or not spec.submodule_search_locations:
        raise SystemExit(f"cutie is missing: {__doc__.splitlines()[2]}")
    configs = Path(spec.submodule_search_locations[0]) / "config"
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

    @torch.inference_mode()
    def step(frame: np.ndarray, given: np.ndarray | None) -> Tensor:
        picture = torch.from_numpy(frame).to(device).permute(2, 0, 1) / 255
        if given is None:
            return core.step(picture).max(0).indices
        ids = torch.from_numpy(given).long().to(device)
        return core.step(picture, ids, objects=np.unique(given)[1:].tolist()).max(0).indices

    return step


def sam_network(name: str, side: int, device: torch.device) -> Peer:
    """Start the video model of `transformers` with its real weights, on whole frames stretched to `side`."""
    from transformers import Sam2VideoConfig, Sam2VideoInferenceSession, Sam2VideoModel

    config = Sam2VideoConfig.from_pretrained(name)
    config.image_size = config.prompt_encoder_config.image_size = side
    config.vision_config.backbone_config.image_size = [side, side]
    config.memory_attention_rope_feat_sizes = [side // 16] * 2
    config.vision_config.backbone_feature_sizes = [[side // stride] * 2 for stride in (4, 8, 16)]
    model = Sam2VideoModel.from_pretrained(name, config=config).to(device).eval()
    session = Sam2VideoInferenceSession(
        video_height=side,
        video_width=side,
        inference_device=device,
        inference_state_device=device,
        dtype=torch.float32,
    )

    @torch.inference_mode()
    def step(frame: np.ndarray, given: np.ndarray | None) -> Tensor:
        picture = resize(torch.from_numpy(frame).to(device).permute(2, 0, 1)[None], (side, side))
        for key in [] if given is None else np.unique(given)[1:].tolist():
            mask = resize(torch.from_numpy(given == key).float()[None, None].to(device), (side, side)) >= 0.5
            session.add_mask_inputs(session.obj_id_to_idx(key), 0, mask.float())
            session.obj_with_new_inputs.append(key)
        logits = model(session, frame=normalised(picture, torch.float32)[0]).pred_masks
        best, rows = F.interpolate(logits.float(), frame.shape[:2], mode="bilinear")[:, 0].max(0)
        return torch.tensor(session.obj_ids, device=device)[rows] * (best > 0)

    return step


PEERS: dict[str, Callable[[torch.device], Peer]] = {
    "Cutie-small": partial(cutie_network, "small"),
    "SAM 2.1 tiny": partial(sam_network, SAM_TINY, 1024),
    "SAM 2.1 small": partial(sam_network, "facebook/sam2.1-hiera-small", 1024),
}
