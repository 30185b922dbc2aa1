"""Masks and boxes in LabelMe's JSON."""

import base64
import io
import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from stv_torch.core.grids import Size
from stv_torch.core.opencv import cv2
from stv_torch.errors import InputError
from stv_torch.io.limits import check_size
from stv_torch.io.masks.legend import NO_LABEL, Identity, whole_number
from stv_torch.io.masks.sheets import Box, Shape, Sheet, points_of, stated_ids, stated_size, text_of

_SPECIAL = {"_background_": 0, "__ignore__": NO_LABEL}
_WITHOUT_AREA = ("point", "points", "line", "linestrip")


def read_labelme(document: Any, path: Path) -> Sheet:
    """An object for each label and group. In a file with `speaks_of`, the group is the object's id.

    A rectangle is a box around an object. Without a group, each is another object.
    """
    sheet = Sheet(
        path,
        text_of(document.get("imagePath")),
        stated_size(document.get("imageHeight"), document.get("imageWidth")),
        speaks_of=stated_ids(document.get("speaks_of")),
        embedded=document.get("imageData"),
    )
    owners: dict[int, str] = {}
    outlined = {
        text_of(shape["label"])
        for shape in document["shapes"]
        if _kind(shape) not in ("rectangle", *_WITHOUT_AREA) and not text_of(shape.get("group_id"))
    }
    for shape in document["shapes"]:
        kind = _kind(shape)
        if kind in _WITHOUT_AREA:
            sheet.skipped.append(kind)
            continue
        label = text_of(shape["label"])
        group = text_of(shape.get("group_id")) or None
        number = whole_number(group)
        if sheet.speaks_of is not None and number and number > 0 and label not in _SPECIAL:
            is_id = owners.setdefault(number, label) == label
            identity = Identity(number if is_id else (label, number), label)
        elif label in _SPECIAL:
            identity = Identity(_SPECIAL[label])
        elif label.isdecimal() and int(label) and group is None:
            identity = Identity(int(label))
        elif kind == "rectangle" and group is None and label not in outlined:
            identity = sheet.next_of_class(label, label, None)
        else:
            identity = Identity((label, group if number is None else number), label)
        draw = partial(_draw, shape, kind, sheet.speaks_of is not None)
        is_box = kind == "rectangle" and label not in _SPECIAL
        sheet.shapes.append(Shape(identity, draw, partial(_box, shape) if is_box else None))
    return sheet


def _kind(shape: Any) -> str:
    return text_of(shape.get("shape_type")).lower() or "polygon"


def _box(shape: Any, _: Size) -> Box:
    points = points_of(shape["points"])
    left, top = points.min(0)
    right, bottom = points.max(0)
    return left, top, right, bottom


def _draw(shape: Any, kind: str, is_ours: bool, size: Size) -> np.ndarray:
    canvas = Image.new("1", size[::-1])
    pen = ImageDraw.Draw(canvas)
    points = points_of(shape["points"])
    if is_ours and kind == "polygon" and len(points) and (points % 1 == 0).all():
        # Pillow, with which LabelMe draws, adds a pixel to sharp corners in some versions.
        return cv2.fillPoly(np.zeros(size, np.uint8), [points.astype(np.int32)], (1,)) > 0
    if kind in ("polygon", "oriented_rectangle", "rotation"):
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
