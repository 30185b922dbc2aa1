"""DINOv2 small (Oquab et al., 2023), whose tokens say what each part of a picture is."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from stv_torch.core.devices import upload
from stv_torch.core.grids import Size, size_of
from stv_torch.models.building import normalised, timm_model

PATCH = 14  # Pixels across a token.

# From (B, 3, 14 h, 14 w) images, uint8 or in [0, 1], to (B, h, w, 384) float32 tokens of unit length.
Tokenizer = Callable[[Tensor], Tensor]

# From the checkpoint's names, which are those of transformers, to timm's.
_RENAMED = {
    "embeddings.cls_token": "cls_token",
    "embeddings.position_embeddings": "pos_embed",
    "embeddings.patch_embeddings.projection": "patch_embed.proj",
    "encoder.layer.": "blocks.",
    "attention.output.dense": "attn.proj",
    "layer_scale": "ls",
    "lambda1": "gamma",
    "layernorm": "norm",
}
_QUERY = "attention.attention.query"
_KEPT_GRIDS = 16  # Sizes whose position embeddings are kept.


class Dino:
    """The plain `Tokenizer`, in timm's modules."""

    def __init__(self, weights: dict[str, Tensor], device: torch.device, dtype: torch.dtype) -> None:
        weights = in_timms_layout(weights)
        self._positions = Positions(weights, device, dtype)
        self._dtype = dtype
        model = timm_model("vit_small_patch14_dinov2", weights)
        for block in model.blocks:
            block.ls1 = _folded_into(block.attn.proj, block.ls1)
            block.ls2 = _folded_into(block.mlp.fc2, block.ls2)
        self._model = model.to(device, dtype)

    def __call__(self, images: Tensor) -> Tensor:
        model = self._model
        patches = model.patch_embed.proj(normalised(images, self._dtype))
        grid = size_of(patches)
        patches = patches.flatten(2).transpose(1, 2)
        tokens = torch.cat([model.cls_token.expand(len(images), -1, -1), patches], 1)
        tokens = model.norm(model.blocks(tokens + self._positions(grid)))
        return F.normalize(tokens[:, 1:].float(), dim=2).unflatten(1, grid)


def _folded_into(layer: nn.Linear, scale: Any) -> nn.Module:
    """Let a layer do the work of the LayerScale after it. Returns what takes that one's place."""
    layer.weight = nn.Parameter(layer.weight * scale.gamma[:, None], requires_grad=False)
    layer.bias = nn.Parameter(layer.bias * scale.gamma, requires_grad=False)
    return nn.Identity()


class Positions:
    """Maps a grid's size to its (1 + h w, D) position embeddings, of which the class token's is first.

    timm would resample them in every call, by an operator that MPS lacks.
    """

    def __init__(self, weights: dict[str, Tensor], device: torch.device, dtype: torch.dtype) -> None:
        self._of_class, patches = weights["pos_embed"][0].tensor_split([1])
        self._of_patches = patches.T.unflatten(1, (math.isqrt(len(patches)), -1))
        self._device = device
        self._dtype = dtype
        self._kept = functools.lru_cache(_KEPT_GRIDS)(self._resampled)

    def __call__(self, grid: Size) -> Tensor:
        return self._kept(grid)

    def _resampled(self, grid: Size) -> Tensor:
        patches = F.interpolate(self._of_patches[None], grid, mode="bicubic")[0]
        return upload(torch.cat([self._of_class, patches.flatten(1).T]).to(self._dtype), self._device)


def in_timms_layout(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """timm has other names, one matrix for queries, keys and values, and no mask token."""
    converted = {}
    for name, tensor in weights.items():
        if _QUERY in name:
            parts = [weights[name.replace("query", part)] for part in ("query", "key", "value")]
            name = name.replace(_QUERY, "attn.qkv")
            tensor = torch.cat(parts)
        elif "attention.attention" in name or "mask_token" in name:
            continue
        for theirs, timms in _RENAMED.items():
            name = name.replace(theirs, timms)
        converted[name] = tensor
    return converted
