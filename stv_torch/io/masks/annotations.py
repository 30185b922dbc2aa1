"""Reading LabelMe, COCO and YOLO files as sheets, and drawing sheets as maps of ids."""

import contextlib
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from stv_torch.core.grids import Size
from stv_torch.core.opencv import cv2
from stv_torch.errors import InputError
from stv_torch.io.limits import check_objects
from stv_torch.io.masks.coco import read_coco
from stv_torch.io.masks.labelme import read_labelme
from stv_torch.io.masks.legend import NO_LABEL, Legend
from stv_torch.io.masks.overlaps import paint
from stv_torch.io.masks.sheets import LEAST_SCORE, Sheet, parsing
from stv_torch.io.masks.yolo import read_yolo
from stv_torch.io.text import read_json
from stv_torch.io.warning import warn

ANNOTATION_SUFFIXES = (".json", ".txt")
_MOST_SHAPES = 4096
_XML_HEAD_BYTES = 1024


def read_sheets(path: Path) -> list[Sheet]:
    """Read a LabelMe, COCO or YOLO file, and return a sheet for each of its images."""
    with parsing(path):
        if path.suffix.lower() == ".txt":
            return [read_yolo(path)]
        document = read_json(path)
        if isinstance(document, dict) and "shapes" in document:
            return [read_labelme(document, path)]
        return read_coco(document, path)


def refuse_xml(path: Path) -> None:
    """Raise InputError if `path` is CVAT's or Pascal VOC's XML, with advice on what to export instead."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        if b"<annotation" in file.read(_XML_HEAD_BYTES).replace(b"\0", b""):
            raise InputError(
                f"{path}: is CVAT's or Pascal VOC's XML, which is not read; export COCO, YOLO, "
                "Ultralytics YOLO or Segmentation mask instead, and unpack the ZIP file"
            )


def draw_sheet(sheet: Sheet, size: Size, legend: Legend) -> np.ndarray:
    """Draw a sheet's shapes in order as (H, W) ids. `size` is used if the file states none."""
    with parsing(sheet.path):
        drawn = [(shape, shape.draw) for shape in sheet.shapes if shape.draw]
        skipped = sheet.skipped + ["box"] * (len(sheet.shapes) - len(drawn))
        sheet = replace(sheet, shapes=[shape for shape, _ in drawn], skipped=skipped)
        warn_of_skipped(sheet)
        if len(sheet.shapes) > _MOST_SHAPES:
            raise ValueError(f"more than the limit of {_MOST_SHAPES} shapes")
        identities = [shape.identity for shape in sheet.shapes]
        check_objects(len({identity.key for identity in identities} - {0, NO_LABEL}), sheet.path)
        numbers = legend.ids_of(identities)
        # In a file of ours, and for LabelMe's _background_, the order of the shapes is meant as it is.
        objects = set(numbers) - {0, NO_LABEL} if sheet.listed_ids is None else set()
        ids = None
        if max(numbers, default=0) >= 2**31:
            raise InputError(f"has ids up to {max(numbers)}; give 0 (background) to 2**31 - 1")
        for number, (_, draw) in zip(numbers, drawn, strict=True):
            inside = draw(sheet.size or size)
            ids = np.zeros(inside.shape, np.int32) if ids is None else ids
            paint(ids, inside, number, objects if number in objects else (), legend, sheet.path)
    if ids is None:
        return np.zeros(size, np.int32)
    for (identity, number), count in Counter(zip(identities, numbers, strict=True)).items():
        is_ungrouped = count > 1 and identity.key == (identity.name, None)
        if is_ungrouped and cv2.connectedComponents((ids == number).view(np.uint8))[0] > 2:
            warn(
                f"{sheet.path}: the separate shapes called {identity.name!r} are taken as one object; "
                "if they are several, give each a group id of its own"
            )
    return ids


def warn_of_skipped(sheet: Sheet, *, others_have_shapes: bool = False) -> None:
    """Warn of the shapes that are left out.

    Raise InputError if no shape remains, unless `others_have_shapes` says that other sheets have some.
    """
    if sheet.unlikely:
        warn(f"{sheet.path}: boxes with a score under {LEAST_SCORE} are left out; remove scores to keep them")
    if not sheet.skipped:
        return
    kind = " or ".join(sorted(set(sheet.skipped)))
    fault = f"a {kind} {'without a segmentation ' * (kind == 'box')}has no area"
    if not sheet.shapes and not others_have_shapes:
        raise InputError(f"{fault}; draw a polygon or a mask")
    warn(f"{sheet.path}: {fault}, so {len(sheet.skipped)} left out")
