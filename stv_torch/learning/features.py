"""What the classifier sees of each pixel: colour, frozen image features, and cues from motion and place."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from typing_extensions import Self

from stv_torch.core.grids import as_colours, resize, size_of
from stv_torch.core.patches import extent
from stv_torch.learning.backbone import load_backbone
from stv_torch.learning.cues import Cues

Box = tuple[slice, slice]  # Rows and columns of the grid. The first and last of each are multiples of 8.


def box_around(mask: Tensor) -> Box:
    """The box around an (h, w) mask on level 2. If the mask is empty, the smallest box."""
    spans = extent(mask) or (slice(0, 2), slice(0, 2))
    rows, columns = (slice(span.start // 2 * 8, span.stop // 2 * 8 + 1) for span in spans)
    return rows, columns


def on_level(box: Box, level: int) -> Box:
    """The same box on a coarser level."""
    rows, columns = (slice(span.start >> level, ((span.stop - 1) >> level) + 1) for span in box)
    return rows, columns


def opponent_colours(colours: Tensor) -> Tensor:
    """(3, ...) RGB in [0, 1] as lightness and two opponent axes, on about the scale of Lab / 100."""
    red, green, blue = colours
    return torch.stack([0.3 * red + 0.6 * green + 0.1 * blue, red - green, 0.5 * (red + green) - blue])


class Features(NamedTuple):
    """Maps (h, w, D) on a grid and on every 2nd, 4th and 8th of its points."""

    levels: list[Tensor]
    colours: Tensor  # (3, h, w) opponent colours on the grid

    @classmethod
    def of(cls, picture: Tensor, cues: Cues) -> Self:
        """From a (3, H, W) picture with sides of 16 k + 1. The grid is every second pixel."""
        maps = [level[0] for level in load_backbone(picture.device)(picture[None])]
        colours = opponent_colours(as_colours(resize(picture[None], size_of(maps[0]))[0]))
        blurred = F.avg_pool2d(colours, 3, 2, 1, count_include_pad=False)
        extras = {
            0: torch.cat([4 * colours, cues.change]),
            1: torch.cat([4 * blurred, cues.motion]),
            3: cues.position,
        }
        levels = [level.permute(1, 2, 0) for level in maps]
        for n, extra in extras.items():
            levels[n] = torch.cat([levels[n], extra.to(levels[n].dtype).permute(1, 2, 0).contiguous()], 2)
        return cls(levels, colours)

    def part(self, box: Box) -> Self:
        """Those within a box."""
        levels = [level[on_level(box, n)] for n, level in enumerate(self.levels)]
        return self._replace(levels=levels, colours=self.colours[:, box[0], box[1]])

    def at(self, pixels: Tensor) -> Tensor:
        """(M, D) all levels, interpolated at (M,) flat indices into the grid."""
        width = self.levels[0].shape[1]
        y, x = pixels // width, pixels % width
        parts = [self.levels[0].flatten(0, 1).index_select(0, pixels)]
        for n, level in enumerate(self.levels[1:], 1):
            fraction_y, fraction_x = (((z % 2**n) / 2**n).to(level.dtype)[:, None] for z in (y, x))
            rows, columns = (torch.stack([z >> n, (z + 2**n - 1) >> n]) for z in (y, x))
            corners = (rows[:, None] * level.shape[1] + columns).flatten()
            values = level.flatten(0, 1).index_select(0, corners).view(2, 2, len(pixels), -1)
            left, right = values[0].lerp(values[1], fraction_y)
            parts.append(left.lerp(right, fraction_x))
        return torch.cat(parts, 1)
