"""What the files of labelling tools have in common: shapes on one image, each of some object."""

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

Box: TypeAlias = tuple[float, float, float, float]  # (x0, y0, x1, y1) in pixels


class Shape(NamedTuple):
    """A part of an object, or a box around it. Both functions are given the image's size."""

    identity: Identity
    draw: Callable[[Size], np.ndarray] | None  # makes (H, W) bool; None for a detector's box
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
    speaks_of: set[int] | None = None  # where the file lists them; then its frames count from 0
    untracked: Counter[Hashable] = field(default_factory=Counter)  # objects of each class without a track
    classes: dict[int, str] = field(default_factory=dict)  # the name of each class number
    embedded: str | None = None  # the image itself, in Base64
    optional: bool = False  # listed, but perhaps never looked at by whoever annotated

    def next_of_class(self, kind: Hashable, name: str, wish: int | None) -> Identity:
        """An object that is known only by its class, and by its place among those of that class."""
        self.untracked[kind] += 1
        return Identity(key_in_class(kind, self.untracked[kind]), name, wish)

    def is_unlikely(self, score: Any) -> bool:
        """Whether a box is to be left out for its score. If so, it is counted."""
        is_low = score is not None and float(score) < LEAST_SCORE
        self.unlikely += is_low
        return is_low


def key_in_class(kind: Hashable, place: int) -> Hashable:
    """What tells the untracked objects of one class apart. Their places count from 1."""
    return (kind, None) if place == 1 else (kind, "place", place)


@contextlib.contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Whatever a malformed file raises in here becomes an InputError that names it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    except _FAULTS as error:
        cause = f"no {error}" if isinstance(error, KeyError) else error
        kind = "YOLO" if path.suffix.lower() in (".txt", ".yaml") else "LabelMe or COCO"
        raise InputError(f"{path}: is not a {kind} mask ({cause}); export it again") from None


def stated_size(height: Any, width: Any) -> Size | None:
    """An image's size as a file states it, checked. None if it states none."""
    if not height or not width:
        return None
    size = int(float(height)), int(float(width))
    check_size(*size, "the image")
    return size


def stated_ids(listed: Sequence[Any] | None) -> set[int] | None:
    """The value of a `speaks_of` field, checked."""
    if listed is None:
        return None
    ids = {whole_number(value) or 0 for value in listed}
    if not isinstance(listed, list) or min(ids, default=1) < 1:
        raise ValueError("speaks_of is not a list of ids from 1")
    return ids


def points_of(values: Any) -> np.ndarray:
    """(P, 2) x and y, checked."""
    points = np.array(values, float).reshape(-1, 2)
    if not (np.abs(points) <= 4 * MOST_SIDE).all():
        raise ValueError("a point is not a number, or far outside the image")
    return points


def text_of(value: Any) -> str:
    """A label as text, without the padding that editors leave."""
    return "" if value is None else str(value).replace("\xa0", " ").strip().rstrip("\0")
