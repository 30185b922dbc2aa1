"""What was said of one object on one frame, and the picture that a frame's marks make together."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from stv_torch.core.grids import Size
from stv_torch.objects.bitmaps import Bitmap
from stv_torch.objects.prompt import Prompt


class Mark(NamedTuple):
    """An object's mask on a frame, and how it came about. `Mark()` says that the object is not visible."""

    mask: Bitmap = Bitmap()
    prompt: Prompt | None = None  # the box and clicks that the mask answers
    start: Bitmap = Bitmap()  # the object's mask before that prompt
    boxed: Bitmap = Bitmap()  # the answer to the box alone
    is_mended: bool = False  # whether clicks began from a tracked mask, so that the outline is not exact
    unlabelled: Bitmap = Bitmap()  # where the mask's file says neither object nor background
    confidence: float = 1.0  # the expected IoU of a mask that was guessed from a box or clicks

    def __eq__(self, other: object) -> bool:
        """Compare all but the confidence, which bears on no mask and which older files do not store."""
        return isinstance(other, Mark) and self[:-1] == other[:-1]

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self[:-1])


Marks: TypeAlias = Mapping[Hashable, Mark]  # One frame's, by object id. A later one covers an earlier one.


class Painter:
    """Paints frames' marks. It keeps its last picture, so that one more mark costs only its own pixels."""

    def __init__(self, size: Size) -> None:
        self._blank = np.zeros(size, np.uint8)
        self._last: tuple[list[tuple[int, Bitmap]], np.ndarray] = [], self._blank

    def paint(self, marks: Marks, numbers: Mapping[Hashable, int]) -> np.ndarray:
        """(H, W) uint8, with each object as its number. A pixel that was clicked for one stays with it."""
        layers = [(numbers[object_id], mark.mask) for object_id, mark in marks.items()]
        painted, canvas = self._last
        if layers[: len(painted)] != painted:
            painted = []
            canvas = self._blank
        canvas = canvas.copy()
        for number, mask in layers[len(painted) :]:
            mask.paint(canvas, number)
        self._last = layers, canvas.copy()
        for object_id, mark in marks.items():
            clicks = mark.prompt.clicks((len(canvas), canvas.shape[1])) if mark.prompt else []
            for pixel, is_on in {(row, column): is_on for row, column, is_on in clicks}.items():
                if is_on:
                    canvas[pixel] = numbers[object_id]
        return canvas
