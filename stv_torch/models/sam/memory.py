"""SAM 2's memory of a frame, and how it is made from the frame's features and the objects' masks."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.models.sam.layers import Dense
from stv_torch.models.sam.positions import grid_places, sine_encoding

# A memory keeps one cell of every 2 x 2, and this share of all cells more, at the object and around its edge.
_DETAILED_SHARE = 0.15
_INSIDE_WEIGHT = 0.3  # How much a cell inside the object counts in that choice, against one on its edge.
_SURROUNDINGS = 7  # The side, in cells, of the neighbourhood that also counts.


class Memory(NamedTuple):
    """What SAM 2 keeps of N objects on one frame: K tokens for each, and a pointer."""

    values: Tensor  # (N, K, 64)
    keys: Tensor  # (N, K, 64) the values, with an encoding of their places.
    places: Tensor  # (N, K, 2) as shares of the picture's side.
    counts: Tensor  # (N, K) how many cells of the feature map each token stands for.
    pointers: Tensor  # (N, 256)

    def rows(self, indices: Sequence[int] | slice | Tensor) -> "Memory":
        """Return the memory of the objects at `indices`."""
        if isinstance(indices, slice | Tensor):
            return Memory(*(part[indices] for part in self))
        return Memory(*(torch.cat([part[:0], *(part[index, None] for index in indices)]) for part in self))

    @staticmethod
    def joined(memories: Sequence["Memory"]) -> "Memory":
        """Return one memory with the objects of all `memories`, which come from pictures of one size."""
        return Memory(*(torch.cat(parts) for parts in zip(*memories, strict=True)))


class MemoryWriter:
    """Makes the memory of N objects."""

    def __init__(self, model: Any, linear_dtype: torch.dtype, thins: bool) -> None:
        self._encoder = copy.deepcopy(model.memory_encoder)
        for block in self._encoder.memory_fuser.layers:
            block.pointwise_conv1 = Dense.merging(block.pointwise_conv1, dtype=linear_dtype)
            block.pointwise_conv2 = Dense.merging(block.pointwise_conv2, dtype=linear_dtype)
        self._encoder.to(memory_format=torch.channels_last)
        self._scale = model.config.sigmoid_scale_for_mem_enc
        self._shift = model.config.sigmoid_bias_for_mem_enc
        self._absence = model.occlusion_spatial_embedding_parameter
        self._thins = thins

    def __call__(self, features: Tensor, masks: Tensor, is_present: Tensor, pointers: Tensor) -> Memory:
        """`features` are (1, D, S / 16, S / 16), and `masks` are (N, 1, S, S) probabilities."""
        maps, _ = self._encoder(features, masks * self._scale + self._shift)
        count, channels, side, _ = maps.shape
        values = maps.flatten(2).mT
        if self._absence is not None:  # SAM 2.0 has none.
            values = values + ~is_present[:, None, None] * self._absence
        places = grid_places(side, maps.device).expand(count, -1, -1)
        counts = values.new_ones(values.shape[:2])
        if self._thins:
            cells, counts = _thinned(F.avg_pool2d(masks, masks.shape[3] // side))
            values = values.take_along_dim(cells[..., None], 1)
            places = places.take_along_dim(cells[..., None], 1)
        return Memory(values, values + sine_encoding(places, side, channels), places, counts, pointers)


def _thinned(cover: Tensor) -> tuple[Tensor, Tensor]:
    """Choose the cells to keep, from the (N, 1, h, h) share of each that the object covers.

    Return their (N, K) flat indices, and how many cells each stands for. Attention that is weighted by those
    counts reads about what it would from all cells.
    """
    count, _, side, _ = cover.shape
    edges = F.max_pool2d(cover, 3, 1, 1) + F.max_pool2d(-cover, 3, 1, 1)
    worth = edges + _INSIDE_WEIGHT * cover
    worth = (worth + F.avg_pool2d(worth, _SURROUNDINGS, 1, _SURROUNDINGS // 2)).flatten(1)
    odd = torch.arange(side, device=cover.device) // 2 * 2 + 1
    stand_ins = (odd[:, None] * side + odd).flatten()  # For each cell, the one of its 2 x 2 that is kept.
    is_always_kept = stand_ins == torch.arange(side * side, device=cover.device)
    kept = round((1 / 4 + _DETAILED_SHARE) * side * side)
    cells = worth.masked_fill(is_always_kept, math.inf).topk(kept).indices
    stand_ins = stand_ins.expand(count, -1).scatter(1, cells, cells)
    counts = torch.zeros_like(worth).scatter_add_(1, stand_ins, torch.ones_like(worth))
    return cells, counts.gather(1, cells)
