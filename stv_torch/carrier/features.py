"""All of the classifier's inputs, as a pyramid of four levels."""

import functools
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from typing_extensions import Self

from stv_torch.carrier.cues import Cues
from stv_torch.core.grids import from_host, resize, size_of
from stv_torch.core.ragged import weighted_rows
from stv_torch.models.loading import Backbone

# From RGB to lightness and two opponent axes, on about the scale of Lab / 25.
_OPPONENT = 4 * np.array([[0.3, 0.6, 0.1], [1, -1, 0], [0.5, 0.5, -1]])
# An input is standardised by its spread on the given frames plus one of these floors. Motion needs a higher
# one: where nothing moves on those frames, later motion would dwarf every other input.
_LEAST_SPREAD = 0.05
_LEAST_MOTION_SPREAD = 0.25


class Features(NamedTuple):
    """Maps of shape (B, h, w, D) on every 2nd, 4th, 8th and 16th pixel of B pictures."""

    levels: list[Tensor]
    colours: Tensor  # (B, 3, h, w) opponent colours on level 0
    motion_channels: int  # the last ones of level 1

    @classmethod
    def of(cls, pictures: Tensor, backbone: Backbone, cues: Cues) -> Self:
        """Run the backbone on (B, 3, H, W) uint8 pictures, and add the colours and the cues as channels."""
        maps = backbone(pictures)
        small = resize(pictures, size_of(maps[0]))
        colours = (from_host(_OPPONENT / 255, pictures.device) @ small.flatten(2).float()).view(small.shape)
        blurred = F.avg_pool2d(colours, 3, 2, 1, count_include_pad=False)
        extras = {0: [colours, cues.change], 1: [blurred, cues.motion], 3: [cues.position]}
        levels = [level.permute(0, 2, 3, 1) for level in maps]
        for n, parts in extras.items():
            extra = torch.cat(parts, 1).permute(0, 2, 3, 1)
            extra = extra.to(levels[n].dtype, memory_format=torch.contiguous_format)
            levels[n] = torch.cat([levels[n], extra], 3)
        return cls(levels, colours, cues.motion.shape[1])

    def least_spreads(self) -> np.ndarray:
        """Return (D,): what to add to the spread of each level's channels when standardising them."""
        spreads = [np.full(level.shape[3], _LEAST_SPREAD) for level in self.levels]
        spreads[1][-self.motion_channels :] = _LEAST_MOTION_SPREAD
        return np.concatenate(spreads)

    def at(self, pixels: Tensor) -> Tensor:
        """Return (M, D): the first picture's levels, interpolated at (M,) flat indices into level 0."""
        finest, *coarser = (level[0] for level in self.levels)
        height, width = finest.shape[:2]
        row_tables = _corners(height, width, finest.dtype, finest.device)
        column_tables = _corners(width, 0, finest.dtype, finest.device)
        y = pixels // width
        x = pixels % width
        rows, row_weights = (table.index_select(1, y) for table in row_tables)
        columns, column_weights = (table.index_select(1, x) for table in column_tables)
        tables = (level.flatten(0, 1) for level in coarser)
        parts = map(weighted_rows, tables, rows + columns, row_weights * column_weights)
        return torch.cat([finest.flatten(0, 1).index_select(0, pixels), *parts], 1)


@functools.lru_cache(maxsize=256)
def _corners(side: int, width: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return (3, side, 4) twice: each row's part in the index and weight of its four points on levels 1 to 3.

    With a `width` of 0, the tables are for columns.
    """
    level = np.arange(1, 4)[:, None, None]
    line = np.arange(side)[:, None]
    is_next = np.array([0, 0, 1, 1] if width else [0, 1, 0, 1])
    fraction = line % 2**level / 2**level
    points = (line >> level) + is_next * (fraction > 0)
    indices = points * (((width - 1) >> level) + 1 if width else 1)
    weights = np.where(is_next, fraction, 1 - fraction)
    return from_host(indices, device, np.int64), from_host(weights, device).to(dtype)
