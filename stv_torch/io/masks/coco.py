"""Masks and boxes in COCO's JSON, which CVAT, Roboflow and Label Studio also write."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from stv_torch.core.grids import Size
from stv_torch.errors import InputError
from stv_torch.io.masks.legend import Identity, whole_number
from stv_torch.io.masks.sheets import (
    COLLAPSED,
    Box,
    Draw,
    Shape,
    Sheet,
    box_around,
    is_collapsed,
    is_outline,
    is_rotated_box,
    points_of,
    stated_ids,
    stated_size,
    text_of,
)

_OTHER_TRACKS = ("instance_id", "object_id", "tracking_id", "tracker_id", "trackId")
_ROUNDING = 0.25  # Pixels, by which the corners of a rotated box may be off.


def read_coco(document: Any, path: Path) -> list[Sheet]:
    """Return a sheet for each image of a COCO data set, a list of annotations or one annotation."""
    images = {}
    names = {}
    if isinstance(document, dict) and "annotations" in document:
        images = {_key(image["id"]): image for image in document.get("images") or []}
        names = {_key(kind.get("id")): text_of(kind.get("name")) for kind in document.get("categories") or []}
        document = document["annotations"]
    entries = defaultdict(list)
    for entry in [document] if isinstance(document, dict) else document:
        entry = {"segmentation": entry} if "counts" in entry else entry
        if "segmentation" not in entry and "bbox" not in entry and "keypoints" not in entry:
            raise KeyError("segmentation")
        key = _key(entry.get("image_id"))
        entries[next(iter(images)) if key is None and len(images) == 1 else key].append(entry)
    # A name that no other category has is the same class in another file, whatever its number there.
    uses = Counter(names.values())
    kinds = {key: name for key, name in names.items() if name and uses[name] == 1}
    classes = {key: name for key, name in names.items() if isinstance(key, int)}
    sheets = []
    for key in {**images, **entries} or [None]:
        # A detector's list of results has no images. Its entries name them, or their ids do.
        image = images.get(key) or {"file_name": _name_in_results(entries[key], key, len(entries))}
        sheet = Sheet(
            path,
            text_of(image.get("file_name")),
            stated_size(image.get("height"), image.get("width")),
            listed_ids=stated_ids(image.get("speaks_of")),
        )
        sheet.optional = not entries[key] and sheet.listed_ids is None
        sheet.classes = classes
        _add_shapes(sheet, entries[key], names, kinds)
        sheets.append(sheet)
    return sheets


def _name_in_results(entries: list[Any], key: Hashable, image_count: int) -> str:
    if entries and entries[0].get("file_name"):
        return text_of(entries[0]["file_name"])
    return text_of(key) if isinstance(key, str) or image_count > 1 else ""


def _key(value: Any) -> Hashable:
    """Normalise an id, so that 3, 3.0 and "3" are equal. Return None for "", "null", -1 and the like."""
    if (number := whole_number(value)) is not None:
        return number if number >= 0 else None
    return None if text_of(value).lower() in ("", "nan", "none", "null") else text_of(value)


def _add_shapes(sheet: Sheet, entries: list[Any], names: dict[Any, str], kinds: dict[Any, str]) -> None:
    found = [(entry, _geometry(entry, sheet)) for entry in entries]
    entries = [entry for entry, geometry in found if geometry]
    geometries = [geometry for _, geometry in found if geometry]
    categories = [_key(entry.get("category_id")) for entry in entries]
    distinct = len(set(categories)) == len(categories)
    numbers = [category for category in categories if isinstance(category, int) and category]
    owners: dict[Hashable, Hashable] = {}
    for place, (entry, category) in enumerate(zip(entries, categories, strict=True), 1):
        name = names.get(category, "")
        attributes = entry.get("attributes")
        wish = numbers[place - 1] if distinct and len(numbers) == len(entries) else place
        own = _key(entry.get("track_id"))
        cvat = _key(attributes.get("track_id")) if isinstance(attributes, dict) else None
        tracks = [cvat, own, *(_key(entry.get(field)) for field in _OTHER_TRACKS)]
        track = next((track for track in tracks if track is not None), None)
        if track is None:
            identity = sheet.next_of_class(kinds.get(category, ("category", category)), name, wish)
        elif owners.setdefault(track, category) != category:  # Tracks are counted within each class.
            identity = Identity(("track", track, category), name)
        elif cvat is None and isinstance(own, int) and 0 < own < 2**31:
            identity = Identity(own, name)
        else:
            identity = Identity((("track",), track), name, wish if cvat is None and own is None else None)
        class_number = category if isinstance(category, int) else None
        sheet.shapes.append(Shape(identity, *geometries[place - 1], class_number))


def _geometry(entry: Any, sheet: Sheet) -> tuple[Draw | None, Callable[[Size], Box] | None] | None:
    """Return an annotation's `draw` and `box`. If it is left out, note why on the sheet and return None."""
    segmentation = entry.get("segmentation") or []
    if isinstance(segmentation, dict):
        if segmentation["counts"]:
            return partial(_run_lengths, segmentation), None
    elif outlines := _outlines(segmentation):
        is_box = len(outlines) == 1 and is_rotated_box(outlines[0], _ROUNDING) and sheet.listed_ids is None
        sheet.has_rotated_boxes |= is_box
        return partial(_polygons, outlines), partial(box_around, outlines[0]) if is_box else None
    if not entry.get("bbox"):
        sheet.skipped.append(COLLAPSED if segmentation else "point")
    elif is_collapsed(corners := _corners(entry, sheet)):
        sheet.skipped.append(COLLAPSED)
    elif not sheet.is_unlikely(entry.get("score")):
        return None, partial(box_around, corners)
    return None


