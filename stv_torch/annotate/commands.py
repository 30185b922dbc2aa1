"""What the page may ask for, checked. A request names no file."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from stv_torch.annotate.exports import Order
from stv_torch.annotate.session import Session
from stv_torch.core.grids import Size
from stv_torch.core.opencv import cv2
from stv_torch.errors import InputError
from stv_torch.io.exports.formats import FORMATS
from stv_torch.io.limits import MOST_SIDE
from stv_torch.matting import check_edge
from stv_torch.objects.edits import Drop, Edit, Stroke
from stv_torch.objects.prompt import Prompt
from stv_torch.run.saved.prompts import MOST_ID

_MOST_POINTS = 20_000
_MOST_LETTERS = 100
_MOST_RADIUS = 1000
_RESERVED = ("_background_", "__ignore__")  # by LabelMe


def parse(session: Session, command: str, body: dict[str, Any]) -> Callable[[], object]:
    """Check a command of the page, and return the work that it asks for."""
    project = session.project
    last = len(session.video) - 1
    match command:
        case "stop":
            return session.stop
        case "propagate":
            return partial(session.propagate, _frames(body, last) if "frame" in body else None)
        case "retrack":
            return session.track_again
        case "export":
            frames = _rising(body, last) if "frame" in body else range(last + 1)
            order = Order(_formats(body.get("formats")), frames, _ids(body), body.get("invert") is True)
            return partial(session.export, order)
        case "shot":
            return partial(session.select_shots, _rising(body, last))
        case "absent" | "forget":
            given = None if body.get("span") is True else _rising(body, last)
            drop = session.mark_absent if command == "absent" else session.clear_marks
            return partial(drop, _whole(body, "object", 1, MOST_ID), given)
        case "undo" | "redo":
            return partial(session.change, project.undo if command == "undo" else project.redo)
        case "add":
            return project.add_object
        case "span":
            return partial(project.set_span, _rising(body, last))
        case "cut":
            return partial(project.set_cut, _whole(body, "frame", 1, last), bool(_whole(body, "label", 0, 1)))
        case "edge":
            return partial(project.progress.set, "edge", _edge(body))
        case "models":
            return session.models.start
    edit = _edit(command, body, last)
    if command == "rename":
        return partial(project.edit, [edit])
    if isinstance(edit.says, Stroke) and not _enters(edit.says.points, session.video.size):
        return lambda: None
    if edit.corrects:
        return partial(session.correct, edit)
    return partial(session.change, project.edit, [edit])


def _enters(line: np.ndarray, size: Size) -> bool:
    """Return whether any part of a line through (M, 2) points lies in a frame of `size`."""
    points = line.round().astype(int).tolist()
    frame = 0, 0, size[1], size[0]
    return any(cv2.clipLine(frame, *ends)[0] for ends in itertools.pairwise([points[0], *points]))


def _edit(command: str, body: dict[str, Any], last: int) -> Edit:
    key = _whole(body, "object", 1, MOST_ID)
    if command in ("rename", "remove"):
        return Edit(key, _name(body.get("name")) if command == "rename" else Drop.OBJECT)
    frame = _whole(body, "frame", 0, last)
    if command == "box":
        return Edit(key, Prompt(box=_points(body, 2, 2)), frame)
    label = _whole(body, "label", 0, 1)
    if command == "click":
        return Edit(key, Prompt(points=_points(body, 1, 1), labels=[label]), frame)
    if command == "stroke":
        radius = _whole(body, "radius", 0, _MOST_RADIUS)
        return Edit(key, Stroke(_points(body, 1, _MOST_POINTS), radius, bool(label)), frame)
    raise InputError("there is no such command; reload the page")


def _frames(body: dict[str, Any], last: int) -> range:
    """Return the frames from `frame` to `until` inclusive, in either direction, or else `frame` alone."""
    first = _whole(body, "frame", 0, last)
    until = _whole(body, "until", 0, last) if "until" in body else first
    step = 1 if until >= first else -1
    return range(first, until + step, step)


def _rising(body: dict[str, Any], last: int) -> range:
    if (frames := _frames(body, last)).step < 0:
        raise InputError("until must not be before frame")
    return frames


def _edge(body: dict[str, Any]) -> list[float]:
    values: list[Any] = [body.get("grow"), body.get("feather")]
    if any(type(value) not in (int, float) or not abs(value) < MOST_SIDE for value in values):
        raise InputError("grow and feather must be numbers of pixels")
    check_edge(*values)
    return values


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


def _ids(body: dict[str, Any]) -> list[int] | None:
    ids = body.get("objects")
    if ids is not None and not (isinstance(ids, list) and ids and all(type(key) is int for key in ids)):
        raise InputError("objects must be a list of one or more ids")
    return ids


def _formats(value: object) -> list[str]:
    if not isinstance(value, list) or not value or not all(name in FORMATS for name in value):
        raise InputError(f"choose one or more of the formats {', '.join(FORMATS)}")
    return value
