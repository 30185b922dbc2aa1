"""DINOv2 small (Oquab et al., 2023), whose tokens say what each part of a picture is."""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.devices import upload
from stv_torch.core.grids import Size, size_of
from stv_torch.models.building import normalised, timm_model
from stv_torch.models.int8 import use_int8_layers

PATCH = 14  # Pixels across a token.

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
    """Maps (B, 3, 14 h, 14 w) images, uint8 or in [0, 1], to (B, h, w, 384) float32 tokens of unit length."""

    def __init__(
        self, weights: dict[str, Tensor], device: torch.device, dtype: torch.dtype, in_int8: bool = False
    ) -> None:
        weights = _in_timms_layout(weights)
        self._positions = weights["pos_embed"]
        self._device = device
        self._dtype = dtype
        self._model = timm_model("vit_small_patch14_dinov2", weights).to(device, dtype)
        if in_int8:
            use_int8_layers(self._model.blocks)
        self._positions_for = functools.lru_cache(_KEPT_GRIDS)(self._resampled_positions)

    def __call__(self, images: Tensor) -> Tensor:
        model = self._model
        patches = model.patch_embed.proj(normalised(images, self._dtype))
        grid = size_of(patches)
        tokens = torch.cat([model.cls_token.expand(len(images), -1, -1), patches.flatten(2).mT], 1)
        tokens = model.norm(model.blocks(tokens + self._positions_for(grid)))
        return F.normalize(tokens[:, 1:].float(), dim=2).unflatten(1, grid)

    def _resampled_positions(self, grid: Size) -> Tensor:
        """(1, 1 + h w, D). timm would resample them in every call, by an operator that MPS lacks."""
        from timm.layers import resample_abs_pos_embed

        positions = resample_abs_pos_embed(self._positions, list(grid), antialias=False)
        return upload(positions.to(self._dtype), self._device)


def _in_timms_layout(weights: dict[str, Tensor]) -> dict[str, Tensor]:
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
