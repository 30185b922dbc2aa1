"""The two operations in which SAM 2 spends its time, each in the form that is quickest on a device."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from stv_torch.core.devices import bands, fastest_dtype
from stv_torch.models import int8

_LEAST_INT8_WIDTH = 128  # Rounding the input of a narrower layer takes as long as the integers save.
_COPIES = 4  # A band's widest tensor is not alone in the cache.


class Dense(nn.Module):
    """A linear layer that computes in `dtype`, which may be int8. Its output is never of integers."""

    def __init__(self, weight: Tensor, bias: Tensor, dtype: torch.dtype) -> None:
        super().__init__()
        self.width = len(weight)
        self._integers = None
        if dtype == torch.int8 and min(weight.shape) >= _LEAST_INT8_WIDTH:
            self._integers = int8.Linear(weight, bias)
            self.bias = bias
        else:
            float_dtype = fastest_dtype(weight.device) if dtype == torch.int8 else dtype
            self._weight = weight.to(float_dtype)
            self.bias = bias.to(float_dtype)

    @classmethod
    def merging(cls, *layers: Any, dtype: torch.dtype) -> "Dense":
        """Return one layer that does what linear layers or 1 x 1 convolutions do one after another."""
        weight, bias = layers[0].weight.flatten(1), layers[0].bias
        for layer in layers[1:]:
            later = layer.weight.flatten(1)
            weight, bias = later @ weight, later @ bias + layer.bias
        return cls(weight, bias, dtype)

    def forward(self, tokens: Tensor) -> Tensor:
        if self._integers is None:
            return F.linear(tokens.to(self._weight.dtype), self._weight, self.bias)
        return self._integers(tokens.flatten(0, -2).float()).unflatten(0, tokens.shape[:-1])


def in_bands(function: Callable[[Tensor], Tensor], rows: Tensor, row_values: int, unit: int = 1) -> Tensor:
    """Apply `function` to bands of `rows` that fit a CPU's cache. Another device takes all rows at once.

    `row_values` is how many numbers the function's widest tensor has for each row. A band's length is a
    multiple of `unit`.
    """
    parts = bands(-(-len(rows) // unit), 4 * _COPIES * row_values * unit, rows.device)
    if len(parts) == 1:
        return function(rows)
    return torch.cat([function(rows[part.start * unit : part.stop * unit]) for part in parts])


def attention(
    queries: Tensor, keys: Tensor, values: Tensor, dtype: torch.dtype, bias: Tensor | None = None
) -> Tensor:
    """Return the attention of (B, heads, tokens, D) tensors. A (B, 1, 1, keys) `bias` is added to the scores.

    The values may be narrower than the keys. Only on CUDA does torch have a fused kernel for that. Its
    kernel for CPUs is also no quicker in bfloat16 than in float32, whereas plain matrix products are.
    """
    queries, keys, values = (part.to(dtype) for part in (queries, keys, values))
    bias = None if bias is None else bias.to(dtype)
    width = values.shape[3]
    is_narrow = width < keys.shape[3]
    if queries.is_cpu and (is_narrow or dtype == torch.bfloat16):
        return _attention_in_bands(queries, keys, values, bias)
    if is_narrow and not queries.is_cuda:
        values = F.pad(values, (0, keys.shape[3] - width))
    return F.scaled_dot_product_attention(queries, keys, values, bias)[..., :width]


def _attention_in_bands(queries: Tensor, keys: Tensor, values: Tensor, bias: Tensor | None) -> Tensor:
    scaled_keys = (keys * keys.shape[3] ** -0.5).contiguous().mT
    values = values.contiguous()

    def attend(band: Tensor) -> Tensor:
        scores = band.movedim(0, 2) @ scaled_keys
        if bias is not None:
            scores += bias
        return (scores.softmax(3) @ values).movedim(2, 0)

    return in_bands(attend, queries.movedim(2, 0), keys.shape[:3].numel()).movedim(0, 2)
