"""Masks in YOLO's text format for segmentation: on each line a class, then a polygon in [0, 1]."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from stv_torch.core.grids import Size
from stv_torch.core.opencv import cv2
from stv_torch.io.masks.legend import Identity
from stv_torch.io.masks.sheets import Shape, Sheet, stated_ids, text_of
from stv_torch.io.text import read_text


def read_yolo(path: Path) -> Sheet:
    """Names come from a `data.yaml` above the file, and so do the ids of an export of ours."""
    settings = _settings(path)
    names, ids = settings.get("names") or {}, settings.get("object_ids")
    names = dict(enumerate(names)) if isinstance(names, list) else names
    sheet = Sheet(path, path.name, speaks_of=stated_ids(ids))
    for row in filter(None, map(str.split, read_text(path).splitlines())):
        kind, values = int(float(row[0])), np.array(row[1:], float)
        if kind < 0 or len(values) < 4:
            raise ValueError(f"a line begins with {row[0]} and has {len(row)} numbers")
        if len(values) < 6:
            sheet.skipped.append("box")
            continue
        name = text_of(names.get(kind))
        last = values[-1] if len(values) % 2 else 0  # A tracker appends its id, a detector its score.
        if ids and kind < len(ids):
            identity = Identity(int(ids[kind]), name)
        elif last >= 1 and row[-1].isdecimal():
            identity = Identity(int(last), name)
        else:
            identity = sheet.next_of_class(name or ("class", kind), name, kind + 1)
        points = values[: len(values) // 2 * 2].reshape(-1, 2)
        if not (np.abs(points - 0.5) <= 1).all():
            raise ValueError("its points are not fractions of the image's size")
        sheet.shapes.append(Shape(identity, partial(_draw, points)))
    return sheet


def _settings(path: Path) -> Any:
    import yaml

    for folder in path.absolute().parents[:3]:
        if (file := folder / "data.yaml").is_file():
            try:
                return yaml.safe_load(read_text(file)) or {}
            except (yaml.YAMLError, RecursionError):
                raise ValueError(f"{file} is not valid YAML") from None
    return {}


def _draw(points: np.ndarray, size: Size) -> np.ndarray:
    canvas = np.zeros(size, np.uint8)
    cv2.fillPoly(canvas, _rings((points * size[::-1] + 0.01).astype(np.int32)), (1,))
    return canvas > 0


def _rings(points: np.ndarray) -> list[np.ndarray]:
    """A polygon without the lines, there and back, by which it joins its separate parts."""
    rings: list[np.ndarray] = []
    while True:
        end = np.flatnonzero((points == points[0]).all(1))[-1] + 1
        rest = points[end:]
        if end == 1 or len(rest) < 2 or (rest[0] != rest[-1]).any():
            return [*rings, points]
        rings.append(points[:end])
        points = rest[:-1]
