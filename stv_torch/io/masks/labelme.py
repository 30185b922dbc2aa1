"""Masks and boxes in LabelMe's JSON."""

import base64
import io
import math
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from stv_torch.core.grids import Size
from stv_torch.core.opencv import cv2
from stv_torch.errors import InputError
from stv_torch.io.limits import MOST_OBJECTS, check_size
from stv_torch.io.masks.legend import NO_LABEL, Identity, whole_number
from stv_torch.io.masks.sheets import (
    COLLAPSED,
    Shape,
    Sheet,
    box_around,
    is_collapsed,
    is_outline,
    points_of,
    stated_ids,
    stated_size,
    text_of,
)

_SPECIAL = {"_background_": 0, "__ignore__": NO_LABEL}
_WITHOUT_AREA = ("point", "points", "line", "linestrip")
_ROTATED = ("oriented_rectangle", "rotation")
_BOXES = ("rectangle", *_ROTATED)


def read_labelme(document: Any, path: Path) -> Sheet:
    """Read a LabelMe document as a sheet with an object for each label and group.

    In a file with `speaks_of`, the group is the object's id. A rectangle is a box prompt, and each
    rectangle without a group is another object.
    """
    sheet = Sheet(
        path,
        text_of(document.get("imagePath")),
        stated_size(document.get("imageHeight"), document.get("imageWidth")),
        listed_ids=stated_ids(document.get("speaks_of")),
        embedded=document.get("imageData"),
    )
    owners: dict[int, str] = {}
    is_ours = sheet.listed_ids is not None
    shapes = []
    for shape in document["shapes"]:
        if _lacks_area(shape, is_ours):
            sheet.skipped.append(_kind(shape) if _kind(shape) in _WITHOUT_AREA else COLLAPSED)
        else:
            shapes.append(shape)
    outlined = {
        text_of(shape["label"])
        for shape in shapes
        if _kind(shape) not in _BOXES and not text_of(shape.get("group_id"))
    }
    for shape in shapes:
        kind = _kind(shape)
        sheet.has_rotated_boxes |= kind in _ROTATED
        label = text_of(shape["label"])
        group = text_of(shape.get("group_id")) or None
        number = whole_number(group)
        if is_ours and number and number > 0 and label not in _SPECIAL:
            is_id = owners.setdefault(number, label) == label
            identity = Identity(number if is_id else (label, number), label)
        elif label in _SPECIAL:
            identity = Identity(_SPECIAL[label])
        elif _is_id(label) and group is None:
            identity = Identity(int(label), label)
        elif kind in _BOXES and group is None and label not in outlined:
            identity = sheet.next_of_class(label, label, None)
        else:
            identity = Identity((label, group if number is None else number), label)
        draw = partial(_draw, shape, kind, is_ours)
        is_box = kind in _BOXES and label not in _SPECIAL
        box = partial(box_around, points_of(shape["points"])) if is_box else None
        sheet.shapes.append(Shape(identity, draw, box))
    return sheet


def _kind(shape: Any) -> str:
    return text_of(shape.get("shape_type")).lower() or "polygon"


def _lacks_area(shape: Any, is_ours: bool) -> bool:
    """Return whether a shape encloses nothing. Our own files may outline one pixel by one point."""
    kind = _kind(shape)
    if kind in _WITHOUT_AREA:
        return True
    points = points_of(shape["points"])
    if kind in _BOXES:
        return is_collapsed(points) and not is_ours
    if kind == "circle":
        return len(np.unique(points, axis=0)) < 2
    return kind == "polygon" and not is_ours and not is_outline(points)


def _is_id(label: str) -> bool:
    """Return whether a label is a small plain number. "007" and "2024" are names."""
    return re.fullmatch("[1-9][0-9]{0,2}", label) is not None and int(label) <= MOST_OBJECTS


def _draw(shape: Any, kind: str, is_ours: bool, size: Size) -> np.ndarray:
    canvas = Image.new("1", size[::-1])
    pen = ImageDraw.Draw(canvas)
    points = points_of(shape["points"])
    if is_ours and kind == "polygon" and len(points) and (points % 1 == 0).all():
        # Pillow, with which LabelMe draws, adds a pixel to sharp corners in some versions.
        return cv2.fillPoly(np.zeros(size, np.uint8), [points.astype(np.int32)], (1,)) > 0
    if kind in ("polygon", *_ROTATED):
        pen.polygon(points.flatten().tolist(), fill=1, outline=1)
    elif kind == "rectangle":
        pen.rectangle([*points.min(0), *points.max(0)], fill=1)
    elif kind == "circle":
        radius = math.dist(*points)
        pen.ellipse([*(points[0] - radius), *(points[0] + radius)], fill=1)
    elif kind == "mask":
        bitmap = Image.open(io.BytesIO(base64.b64decode(shape["mask"])), formats=["PNG"])
        check_size(bitmap.height, bitmap.width, "a shape")
        inside = Image.fromarray(np.asarray(bitmap.convert("L")) > 0)
        canvas.paste(inside, tuple(points[0].astype(int).tolist()))
    else:
        raise InputError(f"a {kind!r} shape is not known; draw a polygon, rectangle, circle or mask")
    return np.asarray(canvas)
