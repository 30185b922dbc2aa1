"""Rectangles of a frame's pixels. A box is one, and so is the part of the frame that a prompt looks at."""

from typing import NamedTuple

import numpy as np
from typing_extensions import Self

from stv_torch.core.grids import Size


class Window(NamedTuple):
    """The pixels from (`left`, `top`) up to, but without, (`right`, `bottom`)."""

    left: int
    top: int
    right: int
    bottom: int

    @classmethod
    def of(cls, rows: slice, columns: slice) -> Self:
        """From the slices that index it."""
        return cls(int(columns.start), int(rows.start), int(columns.stop), int(rows.stop))

    @classmethod
    def whole(cls, size: Size) -> Self:
        """All of a frame of `size`."""
        return cls(0, 0, size[1], size[0])

    @property
    def slices(self) -> tuple[slice, slice]:
        """Its rows and columns, to index an (H, W) array with."""
        return slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def size(self) -> Size:
        """Its height and width."""
        return self.bottom - self.top, self.right - self.left

    @property
    def area(self) -> int:
        """The number of its pixels."""
        return self.size[0] * self.size[1]

    def grown(self, margin: int, size: Size) -> "Window":
        """With a margin all round, as far as a frame of `size` allows."""
        return Window(
            left=max(self.left - margin, 0),
            top=max(self.top - margin, 0),
            right=min(self.right + margin, size[1]),
            bottom=min(self.bottom + margin, size[0]),
        )

    def overlaps(self, other: "Window") -> bool:
        """Whether they share a pixel."""
        shares_columns = self.left < other.right and other.left < self.right
        return shares_columns and self.top < other.bottom and other.top < self.bottom

    def places(self, points: np.ndarray) -> np.ndarray:
        """(..., 2) points of the frame as (x, y) from -1 at its left or top edge to 1 at the other."""
        shares = (points + 0.5 - (self.left, self.top)) / self.size[::-1]
        return (2 * shares - 1).astype(np.float32)

    def holds(self, points: np.ndarray) -> np.ndarray:
        """(...) whether each of the frame's (..., 2) points lies in it."""
        return np.abs(self.places(points)).max(-1) < 1
