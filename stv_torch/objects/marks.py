"""Marks, each one object's given mask on one frame, and the picture that a frame's marks make."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from stv_torch.core.grids import Size
from stv_torch.objects.bitmaps import Bitmap
from stv_torch.objects.prompt import Prompt

_PART_INSIDE = 0.8  # A smaller mask is a part of a larger one if this share of it lies inside.


class Mark(NamedTuple):
    """An object's mask on a frame, and how it came about. `Mark()` says that the object is not visible."""

    mask: Bitmap = Bitmap()
    prompt: Prompt | None = None  # the box and clicks from which the mask was made
    start: Bitmap = Bitmap()  # the object's mask before that prompt
    boxed: Bitmap = Bitmap()  # the mask of the box alone, before any click or stroke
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

    def __repr__(self) -> str:
        """Leave the confidence out, since saved projects hold digests of this text."""
        fields = (f"{name}={value!r}" for name, value in zip(self._fields[:-1], self, strict=False))
        return f"Mark({', '.join(fields)})"

    @property
    def is_guessed(self) -> bool:
        """Whether the mask was made from a box or clicks, and not given or painted."""
        return self.confidence < 1


Marks: TypeAlias = Mapping[Hashable, Mark]  # One frame's, by object id. A later one covers an earlier one.


def is_part_of(part: Bitmap, whole: Bitmap) -> bool:
    """Return whether a mask lies mostly inside a larger one, as a face does in its cat."""
    shared = part.shared_area(whole)
    return shared > 0 and shared >= _PART_INSIDE * part.area and part.area < whole.area


def stacked(marks: Marks, object_id: Hashable, mark: Mark) -> Marks:
    """Return a frame's marks with one object's new mask at its place among them.

    A part always covers its whole. Otherwise a given mask covers all older ones. A guessed mask goes beneath
    the given masks and the smaller guessed ones, so the order of the boxes does not matter.
    """
    others = [(key, other) for key, other in marks.items() if key != object_id]
    if mark.is_guessed:
        wholes = [place for place, (_, other) in enumerate(others) if is_part_of(mark.mask, other.mask)]
        above = {
            key: other
            for key, other in others[max(wholes, default=-1) + 1 :]
            if not other.is_guessed or (other.mask.area, str(key)) < (mark.mask.area, str(object_id))
        }
    else:
        above = {key: other for key, other in others if is_part_of(other.mask, mark.mask)}
    return {key: other for key, other in others if key not in above} | {object_id: mark} | above


class Painter:
    """Paints frames' marks. It keeps its last picture, so that one more mark costs only its own pixels."""

    def __init__(self, size: Size) -> None:
        self._blank = np.zeros(size, np.uint8)
        self._last: tuple[list[tuple[int, Bitmap]], np.ndarray] = [], self._blank

    def paint(self, marks: Marks, numbers: Mapping[Hashable, int]) -> np.ndarray:
        """Return (H, W) uint8 labels, with each object as its number. None covers another's click."""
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
                if is_on and mark.mask.holds(*pixel):
                    canvas[pixel] = numbers[object_id]
        return canvas