def _outlines(polygons: Any) -> list[np.ndarray]:
    """Return the (P, 2) points of each polygon that encloses an area."""
    listed = polygons if polygons and isinstance(polygons[0], list) else [polygons]
    return [points for points in map(points_of, listed) if is_outline(points)]


def _corners(entry: Any, sheet: Sheet) -> np.ndarray:
    """Return the (4, 2) corners of a `bbox`. CVAT states an angle, by which it is turned about its centre."""
    if len(entry["bbox"]) == 5:
        raise InputError("its boxes are rotated, in a way that tools differ on; export them as polygons")
    start, extent = points_of(entry["bbox"])
    corners = start + extent * np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    attributes = entry.get("attributes")
    degrees = float(attributes.get("rotation") or 0) if isinstance(attributes, dict) else 0
    if degrees % 180 == 0:
        return corners
    sheet.has_rotated_boxes = True
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    centre = corners.mean(0)
    return (corners - centre) @ np.array([(cos, sin), (-sin, cos)]) + centre


def _polygons(outlines: list[np.ndarray], size: Size) -> np.ndarray:
    """Fill polygons as (H, W) bool. COCO's pixel centres lie at half coordinates."""
    from skimage.draw import polygon

    mask = np.zeros(size, bool)
    for outline in outlines:
        x, y = (outline - 0.5).T
        mask[polygon(y, x, size)] = True
    return mask


def _run_lengths(shape: Any, _: Size) -> np.ndarray:
    """Decode a run-length mask. pycocotools is not used, since its C code does not check the counts."""
    height, width = stated_size(*shape["size"]) or (0, 0)
    counts = _expand(shape["counts"]) if isinstance(shape["counts"], str) else shape["counts"]
    counts = [int(count) for count in counts]
    if min(counts) < 0 or sum(counts) != height * width:
        raise ValueError("its run lengths do not add up to its size")
    return np.repeat(np.arange(len(counts)) % 2 == 1, counts).reshape(width, height).T


def _expand(text: str) -> list[int]:
    """Decode COCO's compressed run lengths.

    They are signed numbers in five-bit digits. From the fourth on, each is relative to the last but one.
    """
    counts: list[int] = []
    value = shift = 0
    for digit in (code - 48 for code in text.encode("ascii")):
        value |= (digit & 31) << shift
        shift += 5
        if shift > 40:
            raise ValueError("a run length is too long")
        if not digit & 32:
            counts.append(value - ((digit >> 4 & 1) << shift) + (counts[-2] if len(counts) > 2 else 0))
            value = shift = 0
    return counts
