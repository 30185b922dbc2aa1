"""YOLO's text format: on each line a class, and then a box or a polygon in shares of the image.

Ultralytics may end a line with a score, a track, or both, and nothing in the file says so.
"""

import contextlib
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stv_torch.core.grids import Size
from stv_torch.core.opencv import cv2
from stv_torch.errors import InputError
from stv_torch.io.masks.legend import Identity, whole_number
from stv_torch.io.masks.sheets import (
    COLLAPSED,
    Box,
    Shape,
    Sheet,
    box_around,
    is_rotated_box,
    spans_area,
    stated_ids,
    text_of,
)
from stv_torch.io.text import read_json, read_text
from stv_torch.io.warning import warn

TRACKS_FOLDER = "tracks"  # Beside `labels` in an export of ours: for each file, the id of each line.
_NEAR = 0.05  # Of the image: the vertices of an outline that meets the bottom edge lie so near each other.
_BOX_LINE = 5  # Numbers: a class, a centre and a size. A shorter line has no shape.
_ROUNDING = 3e-4  # Of the image: the corners of a rotated box may be off by so much.
_FEW_VERTICES = 8  # A polygon of fewer may be drawn by hand, with steps of any length.


class _Line(NamedTuple):
    kind: int
    values: np.ndarray  # a box's centre and size, or a polygon's x and y in turn
    score: float | None
    track: int | None


def read_yolo(path: Path) -> Sheet:
    """Read a YOLO file as a sheet. Class names come from a `data.yaml` or `classes.txt` above it."""
    settings = _settings(path)
    listed = settings.get("names") or {}
    names = dict(enumerate(listed)) if isinstance(listed, list) else {int(key): listed[key] for key in listed}
    rows = [row for row in map(str.split, read_text(path).splitlines()) if row]
    classes = _classes_of_objects(settings)
    lines = _lines([row for row in rows if len(row) >= _BOX_LINE], settings, path)
    sheet = Sheet(path, path.name, listed_ids=stated_ids(list(classes) or None))
    sheet.classes = {number: text_of(name) for number, name in names.items()}
    # For a finding too small to outline, Ultralytics writes the class and the score alone.
    sheet.skipped = [COLLAPSED for row in rows if len(np.array(row, float)) < _BOX_LINE]
    sheet.has_rotated_boxes = not classes and _are_rotated_boxes(lines)
    for line, own_id in zip(lines, _own_ids(lines, classes, path), strict=True):
        name = text_of(names.get(line.kind))
        is_box = len(line.values) == 4
        if not (np.abs(line.values - 0.5) <= 1).all():
            raise ValueError("its points are not fractions of the image's size")
        points = line.values.reshape(-1, 2)
        if not classes and not (points[1].all() if is_box else spans_area(points)):
            sheet.skipped.append(COLLAPSED)
            continue
        if (is_box or sheet.has_rotated_boxes) and sheet.is_unlikely(line.score):
            continue
        if own_id or line.track:
            identity = Identity(own_id or line.track, name)
        else:
            identity = sheet.next_of_class(name or ("class", line.kind), name, line.kind + 1)
        if is_box:
            sheet.shapes.append(Shape(identity, None, partial(_box, line.values), line.kind))
        else:
            box = partial(_box_around, points) if sheet.has_rotated_boxes else None
            sheet.shapes.append(Shape(identity, partial(_draw, points), box, line.kind))
    return sheet


def _are_rotated_boxes(lines: list[_Line]) -> bool:
    """Return whether the lines are in the OBB format, which lists corners just as a polygon does."""
    corners = [line.values.reshape(-1, 2) for line in lines]
    return all(len(own) == 4 for own in corners) and any(is_rotated_box(own, _ROUNDING) for own in corners)


