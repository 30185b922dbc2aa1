"""A box and clicks that point out one object on one frame."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from stv_torch.core.grids import Size
from stv_torch.errors import InputError

# SAM 2's labels for points that are no clicks.
_PADDING = -1
_TOP_LEFT = 2
_BOTTOM_RIGHT = 3
_MOST_SHARE = 1.1  # A box that ends before this is in shares of the frame. A detector may overshoot 1.


@dataclass(frozen=True, init=False)
class Prompt:
    """A box, clicks or both, which point out one object on one frame.

    It goes wherever a mask does. Coordinates are in pixels from the frame's top left, as in SAM 2.
    Lists, arrays and tensors are all stored as tuples.

    Args:
        box: The object's (x0, y0, x1, y1).
        points: The (x, y) of each click, in the order of clicking.
        labels: For each point, 1 if it is on the object and 0 if it is not. The default is all 1.
            As in SAM 2, the labels 2 and 3 mark a box's corners, and -1 marks padding.

    Raises:
        InputError: If there is neither a box nor a point, or an argument has the wrong shape.

    Example:
        >>> Prompt(box=[10, 20, 200, 150], points=[(50, 60)], labels=[0]).points
        ((50.0, 60.0),)
    """

    box: tuple[float, float, float, float] | None
    points: tuple[tuple[float, float], ...]
    labels: tuple[int, ...]

    def __init__(self, *, box: Any = None, points: Any = None, labels: Any = None) -> None:
        places = () if points is None else _points(points)
        kinds = (1,) * len(places) if labels is None else _labels(labels, len(places))
        pairs = list(zip(kinds, places, strict=True))
        if corners := sorted(pair for pair in pairs if pair[0] >= _TOP_LEFT):
            if box is not None or [kind for kind, _ in corners] != [_TOP_LEFT, _BOTTOM_RIGHT]:
                raise InputError("labels 2 and 3 are a box's corners; give one of each, and no other box")
            box = [place for _, place in corners]
        object.__setattr__(self, "box", None if box is None else _box(box))
        object.__setattr__(self, "points", tuple(place for kind, place in pairs if kind in (0, 1)))
        object.__setattr__(self, "labels", tuple(kind for kind in kinds if kind in (0, 1)))
        if self.box is None and not self.points:
            raise InputError("the prompt is empty; give a box, at least one point, or both")

    def check(self, size: Size) -> None:
        """Raise InputError if the prompt is off a frame of `size`, (H, W), or is not in pixels."""
        height, width = size
        where = f"outside the frame of {width}x{height} pixels"
        not_pixels = (
            "seems to be in shares of the frame, but pixels are wanted; "
            f"multiply x by {width} and y by {height}"
        )
        for x, y in self.points:
            if not (-0.5 <= x < width and -0.5 <= y < height):
                raise InputError(f"the point ({x:g}, {y:g}) is {where}; give (x, y) from the top left")
        coordinates = np.ravel(self.points)
        if (coordinates % 1).any() and ((coordinates >= 0) & (coordinates <= 1)).all() and min(size) > 2:
            raise InputError(f"the point {_text(self.points[0])} {not_pixels}")
        if self.box is not None:
            x0, y0, x1, y1 = self.box
            if x0 >= width or y0 >= height or x1 < 0 or y1 < 0:
                raise InputError(f"the box {_text(self.box)} is {where}; give (x0, y0, x1, y1) in pixels")
            if max(x1, y1) < _MOST_SHARE and min(size) > 2:
                raise InputError(f"the box {_text(self.box)} {not_pixels}")

    def in_pixels(self, size: Size) -> "Prompt":
        """Convert from shares of a frame of `size` to pixels. A point at 1 is on the last pixel."""
        height, width = size
        points = [(x * width - (x == 1), y * height - (y == 1)) for x, y in self.points]
        box = self.box and np.multiply(self.box, (width, height, width, height))
        return Prompt(box=box, points=points, labels=self.labels)

    def then(self, later: "Prompt") -> "Prompt":
        """Return this prompt, followed by the clicks of a `later` one."""
        return Prompt(box=self.box, points=self.points + later.points, labels=self.labels + later.labels)

    def up_to(self, count: int) -> "Prompt":
        """Return the box and the first `count` clicks."""
        return Prompt(box=self.box, points=self.points[:count], labels=self.labels[:count])

    def begins_with(self, earlier: "Prompt") -> bool:
        """Return whether this is an `earlier` prompt, perhaps with more clicks."""
        return self.box == earlier.box and self.up_to(len(earlier.points)) == earlier

    def clicks(self, size: Size) -> list[tuple[int, int, bool]]:
        """List each point's row and column in a frame of `size`, and whether it is on the object."""
        pairs = zip(self.points, self.labels, strict=True)
        return [(_pixel(y, size[0]), _pixel(x, size[1]), bool(label)) for (x, y), label in pairs]

    def window(self, size: Size) -> tuple[slice, slice] | None:
        """Return the box's rows and columns, both corners included, clipped to a frame of `size`."""
        if self.box is None:
            return None
        x0, y0, x1, y1 = self.box
        rows = slice(_pixel(y0, size[0]), _pixel(y1, size[0]) + 1)
        return rows, slice(_pixel(x0, size[1]), _pixel(x1, size[1]) + 1)


