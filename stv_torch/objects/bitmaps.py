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
        """From (H, W) bool."""
        rows = np.flatnonzero(mask.any(1)).tolist()
        if not rows:
            return cls()
        band = mask[rows[0] : rows[-1] + 1]
        columns = np.flatnonzero(band.any(0)).tolist()
        bits = np.packbits(band[:, columns[0] : columns[-1] + 1]).tobytes()
        return cls(rows[0], columns[0], rows[-1] + 1, columns[-1] + 1, bits)

    def __bool__(self) -> bool:
        return bool(self.bits)

    def paint(self, canvas: np.ndarray, value: int) -> None:
        """Set its pixels in an (H, W) array."""
        window = canvas[self.top : self.bottom, self.left : self.right]
        inside = np.unpackbits(np.frombuffer(self.bits, np.uint8), count=window.size)
        np.copyto(window, canvas.dtype.type(value), where=inside.reshape(window.shape).view(bool))

    def array(self, size: Size) -> np.ndarray:
        """(H, W) bool."""
        mask = np.zeros(size, bool)
        self.paint(mask, True)
        return mask

    def overlaps(self, other: "Bitmap") -> bool:
        """Whether they share a pixel."""
        shares_rows = self.top < other.bottom and other.top < self.bottom
        if not (shares_rows and self.left < other.right and other.left < self.right):
            return False
        size = max(self.bottom, other.bottom), max(self.right, other.right)
        return bool((self.array(size) & other.array(size)).any())
