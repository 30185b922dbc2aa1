"""What a segmenter is asked about one object on one frame, and what it answers."""

from typing import NamedTuple

from stv_torch.objects.bitmaps import Bitmap


class Click(NamedTuple):
    """A click on a pixel, which adds to the object or takes from it."""

    row: int
    column: int
    adds: bool

    @property
    def pixel(self) -> tuple[int, int]:
        """The index of its pixel in an (H, W) array."""
        return self.row, self.column


class Guess(NamedTuple):
    """A mask that was made from a box or a click."""

    mask: Bitmap
    confidence: float  # The expected IoU with the true mask. It is below 1.
