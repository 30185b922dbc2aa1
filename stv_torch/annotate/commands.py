"""What the page may ask for, checked. A request names no file."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from stv_torch.annotate.session import Session
from stv_torch.annotate.store import MOST_ID
from stv_torch.errors import InputError
from stv_torch.io.exports.formats import FORMATS
from stv_torch.io.limits import MOST_SIDE

_MOST_POINTS = 20_000
_MOST_LETTERS = 100
_MOST_RADIUS = 1000
_RESERVED = ("_background_", "__ignore__")  # by LabelMe


def parse(session: Session, command: str, body: dict[str, Any]) -> Callable[[], object]:
    """The work that a command asks for."""
    project = session.project
    if command in ("propagate", "stop"):
        return session.propagate if command == "propagate" else session.stop
    if command == "export":
        return partial(session.export, _formats(body.get("formats")))
    if command in ("undo", "redo"):
        return partial(session.edit, project.undo if command == "undo" else project.redo)
    if command == "add":
        return project.add_object
    key = _whole(body, "object", 1, MOST_ID)
    if command == "rename":
        return partial(project.rename, key, _name(body.get("name")))
    if command == "remove":
        return partial(session.edit, project.remove_object, key)
    frame = _whole(body, "frame", 0, len(session.video) - 1)
    if command in ("forget", "absent"):
        return partial(session.edit, project.forget if command == "forget" else project.absent, frame, key)
    if command == "box":
        return partial(session.edit, project.box, frame, key, _points(body, 2, 2))
    adds = bool(_whole(body, "label", 0, 1))
    if command == "click":
        return partial(session.edit, project.click, frame, key, _points(body, 1, 1), adds)
    if command == "stroke":
        points, radius = _points(body, 1, _MOST_POINTS), _whole(body, "radius", 0, _MOST_RADIUS)
        return partial(session.edit, project.stroke, frame, key, points, radius, adds)
    raise InputError("there is no such command; reload the page")


def _whole(body: dict[str, Any], field: str, least: int, most: int) -> int:
    if type(value := body.get(field)) is not int or not least <= value <= most:
        raise InputError(f"{field} must be a whole number from {least} to {most}")
    return value


def _points(body: dict[str, Any], least: int, most: int) -> np.ndarray:
    try:
        points = np.array(body.get("points"), float)
    except (OverflowError, TypeError, ValueError):
        points = np.empty(0)
    if (
        points.shape[1:] != (2,)
        or not least <= len(points) <= most
        or not (abs(points) < 4 * MOST_SIDE).all()
    ):
        raise InputError(f"points must be {least} to {most} pairs of x and y, near the frame")
    return points


def _name(value: object) -> str:
    name = " ".join(value.split()) if isinstance(value, str) else ""
    has_controls = any(letter < " " or "\ud800" <= letter <= "\udfff" for letter in name)
    if not 0 < len(name) <= _MOST_LETTERS or has_controls or name in _RESERVED:
        raise InputError(f"a name must be 1 to {_MOST_LETTERS} letters, and not {' or '.join(_RESERVED)}")
    return name


def _formats(value: object) -> list[str]:
    if not isinstance(value, list) or not value or not all(name in FORMATS for name in value):
        raise InputError(f"choose one or more of the formats {', '.join(FORMATS)}")
    return value
