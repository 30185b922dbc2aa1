"""The boxes in a label file. They are prompts: what is inside one has yet to be segmented."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stv_torch.errors import InputError
from stv_torch.io.limits import check_objects
from stv_torch.io.masks.annotations import warn_of_skipped
from stv_torch.io.masks.reader import MaskReader
from stv_torch.io.masks.sheets import Box, Shape, Sheet, parsing
from stv_torch.io.warning import warn


class GivenBox(NamedTuple):
    """A box around one object on one frame."""

    frame: int
    object_id: int
    box: Box  # (x0, y0, x1, y1) in the pixels of the frames as they are stored
    name: str  # for messages


def take_boxes(sheet: Sheet, reader: MaskReader) -> tuple[dict[int, Box], Sheet | None]:
    """Split off the objects that a sheet gives only as boxes.

    Return their boxes by id, and the rest of the sheet, which is None if nothing remains.
    """
    if not sheet.unlikely and not any(shape.box for shape in sheet.shapes):
        return {}, sheet
    numbers = reader.legend.ids_of([shape.identity for shape in sheet.shapes])
    with parsing(sheet.path):
        check_objects(len(set(numbers)), sheet.path)
        objects: dict[int, list[Shape]] = {}
        for number, shape in zip(numbers, sheet.shapes, strict=True):
            objects.setdefault(number, []).append(shape)
        boxes = {
            number: _enclosing(shapes, sheet, reader)
            for number, shapes in objects.items()
            if all(shape.box for shape in shapes)
        }
        shapes = [
            shape
            for number, shape in zip(numbers, sheet.shapes, strict=True)
            if number not in boxes and not _surrounds_outline(shape, objects[number], sheet, reader)
        ]
        if boxes and sheet.has_rotated_boxes:
            warn(f"{sheet.path}: a rotated box counts as the upright box around it; check the first mask")
        listed_ids = None if sheet.listed_ids is None else sheet.listed_ids - boxes.keys()
        if not shapes:
            warn_of_skipped(sheet)
            sheet = replace(sheet, skipped=[], unlikely=0)
    return boxes, replace(sheet, shapes=shapes, listed_ids=listed_ids) if shapes or listed_ids else None


def _enclosing(shapes: list[Shape], sheet: Sheet, reader: MaskReader) -> Box:
    """Return one box around the boxes of `shapes`, scaled to the frames and clipped to them."""
    size = reader.size or (0, 0)
    drawn_on = sheet.size or size
    corners = np.reshape([shape.box(drawn_on) for shape in shapes if shape.box], (-1, 2))
    shown = ", ".join(f"{value:g}" for value in (*corners.min(0), *corners.max(0)))
    if drawn_on != size:
        reader.check_fit(drawn_on, sheet.path)
    corners = (corners * size[::-1] / drawn_on[::-1]).clip(0, size[::-1]).round(2)
    left, top = corners.min(0).tolist()
    right, bottom = corners.max(0).tolist()
    if not min(right - left, bottom - top) >= 1:
        raise InputError(
            f"the box ({shown}) covers no pixel of the {drawn_on[1]}x{drawn_on[0]} image; "
            "remove it, or give it in pixels"
        )
    return left, top, right, bottom


def _surrounds_outline(shape: Shape, of_object: list[Shape], sheet: Sheet, reader: MaskReader) -> bool:
    """Return whether `shape` is a box around its object's outline, rather than a part beside it."""
    if shape.box is None:
        return False
    if shape.draw is None:
        return True
    size = sheet.size or reader.size or (0, 0)
    outlined = np.any([other.draw(size) for other in of_object if other.draw and not other.box], axis=0)
    return bool(2 * (outlined & shape.draw(size)).sum() > outlined.sum())