def _pixel(coordinate: float, length: int) -> int:
    return min(max(math.floor(coordinate + 0.5), 0), length - 1)


def _text(numbers: tuple[float, ...]) -> str:
    return f"({', '.join(f'{number:g}' for number in numbers)})"


def _numbers(value: Any, name: str, form: str) -> np.ndarray:
    def plain(item: Any) -> Any:
        if isinstance(item, Tensor):
            return item.tolist()
        return [plain(part) for part in item] if isinstance(item, list | tuple) else item

    try:
        numbers = np.array(plain(value))
    except ValueError:
        raise InputError(f"{name} must be {form}, got rows of different lengths") from None
    if numbers.dtype.kind not in "biuf":
        raise InputError(f"{name} must be {form}, got a {type(value).__name__} that is not all numbers")
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} must be {form}, got NaN or infinity")
    return numbers.astype(float)


def _box(value: Any) -> tuple[float, ...]:
    form = "the four numbers (x0, y0, x1, y1)"
    numbers = _numbers(value, "box", form)
    if numbers.squeeze().shape not in ((4,), (2, 2)):
        raise InputError(f"box must be {form}, got shape {numbers.shape}")
    x0, y0, x1, y1 = box = tuple(numbers.ravel().tolist())
    if x1 <= x0 or y1 <= y0:
        raise InputError(f"the box {_text(box)} is empty; give (x0, y0, x1, y1) with x0 < x1 and y0 < y1")
    return box


def _points(value: Any) -> tuple[tuple[float, float], ...]:
    form = "a list of (x, y)"
    numbers = _numbers(value, "points", form)
    if numbers.size and (numbers.shape[-1:] != (2,) or math.prod(numbers.shape[:-2]) != 1):
        raise InputError(f"points must be {form}, got shape {numbers.shape}")
    return tuple((x, y) for x, y in numbers.reshape(-1, 2).tolist())


def _labels(value: Any, count: int) -> tuple[int, ...]:
    form = "1 (the object) or 0 (not the object) for each point"
    numbers = _numbers(value, "labels", form).ravel()
    if len(numbers) != count:
        raise InputError(f"labels must be {form}, got {len(numbers)} for {count} point(s)")
    if wrong := sorted(set(numbers.tolist()) - {_PADDING, 0, 1, _TOP_LEFT, _BOTTOM_RIGHT}):
        raise InputError(f"labels must be {form}, got {wrong[0]:g}")
    return tuple(map(int, numbers))
