"""Regular grids over part of a frame, and class probabilities on them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from typing_extensions import Self

from stv_torch.core.grids import Size, from_host, look_up, resize, size_of


@dataclass(frozen=True)
class Patch:
    """A grid of `size` points. The first is at (x, y) in pixels of the frame, and they are a step apart."""

    x: float
    y: float
    step_x: float
    step_y: float
    size: Size

    @classmethod
    def covering(cls, area: tuple[float, float], size: Size, left: float = 0, top: float = 0) -> Self:
        """The pixel centres of a picture of `size` that shows the `area` from pixel (left, top) on."""
        step_x, step_y = area[1] / size[1], area[0] / size[0]
        return cls(left + (step_x - 1) / 2, top + (step_y - 1) / 2, step_x, step_y, size)

    @property
    def edges(self) -> tuple[float, float, float, float]:
        """Left, top, right and bottom of the cells around the points, with 0 the frame's edge."""
        left, top = self.x + (1 - self.step_x) / 2, self.y + (1 - self.step_y) / 2
        return left, top, left + self.size[1] * self.step_x, top + self.size[0] * self.step_y

    def pixels(self, frame: Size) -> tuple[slice, slice]:
        """The rows and columns that it covers in a frame of that size; at least one of each."""
        left, top, right, bottom = (round(edge) for edge in self.edges)
        top, left = min(max(top, 0), frame[0] - 1), min(max(left, 0), frame[1] - 1)
        return slice(top, min(max(bottom, top + 1), frame[0])), slice(
            left, min(max(right, left + 1), frame[1])
        )

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """The x of each column and the y of each row, in pixels of the frame."""
        rows, columns = (np.arange(side, dtype=np.float32) for side in self.size)
        return self.x + self.step_x * columns, self.y + self.step_y * rows

    def places(self, frame: Size, device: torch.device) -> Tensor:
        """(1, 2, h, w) its points as the places at which `look_up` reads maps of the whole frame."""
        x, y = self.lines()
        height, width = self.size
        lines = from_host(np.concatenate([(2 * x + 1) / frame[1], (2 * y + 1) / frame[0]]) - 1, device)
        return torch.stack([lines[:width].expand(height, -1), lines[width:, None].expand(-1, width)])[None]

    def read(self, maps: Tensor, places: Tensor, frame: Size) -> Tensor:
        """(C, h, w) from (C, H, W) maps on this grid, at (1, 2, h, w) places of a frame of that size.

        The outermost points' values reach one step further. Beyond that, all is 0.
        """
        left, top, right, bottom = self.edges
        span = np.array([right - left, bottom - top])
        size = np.array(frame[::-1])
        bound = 1 + 1 / np.array(self.size[::-1])
        change = np.stack([(size - [left + right, top + bottom]) / span, size / span, bound])
        offset, scale, limit = from_host(change[..., None, None], places.device)
        own = offset.addcmul(places, scale)
        is_inside = own[0].abs() < limit
        return look_up(maps[None], own)[0].mul_(is_inside[0] & is_inside[1])

    def every(self, stride: int) -> Self:
        """The grid of every `stride`-th point."""
        size = (self.size[0] - 1) // stride + 1, (self.size[1] - 1) // stride + 1
        return replace(self, step_x=self.step_x * stride, step_y=self.step_y * stride, size=size)

    def part(self, rows: slice, columns: slice) -> Self:
        """The grid of some rows and columns."""
        x, y = self.x + columns.start * self.step_x, self.y + rows.start * self.step_y
        return replace(self, x=x, y=y, size=(rows.stop - rows.start, columns.stop - columns.start))


