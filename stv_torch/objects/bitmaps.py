"""Masks in a bit a pixel, so that every step of an undo history can keep its own."""

from typing import NamedTuple

import numpy as np
from typing_extensions import Self

from stv_torch.core.grids import Size


class Bitmap(NamedTuple):
    """A mask, cropped to its pixels. Equal masks give equal bitmaps, and `Bitmap()` is the empty one."""

    top: int = 0
    left: int = 0
    bottom: int = 0  # the first row below it
    right: int = 0
    bits: bytes = b""

    @classmethod
    def of(cls, mask: np.ndarray) -> Self:
        """Pack an (H, W) bool mask."""
        rows = np.flatnonzero(mask.any(1)).tolist()
        if not rows:
            return cls()
        band = mask[rows[0] : rows[-1] + 1]
        columns = np.flatnonzero(band.any(0)).tolist()
        bits = np.packbits(band[:, columns[0] : columns[-1] + 1]).tobytes()
        return cls(rows[0], columns[0], rows[-1] + 1, columns[-1] + 1, bits)

    def __bool__(self) -> bool:
        return bool(self.bits)

    @property
    def area(self) -> int:
        """The number of the mask's pixels."""
        return int.from_bytes(self.bits, "big").bit_count()

    def holds(self, row: int, column: int) -> bool:
        """Return whether a pixel belongs to the mask."""
        return self.overlaps(Bitmap(row, column, row + 1, column + 1, b"\x80"))

    def paint(self, canvas: np.ndarray, value: int) -> None:
        """Set its pixels in an (H, W) array."""
        window = canvas[self.top : self.bottom, self.left : self.right]
        np.copyto(window, canvas.dtype.type(value), where=self._cropped())

    def array(self, size: Size) -> np.ndarray:
        """Unpack the mask to an (H, W) bool array."""
        mask = np.zeros(size, bool)
        self.paint(mask, True)
        return mask

    def overlaps(self, other: "Bitmap") -> bool:
        """Return whether the two masks share a pixel."""
        return self.shared_area(other) > 0

    def shared_area(self, other: "Bitmap") -> int:
        """Count the pixels that the two masks share."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        height, width = min(self.bottom, other.bottom) - top, min(self.right, other.right) - left
        if height <= 0 or width <= 0:
            return 0
        first, second = (
            each._cropped()[top - each.top :, left - each.left :][:height, :width] for each in (self, other)
        )
        return int(np.count_nonzero(first & second))

    def _cropped(self) -> np.ndarray:
        height, width = self.bottom - self.top, self.right - self.left
        inside = np.unpackbits(np.frombuffer(self.bits, np.uint8), count=height * width)
        return inside.reshape(height, width).view(bool)
