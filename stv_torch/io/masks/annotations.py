"""Masks in the JSON of LabelMe and of COCO, which CVAT also writes."""

import base64
import io
import math
from collections.abc import Hashable, Iterator
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from stv_torch.core.grids import Size
from stv_torch.errors import InputError
from stv_torch.io.limits import MOST_SIDE, check_objects, check_size
from stv_torch.io.masks.legend import NO_LABEL
from stv_torch.io.text import read_json

_MOST_SHAPES = 4096


class Drawing(NamedTuple):
    """(H, W) indices into `names`: each an id, NO_LABEL, or whatever else tells an object apart."""

    indices: np.ndarray
    names: list[Hashable]


def read_annotations(path: Path, size: Size, stem: str) -> Drawing:
    """The objects of a JSON file on the frame called `stem`. `size` serves where the file states none."""
    document = read_json(path)
    try:
        shapes = _labelme if isinstance(document, dict) and "shapes" in document else _coco
        indices, names = None, dict.fromkeys([0], 0)
        for count, (name, mask) in enumerate(shapes(document, size, stem)):
            if count == _MOST_SHAPES:
                raise ValueError(f"more than the limit of {_MOST_SHAPES} shapes")
            indices = np.zeros(mask.shape, np.int32) if indices is None else indices
            indices[mask] = names.setdefault(name, len(names))
            check_objects(len(names.keys() - {0, NO_LABEL}), path)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        OSError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as error:
        cause = f"no {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: is not a LabelMe or COCO mask ({cause}); export it again") from None
    return Drawing(np.zeros(size, np.int32) if indices is None else indices, list(names))


def _size(height: Any, width: Any) -> Size:
    check_size(int(height), int(width), "the image")
    return int(height), int(width)


def _points(values: Any) -> np.ndarray:
    points = np.array(values, float).reshape(-1, 2)
    if not (np.abs(points) <= 4 * MOST_SIDE).all():
        raise ValueError("a point is not a number, or far outside the image")
    return points


def _labelme(document: Any, size: Size, _: str) -> Iterator[tuple[Any, np.ndarray]]:
    size = _size(document.get("imageHeight") or size[0], document.get("imageWidth") or size[1])
    for shape in document["shapes"]:
        canvas, kind = Image.new("1", size[::-1]), shape.get("shape_type") or "polygon"
        pen, points = ImageDraw.Draw(canvas), _points(shape["points"])
        if kind in ("polygon", "oriented_rectangle"):
            pen.polygon(points.flatten().tolist(), fill=1, outline=1)
        elif kind == "rectangle":
            pen.rectangle([*points.min(0), *points.max(0)], fill=1)
        elif kind == "circle":
            radius = math.dist(*points)
            pen.ellipse([*(points[0] - radius), *(points[0] + radius)], fill=1)
        elif kind == "mask":
            bitmap = Image.open(io.BytesIO(base64.b64decode(shape["mask"])), formats=["PNG"])
            check_size(bitmap.height, bitmap.width, "a shape")
            canvas.paste(
                Image.fromarray(np.asarray(bitmap.convert("L")) > 0), tuple(points[0].astype(int).tolist())
            )
        else:
            raise InputError(f"a {kind!r} shape has no area; draw a polygon, rectangle, circle or mask")
        label, group = str(shape["label"]).strip(), shape.get("group_id")
        special = {"_background_": 0, "__ignore__": NO_LABEL}
        name = int(label) if label.isdecimal() and int(label) and group is None else (label, group)
        yield special.get(label, name), np.asarray(canvas)


def _coco(document: Any, size: Size, stem: str) -> Iterator[tuple[Any, np.ndarray]]:
    images = {}
    if isinstance(document, dict) and "annotations" in document:
        images = {image["id"]: image for image in document.get("images", [])}
        document = document["annotations"]
    entries = [document] if isinstance(document, dict) else document
    entries = [{"segmentation": entry} if "counts" in entry else entry for entry in entries]
    shown = {entry.get("image_id") for entry in entries}
    named = {key for key, image in images.items() if PureWindowsPath(image.get("file_name", "")).stem == stem}
    if len(chosen := named or shown) > 1:
        raise InputError(
            f"has masks of {len(shown)} images, and not exactly one is named {stem}; export one image"
        )
    entries = [entry for entry in entries if entry.get("image_id") in chosen]
    if image := images.get(next(iter(chosen), None)):
        size = _size(image.get("height", size[0]), image.get("width", size[1]))
    categories = [entry.get("category_id") for entry in entries]
    by_category = len(set(categories)) == len(categories) and all(
        isinstance(c, int) and c > 0 for c in categories
    )
    for number, entry in enumerate(entries, 1):
        name = entry.get("track_id") or (entry["category_id"] if by_category else number)
        if "track_id" in (attributes := entry.get("attributes") or {}):
            name = "track", attributes["track_id"]
        shape = entry["segmentation"]
        if not shape:
            raise InputError(f"annotation {number} is a box without a segmentation; draw a polygon or a mask")
        yield name, _run_lengths(shape) if isinstance(shape, dict) else _polygons(shape, size)


def _polygons(polygons: Any, size: Size) -> np.ndarray:
    """COCO's pixel centres lie at half coordinates."""
    from skimage.draw import polygon

    mask = np.zeros(size, bool)
    for outline in polygons if isinstance(polygons[0], list) else [polygons]:
        x, y = (_points(outline) - 0.5).T
        mask[polygon(y, x, size)] = True
    return mask


def _run_lengths(shape: Any) -> np.ndarray:
    """Decoded here because pycocotools' C code trusts the counts that it is given."""
    height, width = _size(*shape["size"])
    counts = _expand(shape["counts"]) if isinstance(shape["counts"], str) else shape["counts"]
    if min(counts) < 0 or sum(counts) != height * width:
        raise ValueError("its run lengths do not add up to its size")
    return np.repeat(np.arange(len(counts)) % 2 == 1, counts).reshape(width, height).T


def _expand(text: str) -> list[int]:
    """Signed numbers in five-bit digits. From the fourth on, each is relative to the last but one."""
    counts: list[int] = []
    value = shift = 0
    for digit in (code - 48 for code in text.encode("ascii")):
        value, shift = value | (digit & 31) << shift, shift + 5
        if shift > 40:
            raise ValueError("a run length is too long")
        if not digit & 32:
            counts.append(value - ((digit >> 4 & 1) << shift) + (counts[-2] if len(counts) > 2 else 0))
            value = shift = 0
    return counts
