"""All of the classifier's inputs, as a pyramid of four levels."""

import functools
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from typing_extensions import Self

from stv_torch.core.grids import from_host, resize, size_of
from stv_torch.core.ragged import weighted_rows
from stv_torch.learning.features.cues import Cues
from stv_torch.models.loading import Backbone

Box = tuple[slice, slice]  # Rows and columns of level 0. The first and last of each are multiples of 8.

# From RGB to lightness and two opponent axes, on about the scale of Lab / 25.
_OPPONENT = 4 * np.array([[0.3, 0.6, 0.1], [1, -1, 0], [0.5, 0.5, -1]])
# An input is standardised by its spread on the given frames plus one of these floors. Motion needs a higher
# one: where nothing moves on those frames, later motion would dwarf every other input.
_LEAST_SPREAD = 0.05
_LEAST_MOTION_SPREAD = 0.25


def aligned_box(mask: np.ndarray) -> Box:
    """The box around an (h, w) mask on level 2. If the mask is empty, the smallest box."""
    lines = (np.flatnonzero(mask.any(axis)) if mask.any() else np.arange(2) for axis in (1, 0))
    rows, columns = (slice(int(line[0]) // 2 * 8, int(line[-1] + 1) // 2 * 8 + 1) for line in lines)
    return rows, columns


def on_level(box: Box, level: int) -> Box:
    """The same box on a coarser level."""
    rows, columns = (slice(span.start >> level, ((span.stop - 1) >> level) + 1) for span in box)
    return rows, columns


class ImageFeatures(NamedTuple):
    """A (3, H, W) picture with sides of 16 k + 1, and the backbone's four (D, h, w) maps of it."""

    picture: Tensor
    maps: list[Tensor]

    @classmethod
    def of(cls, picture: Tensor, backbone: Backbone) -> Self:
        """Run the backbone."""
        return cls(picture, [level[0] for level in backbone(picture[None])])


class Features(NamedTuple):
    """Maps (h, w, D) on every 2nd, 4th, 8th and 16th pixel of a picture."""

    levels: list[Tensor]
    colours: Tensor  # (3, h, w) opponent colours on level 0
    motion_channels: int = 0  # the last ones of level 1

    @classmethod
    def of(cls, image: ImageFeatures, cues: Cues) -> Self:
        """The backbone's maps, with the colours and the cues as further channels."""
        picture = image.picture
        small = resize(picture[None], size_of(image.maps[0]))[0]
        white = 255 if picture.dtype == torch.uint8 else 1
        colours = (from_host(_OPPONENT / white, picture.device) @ small.flatten(1).float()).view(small.shape)
        blurred = F.avg_pool2d(colours, 3, 2, 1, count_include_pad=False)
        extras = {0: [colours, cues.change], 1: [blurred, cues.motion], 3: [cues.position, cues.semantics]}
        levels = [level.permute(1, 2, 0) for level in image.maps]
        for n, parts in extras.items():
            extra = torch.cat(parts).permute(1, 2, 0)
            extra = extra.to(levels[n].dtype, memory_format=torch.contiguous_format)
            levels[n] = torch.cat([levels[n], extra], 2)
        return cls(levels, colours, len(cues.motion))

    def least_spreads(self) -> np.ndarray:
        """(D,) for the channels of all levels, what to add to their spreads when standardising them."""
        spreads = [np.full(level.shape[2], _LEAST_SPREAD) for level in self.levels]
        spreads[1][len(spreads[1]) - self.motion_channels :] = _LEAST_MOTION_SPREAD
        return np.concatenate(spreads)

    def part(self, box: Box) -> Self:
        """Those within a box."""
        levels = [level[on_level(box, n)] for n, level in enumerate(self.levels)]
        return self._replace(levels=levels, colours=self.colours[:, box[0], box[1]])

    def at(self, pixels: Tensor) -> Tensor:
        """(M, D) all levels, interpolated bilinearly at (M,) flat indices into level 0."""
        finest, *coarser = self.levels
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
    """(3, side, 4) each row's part in the flat index and the weight of its four points on levels 1 to 3.

    With a `width` of 0 it is each column's.
    """
    level = np.arange(1, 4)[:, None, None]
    line = np.arange(side)[:, None]
    is_next = np.array([0, 0, 1, 1] if width else [0, 1, 0, 1])
    fraction = line % 2**level / 2**level
    points = (line >> level) + is_next * (fraction > 0)
    indices = points * (((width - 1) >> level) + 1 if width else 1)
    weights = np.where(is_next, fraction, 1 - fraction)
    return from_host(indices, device, np.int64), from_host(weights, device).to(dtype)
