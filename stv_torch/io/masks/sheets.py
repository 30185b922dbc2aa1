"""Sheets, the common form of all label files. A sheet holds the shapes on one image."""

import contextlib
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from stv_torch.core.grids import Size
from stv_torch.errors import InputError
from stv_torch.io.limits import MOST_SIDE, check_size
from stv_torch.io.masks.legend import Identity, whole_number

_FAULTS = (ArithmeticError, AttributeError, LookupError, OSError, SyntaxError, TypeError, ValueError)
LEAST_SCORE = 0.25  # Detectors also list their wildest guesses. This is where their own viewers cut.
COLLAPSED = "collapsed shape"  # What messages call a polygon, circle or box that encloses nothing.
_MOST_SHARE = 1.1  # Coordinates up to this are shares of the image. A detector may overshoot 1.

Box: TypeAlias = tuple[float, float, float, float]  # (x0, y0, x1, y1) in pixels
Draw: TypeAlias = Callable[[Size], np.ndarray]  # makes (H, W) bool for an image of that size


class Shape(NamedTuple):
    """A part of an object, or a box around it. Both functions are given the image's size."""

    identity: Identity
    draw: Draw | None  # None for a detector's box
    box: Callable[[Size], Box] | None = None
    class_number: int | None = None  # as the file counts its classes


@dataclass(eq=False)
class Sheet:
    """The annotations of one image."""

    path: Path
    image: str  # what the file calls it
    size: Size | None = None
    shapes: list[Shape] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)  # the kinds of the shapes that have no area
    unlikely: int = 0  # how many boxes were left out for their low scores
    has_rotated_boxes: bool = False
    listed_ids: set[int] | None = None  # the file's field: the ids that it covers, present or absent
    untracked: Counter[Hashable] = field(default_factory=Counter)  # objects of each class without a track
    classes: dict[int, str] = field(default_factory=dict)  # the name of each class number
    embedded: str | None = None  # the image itself, in Base64
    optional: bool = False  # listed, but perhaps never looked at by whoever annotated

    def next_of_class(self, kind: Hashable, name: str, wish: int | None) -> Identity:
        """Return an identity for an object without a track: the next one of its class on this sheet."""
        self.untracked[kind] += 1
        return Identity(key_in_class(kind, self.untracked[kind]), name, wish)

    def is_unlikely(self, score: Any) -> bool:
        """Return whether a box's score is too low to use it, and count the box if so."""
        is_low = score is not None and float(score) < LEAST_SCORE
        self.unlikely += is_low
        return is_low


def key_in_class(kind: Hashable, place: int) -> Hashable:
    """Return the key of the `place`-th untracked object of a class, counting from 1."""
    return (kind, None) if place == 1 else (kind, "place", place)


@contextlib.contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Turn whatever a malformed file raises inside the block into an InputError that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    except _FAULTS as error:
        cause = f"no {error}" if isinstance(error, KeyError) else error
        kind = "YOLO" if path.suffix.lower() in (".txt", ".yaml") else "LabelMe or COCO"
        raise InputError(f"{path}: is not a {kind} mask ({cause}); export it again") from None


def stated_size(height: Any, width: Any) -> Size | None:
    """Check and return the image size that a file states, or None if it states none."""
    if not height or not width:
        return None
    size = int(float(height)), int(float(width))
    check_size(*size, "the image")
    return size


def stated_ids(listed: Sequence[Any] | None) -> set[int] | None:
    """Check and return the ids in a `speaks_of` field, or None if there is no such field."""
    if listed is None:
        return None
    ids = {whole_number(value) or 0 for value in listed}
    if not isinstance(listed, list) or min(ids, default=1) < 1:
        raise ValueError("speaks_of is not a list of ids from 1")
    return ids


def points_of(values: Any) -> np.ndarray:
    """Check coordinates, and return them as (P, 2) x and y."""
    points = np.array(values, float).reshape(-1, 2)
    if not (np.abs(points) <= 4 * MOST_SIDE).all():
        raise ValueError("a point is not a number, or far outside the image")
    return points


def spans_area(points: np.ndarray) -> bool:
    """Return whether (P, 2) points are more than a dot or a straight line."""
    if len(points) < 3:
        return False
    steps = points - points[0]
    longest = steps[np.abs(steps).sum(1).argmax()]
    return bool((steps[:, 0] * longest[1] != steps[:, 1] * longest[0]).any())


def is_outline(points: np.ndarray) -> bool:
    """Return whether (P, 2) points in pixels enclose an area. Raise InputError if they are not in pixels."""
    if spans_area(points) and points.max() <= 1 and (points % 1).any():
        raise InputError("its points seem to be in shares of the image; give them in pixels")
    return spans_area(points)


def is_collapsed(corners: np.ndarray) -> bool:
    """Return whether the box around (P, 2) corners is thinner than a pixel, as after a slip of the mouse."""
    if len(corners) < 2:
        return True
    side = np.ptp(corners, axis=0).min()
    return bool(side == 0 or (side < 1 and corners.max() > _MOST_SHARE))


def is_rotated_box(points: np.ndarray, tolerance: float) -> bool:
    """Return whether a polygon is a tilted parallelogram, as a rotated box is at any aspect ratio."""
    if len(points) != 4 or np.abs(points[0] - points[1] + points[2] - points[3]).max() > tolerance:
        return False
    return bool(np.abs(np.diff(points[:3], axis=0)).min() > tolerance)


def box_around(points: np.ndarray, _: Size) -> Box:
    """Return the upright box around (P, 2) points in pixels."""
    left, top = points.min(0)
    right, bottom = points.max(0)
    return left, top, right, bottom


def text_of(value: Any) -> str:
    """Return a label as text, without the padding that editors leave."""
    return "" if value is None else str(value).replace("\xa0", " ").strip().rstrip("\0")
