"""The graph that the walk runs on: regions that look alike and move alike, and those that flow joins."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from stv_torch.core.grids import is_inside, nearest_pixel, pixel_grid, sample, size_of
from stv_torch.core.ragged import group_mean, take
from stv_torch.paper.regions.neighbours import Neighbours

_SPREAD = 3  # Pixels between the four points by which a region looks back.
_MOTION_WEIGHT = 2.5
_OUTSIDE = 20  # The distance of a link from outside the frame.


class RegionMotion(NamedTuple):
    """How the R regions of one frame came from the frame before."""

    velocity: Tensor  # (R, 2) less the frame's median, which stands for the camera's
    sources: Tensor  # (R, 4) regions of the frame before
    doubt: Tensor  # (R,) of the flow that leads to them, as a distance

    @classmethod
    def of(cls, labels: Tensor, before: Tensor, back: Tensor, forth: Tensor, count: int) -> Self:
        """From both frames' (H, W) regions, and the (2, H, W) flow `back` to the one before and `forth`."""
        size = size_of(labels)
        device = labels.device
        maps = torch.cat([pixel_grid(size, device).permute(2, 0, 1), back])
        centre, step = group_mean(maps.flatten(1).T, labels.flatten().long(), count).split(2, 1)
        source = centre + step
        around = (pixel_grid((2, 2), device).flatten(0, 1) - 0.5) * _SPREAD
        doubt = _mismatch(-step, sample(forth, source).T).masked_fill(~is_inside(source, size), _OUTSIDE)
        sources = take(before, nearest_pixel(source[:, None] + around, size)).long()
        return cls(step.sort(0).values[count // 2] - step, sources, doubt)


def link_regions(alike: Neighbours, descriptors: Tensor, motions: Iterable[RegionMotion]) -> Neighbours:
    """The neighbours of the regions of all frames but the first, in the same numbering as `alike`.

    Each gains its sources in the frame before, and each distance grows with the difference in motion.

    Args:
        alike: the nearest regions by their (T, R, D) `descriptors`.
        descriptors: of all T frames.
        motions: of all T frames. The first one's sources are not used.
    """
    velocity, sources, doubt = map(torch.cat, zip(*motions, strict=True))
    count = descriptors.shape[1]
    flat = descriptors.flatten(0, 1)
    indices = []
    distances = []
    for start in range(count, len(flat), count):
        own = slice(start, start + count)
        earlier = sources[own] + (start - count)
        gaps = (_rows(flat, earlier).float() - flat[own, None]).norm(dim=2) + doubt[own, None]
        indices.append(torch.cat([alike.indices[own], earlier], 1))
        mismatch = _mismatch(_rows(velocity, indices[-1]), velocity[own, None])
        distances.append(torch.cat([alike.distances[own], gaps], 1) + _MOTION_WEIGHT * mismatch)
    return Neighbours(torch.cat(indices), torch.cat(distances))


def _mismatch(first: Tensor, second: Tensor) -> Tensor:
    """How far two (..., 2) motions differ for their size, from 0 to 2. It has the form of Eq. 5."""
    x, y = first.unbind(-1)
    u, v = second.unbind(-1)
    return ((x - u).square() + (y - v).square()) / (x * x + y * y + u * u + v * v + 1)


def _rows(table: Tensor, indices: Tensor) -> Tensor:
    return table.index_select(0, indices.flatten()).unflatten(0, indices.shape)
