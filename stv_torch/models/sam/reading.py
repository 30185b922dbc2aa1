"""SAM 2's memory attention, through which a new frame reads the memories of its objects."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stv_torch.models.sam.layers import Dense, attention, in_bands
from stv_torch.models.sam.memory import Memory
from stv_torch.models.sam.positions import Rotation, grid_places, sine_encoding, time_encoding

_POSITION_WEIGHT = 0.1  # Of the sine encoding that SAM 2 adds to the frame that reads.


class Query(NamedTuple):
    """A frame that has been through the layers that come before any memory, which all objects share."""

    tokens: Tensor  # (1, side * side, D)
    rotation: Rotation
    side: int


class _Source(NamedTuple):
    """The tokens that an attention reads."""

    keys: Tensor  # (N, K, channels)
    values: Tensor
    rotation: Rotation
    bias: Tensor | None = None  # (N, 1, 1, K)


class MemoryReader:
    """Conditions a frame's features on the memories of N objects."""

    def __init__(self, model: Any, linear_dtype: torch.dtype, attention_dtype: torch.dtype) -> None:
        self._layers = [
            _Layer(layer, linear_dtype, attention_dtype) for layer in model.memory_attention.layers
        ]
        self._norm = model.memory_attention.layer_norm
        self._ages = model.memory_temporal_positional_encoding[:, 0, 0]  # The last marks a given frame.
        self._time_projection = model.temporal_positional_encoding_projection_layer
        self._encodes_times = model.config.enable_temporal_pos_encoding_for_object_pointers
        self._longest_time = model.config.max_object_pointers_in_encoder - 1

    def query(self, features: Tensor) -> Query:
        """Prepare a frame's (1, D, h, h) features for `read`."""
        _, channels, side, _ = features.shape
        places = grid_places(side, features.device)
        rotation = Rotation.of(places * side - 0.5, channels)
        tokens = features.flatten(2).mT + _POSITION_WEIGHT * sine_encoding(places, side, channels)
        return Query(self._layers[0].attend_to_frame(tokens, rotation), rotation, side)

    def read(self, query: Query, given: Sequence[Memory], recent: Sequence[Memory]) -> Tensor:
        """Return the frame's (N, D, h, h) features for each object."""
        source = self._source(query, given, recent)
        tokens = query.tokens
        for index, layer in enumerate(self._layers):
            if index > 0:
                tokens = layer.attend_to_frame(tokens, query.rotation)
            tokens = layer.attend_to_memory(tokens, query.rotation, source)
            tokens = layer.feed_forward(tokens)
        return self._norm(tokens).mT.unflatten(2, (query.side, query.side))

    def _source(self, query: Query, given: Sequence[Memory], recent: Sequence[Memory]) -> _Source:
        """Join the memories' tokens and pointers. Places are scaled to the cells of the frame that reads."""
        dated = [(memory, self._ages[-1]) for memory in given]
        dated += zip(reversed(recent), self._ages[:-1], strict=False)
        parts = [memory._replace(keys=memory.keys + age) for memory, age in dated]
        parts.append(self._pointer_tokens([*given, *recent], query.side))
        values, keys, places, counts, _ = (torch.cat(part, 1) for part in zip(*parts, strict=True))
        rotation = Rotation.of(places * query.side - 0.5, query.tokens.shape[2])
        return _Source(keys, values, rotation, counts.log()[:, None, None])

    def _pointer_tokens(self, memories: Sequence[Memory], side: int) -> Memory:
        """Cut each pointer into tokens as wide as a memory's, at the place that RoPE does not turn."""
        pointers = torch.stack([memory.pointers for memory in memories], 1)
        keys = values = pointers.unflatten(2, (-1, self._ages.shape[1]))
        if self._encodes_times:
            distances = torch.arange(len(memories), 0, -1, dtype=torch.float32, device=pointers.device)
            times = time_encoding(distances / self._longest_time, pointers.shape[2])
            keys = values + self._time_projection(times)[:, None]
        keys, values = keys.flatten(1, 2), values.flatten(1, 2)
        places = values.new_full((*values.shape[:2], 2), 0.5 / side)
        return Memory(values, keys, places, torch.ones_like(values[..., 0]), pointers[:, 0])


class _Layer:
    """The three residual steps of one layer, on (N, tokens, D) tokens."""

    def __init__(self, layer: Any, linear_dtype: torch.dtype, attention_dtype: torch.dtype) -> None:
        self._norms = layer.layer_norm1, layer.layer_norm2, layer.layer_norm3
        self._to_frame = _Attention(layer.self_attn, linear_dtype, attention_dtype)
        self._to_memory = _Attention(layer.cross_attn_image, linear_dtype, attention_dtype)
        self._widen = Dense.merging(layer.linear1, dtype=linear_dtype)
        self._narrow = Dense.merging(layer.linear2, dtype=linear_dtype)
        self._activation = layer.activation

    def attend_to_frame(self, tokens: Tensor, rotation: Rotation) -> Tensor:
        normed = self._norms[0](tokens)
        return tokens + self._to_frame(normed, rotation, _Source(normed, normed, rotation))

    def attend_to_memory(self, tokens: Tensor, rotation: Rotation, source: _Source) -> Tensor:
        return tokens + self._to_memory(self._norms[1](tokens), rotation, source)

    def feed_forward(self, tokens: Tensor) -> Tensor:
        def step(rows: Tensor) -> Tensor:
            return rows + self._narrow(self._activation(self._widen(self._norms[2](rows))))

        return in_bands(step, tokens.flatten(0, 1), self._widen.width).view(tokens.shape)


class _Attention:
    """Attention with RoPE. It has one head, so the values can be projected after they have been averaged."""

    def __init__(self, layer: Any, linear_dtype: torch.dtype, attention_dtype: torch.dtype) -> None:
        self._query, self._key = (
            Dense(Rotation.unpaired(own.weight), Rotation.unpaired(own.bias), linear_dtype)
            for own in (layer.q_proj, layer.k_proj)
        )
        self._out = Dense.merging(layer.v_proj, layer.o_proj, dtype=linear_dtype)
        self._dtype = attention_dtype

    def __call__(self, tokens: Tensor, rotation: Rotation, source: _Source) -> Tensor:
        keys = source.rotation.turn(self._key(source.keys))
        queries = rotation.turn(self._query(tokens)).expand(len(keys), -1, -1)
        read = attention(queries[:, None], keys[:, None], source.values[:, None], self._dtype, source.bias)
        return self._out(read[:, 0])
