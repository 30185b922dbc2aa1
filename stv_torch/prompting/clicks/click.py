"""One click, on a pixel of a frame."""

from typing import NamedTuple

import numpy as np

from stv_torch.prompting.cues.windows import Window


class Click(NamedTuple):
    """Where it is, and whether it adds to the object or takes from it."""

    row: int
    column: int
    adds: bool

    @property
    def pixel(self) -> tuple[int, int]:
        """To index an (H, W) array with."""
        return self.row, self.column

    @property
    def point(self) -> np.ndarray:
        """(2,) as (x, y)."""
        return np.array([self.column, self.row])

    @property
    def window(self) -> Window:
        """Of its one pixel."""
        return Window(self.column, self.row, self.column + 1, self.row + 1)