@dataclass(frozen=True, eq=False)
class Estimate:
    """Probabilities (C, h, w) of the background and N objects on a patch. All outside it is background."""

    probabilities: Tensor
    patch: Patch
    confidence: np.ndarray | None = None  # (N,) each object's expected J, if whoever made it can tell

    @cached_property
    def levels(self) -> np.ndarray:
        """(N, h, w) the objects' probabilities in 8 bits, on the host. Reading them waits for the device."""
        return (self.probabilities[1:] * 255).round_().to(torch.uint8).cpu().numpy()

    @property
    def masks(self) -> np.ndarray:
        """(N, h, w) on the host, where each object is more likely than not."""
        return self.levels > 127

    def rated(self, confidence: np.ndarray) -> "Estimate":
        """The same estimate with that confidence."""
        rated = replace(self, confidence=confidence)
        vars(rated)["levels"] = self.levels
        return rated

    @classmethod
    def of_objects(cls, objects: Tensor, patch: Patch) -> Self:
        """From the (N, h, w) probabilities of the objects alone."""
        total = objects.sum(0, keepdim=True)
        return cls(torch.cat([(1 - total).clamp_min(0), objects / total.clamp_min(1)]), patch)

    @classmethod
    def of_labels(cls, labels: Tensor, classes: int, patch: Patch) -> Self:
        """From a frame's (H, W) classes: each cell has the shares of four points in it."""
        whole = resize_labels(labels[patch.pixels(size_of(labels))], (2 * patch.size[0], 2 * patch.size[1]))
        votes = F.pixel_unshuffle(whole[None], 2).long()
        shares = torch.zeros(classes, *patch.size, dtype=torch.float32, device=labels.device)
        return cls(shares.scatter_add_(0, votes, torch.full_like(votes, 0.25, dtype=torch.float32)), patch)

    def areas(self) -> np.ndarray:
        """(N,) in pixels of the frame, of where each object is more likely than not."""
        return (
            np.array([np.count_nonzero(own > 127) for own in self.levels])
            * self.patch.step_x
            * self.patch.step_y
        )

    def objects_at(self, places: Tensor, frame: Size) -> Tensor:
        """(N, h, w) the objects' probabilities at (1, 2, h, w) places of a frame of that size."""
        return self.patch.read(self.probabilities[1:], places, frame)

    def on(self, patch: Patch) -> "Estimate":
        """The same estimate on another grid."""
        if patch == self.patch:
            return self
        frame = 1, 1  # Any size does, as long as both sides use the same.
        places = patch.places(frame, self.probabilities.device)
        return Estimate.of_objects(self.objects_at(places, frame), patch)


def union(first: Patch, second: Patch, most_points: int = 2**19) -> Patch:
    """A grid over both, as fine as the finer one unless that takes more than `most_points`."""
    if first == second:
        return first
    left, top = (min(pair) for pair in zip(first.edges[:2], second.edges[:2], strict=True))
    right, bottom = (max(pair) for pair in zip(first.edges[2:], second.edges[2:], strict=True))
    width, height = right - left, bottom - top
    step = max(min(first.step_x, second.step_x), math.sqrt(width * height / most_points))
    size = max(1, round(height / step)), max(1, round(width / step))
    return Patch.covering((height, width), size, left, top)


def extent(mask: Tensor) -> tuple[slice, slice] | None:
    """The rows and columns that hold the true pixels of an (H, W) mask; None if it has none."""
    flags = torch.cat([mask.any(1), mask.any(0)]).tolist()
    if True not in flags:
        return None
    rows, columns = (
        slice(line.index(True), len(line) - line[::-1].index(True))
        for line in (flags[: len(mask)], flags[len(mask) :])
    )
    return rows, columns


def resize_labels(labels: Tensor, size: Size) -> Tensor:
    """(H, W) labels at `size`, each from the nearest pixel."""
    rows, columns = (
        (2 * torch.arange(new, device=labels.device) + 1) * old // (2 * new)
        for new, old in zip(size, labels.shape, strict=True)
    )
    return labels[rows][:, columns]


def picture_of(frame: Tensor, patch: Patch) -> Tensor:
    """The (3, h, w) colours of a (3, H, W) frame on a patch, to the nearest pixel of the frame."""
    rows, columns = patch.pixels(size_of(frame))
    return resize(frame[None, :, rows, columns], patch.size)[0]