def _lines(rows: list[list[str]], settings: Any, path: Path) -> list[_Line]:
    for row in rows:
        if float(row[0]) < 0:
            raise ValueError(f"a line begins with {row[0]}, which is no class")
    numbers = [np.array(row[1:], float) for row in rows]
    if shape := settings.get("kpt_shape"):  # A pose is a box, and then its keypoints.
        numbers = [np.delete(values, np.s_[4 : 4 + int(shape[0]) * int(shape[1])]) for values in numbers]
    is_ours = "object_ids" in settings or "object_classes" in settings
    is_tracked = not is_ours and _ends_with_tracks(rows, numbers, path)
    lines = []
    for row, values in zip(rows, numbers, strict=True):
        track = None
        if (is_tracked and _may_be_track(row[-1])) or (values[-1] >= 2 and len(values) > 4):
            if (track := whole_number(values[-1])) is None:
                raise ValueError("its points are not fractions of the image's size")
            values = values[:-1]
        score = float(values[-1]) if len(values) % 2 else None
        lines.append(_Line(int(float(row[0])), values[: len(values) // 2 * 2], score, track))
    return lines


def _may_be_track(text: str) -> bool:
    return text.isdecimal() and int(text) >= 1


def _ends_with_tracks(rows: list[list[str]], numbers: list[np.ndarray], path: Path) -> bool:
    """Return whether the lines end with track ids.

    A last number of 2 or more is a track. A lone 1 may also be a score, or the y of the bottom edge.
    """
    ends = [values for row, values in zip(rows, numbers, strict=True) if _may_be_track(row[-1])]
    ends = [values for values in ends if len(values) > 4]
    if any(values[-1] >= 2 for values in ends):
        return all(len(values) > 4 for values in numbers)
    if len(ends) != 1:  # No two objects share a track.
        return False
    if len(ends[0]) % 2:
        return True
    *others, last = ends[0].reshape(-1, 2)
    is_beside_bottom = max(others[0][1], others[-1][1]) > 1 - _NEAR
    x = [point[0] for point in others]
    if len(rows) > 1 or (is_beside_bottom and min(x) - _NEAR <= last[0] <= max(x) + _NEAR):
        return False
    if 2 < len(others) < _FEW_VERTICES:
        warn(f"{path}: '{rows[0][-2]} 1' is taken as a score and a track; if it is a vertex, write 1.0")
    return True


def _settings(path: Path) -> Any:
    import yaml

    folders = path.absolute().parents[:3]
    for file in (folder / "data.yaml" for folder in folders):
        if file.is_file():
            try:
                # This loader leaves all values text, so that names such as 007 and "no" stay as they are.
                return yaml.load(read_text(file), yaml.BaseLoader) or {}
            except (yaml.YAMLError, RecursionError):
                raise ValueError(f"{file} is not valid YAML") from None
    for file in (folder / name for folder in folders[:2] for name in ("classes.txt", "obj.names")):
        if file.is_file():
            return {"names": read_text(file).splitlines()}
    return {}


def _classes_of_objects(settings: Any) -> dict[int, int]:
    """Return the class of each object id, which only the `data.yaml` of our own exports states."""
    listed = {key: kind for kind, key in enumerate(settings.get("object_ids") or [])}
    return {int(key): int(kind) for key, kind in (settings.get("object_classes") or listed).items()}


def _own_ids(lines: list[_Line], classes: dict[int, int], path: Path) -> list[int | None]:
    """Return each line's object id if the file is our own export, and else None for each line."""
    kinds = list(classes.values())
    if len(set(kinds)) < len(kinds):
        with contextlib.suppress(InputError, LookupError, TypeError):
            tracks = read_json(path.absolute().parents[1] / TRACKS_FOLDER / f"{path.stem}.json")
            if [classes[key] for key in tracks] == [line.kind for line in lines]:
                return tracks
        if any(kinds.count(line.kind) > 1 for line in lines):
            raise InputError(
                f"its lines no longer fit the ids in {TRACKS_FOLDER}/{path.stem}.json, which tell "
                "the objects of one class apart; list each line's id there"
            )
    only_object = {kind: key for key, kind in classes.items()}
    return [only_object.get(line.kind) for line in lines]


def _box(values: np.ndarray, size: Size) -> Box:
    centre, extent = values.reshape(2, 2) * size[::-1]
    left, top = centre - extent / 2
    right, bottom = centre + extent / 2
    return left, top, right, bottom


def _box_around(points: np.ndarray, size: Size) -> Box:
    return box_around(points * size[::-1], size)


def _draw(points: np.ndarray, size: Size) -> np.ndarray:
    canvas = np.zeros(size, np.uint8)
    cv2.fillPoly(canvas, _rings((points * size[::-1] + 0.01).astype(np.int32)), (1,))
    return canvas > 0


def _rings(points: np.ndarray) -> list[np.ndarray]:
    """Split a polygon into its separate parts, which YOLO joins by lines that go there and back."""
    rings: list[np.ndarray] = []
    while True:
        end = np.flatnonzero((points == points[0]).all(1))[-1] + 1
        rest = points[end:]
        if end == 1 or len(rest) < 2 or (rest[0] != rest[-1]).any():
            return [*rings, points]
        rings.append(points[:end])
        points = rest[:-1]
