"""SAM 2's memory: what it keeps of a frame, and the attention through which a new frame reads that."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.models.sam.positions import grid_places, rotary_angles, sine_encoding, time_encoding

_POSITION_WEIGHT = 0.1  # Of the sine encoding that SAM 2 adds to the frame that reads.


class Memory(NamedTuple):
    """What SAM 2 keeps of N objects on one frame."""

    features: Tensor  # (N, 64, S / 16, S / 16)
    pointers: Tensor  # (N, 256)

    def rows(self, indices: Sequence[int] | Tensor) -> "Memory":
        """Return the memory of the objects at `indices`."""
        if isinstance(indices, Tensor):
            return Memory(*(part[indices] for part in self))
        return Memory(*(torch.cat([part[:0], *(part[index, None] for index in indices)]) for part in self))

    @staticmethod
    def joined(memories: Sequence["Memory"]) -> "Memory":
        """Return one memory with the objects of all `memories`, which come from pictures of one size."""
        return Memory(*(torch.cat(parts) for parts in zip(*memories, strict=True)))


class MemoryReader:
    """Conditions a frame's (1, D, h, h) features on the memories of N objects, which gives (N, D, h, h)."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def __call__(self, features: Tensor, given: Sequence[Memory], recent: Sequence[Memory]) -> Tensor:
        _, channels, side, _ = features.shape
        places = grid_places(side, features.device)
        angles = rotary_angles(places * side, channels)
        keys, values, key_angles = self._tokens(given, recent, side, channels)
        tokens = features.flatten(2).mT + _POSITION_WEIGHT * sine_encoding(places, side, channels)
        for layer in self._model.memory_attention.layers:
            normed = layer.layer_norm1(tokens)
            tokens = tokens + _attend(layer.self_attn, normed, normed, normed, angles, angles)
            normed = layer.layer_norm2(tokens).expand(len(keys), -1, -1)
            tokens = tokens + _attend(layer.cross_attn_image, normed, keys, values, angles, key_angles)
            tokens = tokens + layer.linear2(layer.activation(layer.linear1(layer.layer_norm3(tokens))))
        return self._model.memory_attention.layer_norm(tokens).mT.unflatten(2, (side, side))

    def _tokens(
        self, given: Sequence[Memory], recent: Sequence[Memory], side: int, channels: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        model = self._model
        ages = model.memory_temporal_positional_encoding[:, 0, 0]  # The last one marks a given frame.
        dated = [(memory, ages[-1]) for memory in given]
        dated += zip(reversed(recent), ages[:-1], strict=False)
        keys, values, angles = [], [], []
        for memory, age in dated:
            _, width, own_side, _ = memory.features.shape
            places = grid_places(own_side, age.device)
            values.append(memory.features.flatten(2).mT)
            keys.append(values[-1] + sine_encoding(places, own_side, width) + age)
            angles.append(rotary_angles(places * side, channels))
        pointers = torch.stack([memory.pointers for memory in (*given, *recent)], 1)
        distances = torch.arange(pointers.shape[1], 0, -1, dtype=torch.float32, device=ages.device)
        times = time_encoding(distances / (model.config.max_object_pointers_in_encoder - 1), channels)
        times = model.temporal_positional_encoding_projection_layer(times)
        pieces = pointers.unflatten(2, (-1, ages.shape[1]))
        values.append(pieces.flatten(1, 2))
        keys.append((pieces + times[:, None]).flatten(1, 2))
        angles.append(ages.new_zeros(keys[-1].shape[1], channels // 2))
        return torch.cat(keys, 1), torch.cat(values, 1), torch.cat(angles)


def _attend(
    layer: Any, queries: Tensor, keys: Tensor, values: Tensor, angles: Tensor, key_angles: Tensor
) -> Tensor:
    queries = _rotated(layer.q_proj(queries), angles)
    keys = _rotated(layer.k_proj(keys), key_angles)
    read = F.scaled_dot_product_attention(queries[:, None], keys[:, None], layer.v_proj(values)[:, None])
    return layer.o_proj(read[:, 0])


def _rotated(tokens: Tensor, angles: Tensor) -> Tensor:
    first, second = tokens.unflatten(-1, (-1, 2)).unbind(-1)
    cos, sin = angles.cos(), angles.sin()
    return torch.cat([first * cos - second * sin, second * cos + first * sin], -1)
