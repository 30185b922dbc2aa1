"""`Dino` for a CPU, with its linear layers in 8 bits."""

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.grids import size_of
from stv_torch.models.building import normalised
from stv_torch.models.dino import PATCH, Positions, in_timms_layout
from stv_torch.models.int8 import Linear

_HEADS = 6
_BLOCKS = 12
_EPSILON = 1e-6  # The layer norms'.


def _parameters(weights: dict[str, Tensor], name: str) -> tuple[Tensor, Tensor]:
    return weights[f"{name}.weight"], weights[f"{name}.bias"]


def _layer_norm(tokens: Tensor, parameters: tuple[Tensor, Tensor]) -> Tensor:
    return F.layer_norm(tokens, tokens.shape[1:], *parameters, _EPSILON)


class _Block:
    """A transformer block on one picture's (M, D) tokens, which it overwrites. Attention is in `dtype`."""

    def __init__(self, weights: dict[str, Tensor], name: str, dtype: torch.dtype) -> None:
        def linear(layer: str, gains: Tensor | None = None) -> Linear:
            weight, bias = _parameters(weights, f"{name}.{layer}")
            return Linear(weight, bias) if gains is None else Linear(weight * gains[:, None], bias * gains)

        self._norms = [_parameters(weights, f"{name}.norm{number}") for number in (1, 2)]
        width = len(self._norms[0][0])
        query_gains = torch.ones(3 * width)
        query_gains[:width] = (width / _HEADS) ** -0.5
        self._queries_keys_values = linear("attn.qkv", query_gains)
        self._mixing = linear("attn.proj", weights[f"{name}.ls1.gamma"])
        self._widening = linear("mlp.fc1")
        self._narrowing = linear("mlp.fc2", weights[f"{name}.ls2.gamma"])
        self._dtype = dtype

    def __call__(self, tokens: Tensor) -> Tensor:
        tokens += self._mixing(self._attended(_layer_norm(tokens, self._norms[0])))
        tokens += self._narrowing(F.gelu(self._widening(_layer_norm(tokens, self._norms[1]))))
        return tokens

    def _attended(self, tokens: Tensor) -> Tensor:
        stacked = self._queries_keys_values(tokens).to(self._dtype)
        queries, keys, values = stacked.unflatten(1, (3, _HEADS, -1)).permute(1, 2, 0, 3)
        if self._dtype == torch.bfloat16:  # The fused kernel takes over twice as long in this type.
            heads = (queries @ keys.mT).softmax(2) @ values
        else:
            heads = F.scaled_dot_product_attention(queries[None], keys[None], values[None], scale=1)[0]
        return heads.transpose(0, 1).flatten(1).float()


class Int8Dino:
    """Maps images to tokens, as `Dino` does."""

    def __init__(self, weights: dict[str, Tensor], device: torch.device, dtype: torch.dtype) -> None:
        weights = in_timms_layout(weights)
        self._embedding = _parameters(weights, "patch_embed.proj")
        self._class_token = weights["cls_token"][0]
        self._positions = Positions(weights, device, torch.float32)
        self._blocks = [_Block(weights, f"blocks.{number}", dtype) for number in range(_BLOCKS)]
        self._norm = _parameters(weights, "norm")

    def __call__(self, images: Tensor) -> Tensor:
        patches = F.conv2d(normalised(images, torch.float32), *self._embedding, stride=PATCH)
        return torch.stack([self._tokens(own) for own in patches])

    def _tokens(self, patches: Tensor) -> Tensor:
        grid = size_of(patches)
        tokens = torch.cat([self._class_token, patches.flatten(1).T]) + self._positions(grid)
        for block in self._blocks:
            tokens = block(tokens)
        return F.normalize(_layer_norm(tokens[1:], self._norm), dim=1).unflatten(0, grid)
