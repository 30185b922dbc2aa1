"""SAM 2's image encoder: Hiera (Ryali et al., 2023) and its feature pyramid.

It computes what the library's encoder does, but in bands of rows, and without work on the windows' padding
or on channels that the decoder drops. Maps are (H, W, D).
"""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.devices import upload
from stv_torch.models.building import normalised
from stv_torch.models.sam.layers import Dense, attention, in_bands


class Encoding(NamedTuple):
    """The float32 features of one picture of side S."""

    fine: Tensor  # (1, D / 8, S / 4, S / 4)
    middle: Tensor  # (1, D / 4, S / 8, S / 8)
    coarse: Tensor  # (1, D, S / 16, S / 16)

    @property
    def side(self) -> int:
        """S, in pixels."""
        return 4 * self.fine.shape[-1]


class Encoder:
    """Maps a (3, S, S) uint8 picture to its `Encoding`."""

    def __init__(self, model: Any, linear_dtype: torch.dtype, attention_dtype: torch.dtype) -> None:
        hiera = model.vision_encoder.backbone
        self._patches = hiera.patch_embed.projection
        self._picture_positions = hiera.pos_embed[0].permute(1, 2, 0)
        self._window_positions = hiera.pos_embed_window[0].permute(1, 2, 0)
        self._blocks = [_Block(block, linear_dtype, attention_dtype) for block in hiera.blocks]
        self._stage_ends = hiera.stage_ends
        coarsest, coarse, middle, fine = model.vision_encoder.neck.convs
        decoder = model.mask_decoder
        chains = [(fine, decoder.conv_s0), (middle, decoder.conv_s1), (coarse,), (coarsest,)]
        self._laterals = [Dense.merging(*chain, dtype=torch.float32) for chain in chains]

    def __call__(self, picture: Tensor) -> Encoding:
        maps = self._patches(normalised(picture[None], torch.float32))[0].permute(1, 2, 0)
        maps = self._with_positions(maps)
        levels: list[Tensor] = []
        for index, block in enumerate(self._blocks):
            maps = block(maps)
            if index in self._stage_ends:
                levels.append(self._laterals[len(levels)](maps)[None].permute(0, 3, 1, 2))
        fine, middle, coarse, coarsest = levels
        return Encoding(fine, middle, coarse + F.interpolate(coarsest, scale_factor=2))

    def _with_positions(self, maps: Tensor) -> Tensor:
        """Add the two learned encodings of position. Bicubic stretching is a matrix product on each axis."""
        side = len(maps)
        learned_side = len(self._picture_positions)
        identity = torch.eye(learned_side, dtype=torch.float32)[None, None]
        stretch = upload(F.interpolate(identity, (side, learned_side), mode="bicubic")[0, 0], maps.device)
        rows = (stretch @ self._picture_positions.flatten(1)).view(side, learned_side, -1)
        maps = maps.baddbmm_(stretch.expand(side, -1, -1), rows)
        window = len(self._window_positions)
        tiles = maps.view(side // window, window, side // window, window, -1)
        tiles += self._window_positions[:, None]
        return maps


class _Block:
    """One of Hiera's blocks. The first of a stage widens the map and halves its sides."""

    def __init__(self, block: Any, linear_dtype: torch.dtype, attention_dtype: torch.dtype) -> None:
        self._window = block.window_size  # It is 0 for global attention.
        self._heads = block.attn.num_attention_heads
        self._dtype = attention_dtype
        self._norms = block.layer_norm1, block.layer_norm2
        self._activation = block.mlp.activation
        self._shortcut = Dense.merging(block.proj, dtype=linear_dtype) if block.query_stride else None
        layers = block.attn.qkv, block.attn.proj, block.mlp.proj_in, block.mlp.proj_out
        self._qkv, self._out, self._widen, self._narrow = (
            Dense.merging(layer, dtype=linear_dtype) for layer in layers
        )

    def __call__(self, maps: Tensor) -> Tensor:
        side = len(maps)
        maps = in_bands(self._attend, maps, side * self._qkv.width, unit=self._window or side)
        return in_bands(self._feed_forward, maps, len(maps) * self._widen.width)

    def _feed_forward(self, maps: Tensor) -> Tensor:
        return maps + self._narrow(self._activation(self._widen(self._norms[1](maps))))

    def _attend(self, maps: Tensor) -> Tensor:
        normed = self._norms[0](maps)
        windows = self._windows(self._qkv(normed))
        queries, keys, values = windows.flatten(0, 1).chunk(3, -1)
        if self._shortcut is not None:
            maps = _halved(self._shortcut(normed)).float()
            queries = _halved(queries)
        queries_by_head, keys, values = (
            part.flatten(1, 2).unflatten(2, (self._heads, -1)).transpose(1, 2)
            for part in (queries, keys, values)
        )
        read = attention(queries_by_head, keys, values, self._dtype).transpose(1, 2)
        read = read.reshape(*windows.shape[:2], *queries.shape[1:]).transpose(1, 2)
        height, width, _ = maps.shape
        return maps + self._out(read.flatten(2, 3).flatten(0, 1)[:height, :width])

    def _windows(self, qkv: Tensor) -> Tensor:
        """Cut a map into (rows, columns, side, side, D) windows. The padding is `_qkv` of zeros."""
        height, width, channels = qkv.shape
        side = self._window or height
        if height % side or width % side:
            padded = self._qkv.bias.repeat(height + -height % side, width + -width % side, 1)
            padded[:height, :width] = qkv
            qkv = padded
        return qkv.view(-1, side, qkv.shape[1] // side, side, channels).transpose(1, 2)


def _halved(maps: Tensor) -> Tensor:
    """Return the largest of each 2 x 2 cells of (..., H, W, D) maps."""
    rows = torch.maximum(maps[..., ::2, :, :], maps[..., 1::2, :, :])
    return torch.maximum(rows[..., ::2, :], rows[..., 1::2, :])
