"""The outputs of the usual detectors, checked and brought into one form."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from stv_torch.core.grids import Size
from stv_torch.core.opencv import cv2
from stv_torch.errors import InputError, first_line
from stv_torch.io.images import as_array
from stv_torch.io.masks.sheets import LEAST_SCORE, Box
from stv_torch.objects.bitmaps import Bitmap
from stv_torch.objects.prompt import Prompt

# A function from an (H, W, 3) uint8 RGB frame to anything that `read_detections` takes.
Detector: TypeAlias = Callable[[np.ndarray], Any]

_LEAST_RAW_SCORE = 0.5  # torchvision's models apply almost no threshold of their own.
_FORMS = (
    "supervision's Detections, an Ultralytics result, torchvision's dict, (N, 4) boxes or (N, H, W) masks"
)


class Detection(NamedTuple):
    """One object that a detector has found on one frame."""

    box: Box
    mask: Bitmap  # empty if the detector gives boxes alone
    name: str  # of its class, or "" if it has none
    class_number: int | None
    score: float = 1.0

    @classmethod
    def of(cls, shape: Box | Bitmap, name: str, class_number: int | None, score: float = 1.0) -> "Detection":
        """Make a detection from a box or a mask. A class that has only a number is named after it."""
        name = name or unnamed_class(class_number)
        if isinstance(shape, Bitmap):
            return cls((shape.left, shape.top, shape.right, shape.bottom), shape, name, class_number, score)
        return cls(shape, Bitmap(), name, class_number, score)


def unnamed_class(class_number: int | None) -> str:
    """Return the name that stands in for a class that is known by its number alone."""
    return "" if class_number is None else f"class {class_number}"


class _Columns(NamedTuple):
    """A detector's findings, with a row for each. Any column may be missing."""

    boxes: Any = None
    masks: Any = None
    scores: Any = None
    labels: Any = None  # class numbers or names
    names: Any = None
    least_score: float = LEAST_SCORE


def read_detections(output: Any, size: Size) -> list[Detection]:
    """Convert a detector's output for a frame of `size`. Unlikely and empty detections are left out."""
    try:
        return _rows(_columns(output, size), size)
    except InputError as error:
        raise InputError(f"the detector's output: {error}") from None
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"the detector's output: must be {_FORMS}, got {type(output).__name__} ({first_line(error)})"
        ) from error


def _columns(output: Any, size: Size) -> _Columns:
    """Tell the libraries' results apart by their attributes, so that none of them has to be imported."""
    if isinstance(output, list | tuple) and len(output) == 1:  # It may be a batch of one frame.
        if isinstance(output[0], Mapping) or hasattr(output[0], "boxes"):
            return _columns(output[0], size)
    elif output is None:
        return _Columns()
    if hasattr(output, "xyxy") and hasattr(output, "class_id"):
        names = output.data.get("class_name")
        return _Columns(output.xyxy, output.mask, output.confidence, output.class_id, names)
    if hasattr(output, "boxes"):
        return _ultralytics_columns(output, size)
    if isinstance(output, Mapping):
        if output and "boxes" not in output and "masks" not in output:
            raise InputError(f"a dict needs 'boxes' or 'masks', got the keys {list(output)}")
        columns: list[Any] = [output.get(key) for key in ("boxes", "masks", "scores", "labels", "names")]
        return _Columns(*columns)._replace(least_score=_LEAST_RAW_SCORE)
    values = _array(output)
    if values.shape[-2:] == size:
        return _Columns(masks=values.reshape(-1, *size))
    if not values.size:
        return _Columns()
    values = np.atleast_2d(values)
    if values.ndim != 2 or not 4 <= values.shape[1] <= 6:
        raise ValueError(f"its shape is {values.shape}")
    return _Columns(values[:, :4], None, *values[:, 4:].T)  # A score and a class may follow each box.


def _ultralytics_columns(result: Any, size: Size) -> _Columns:
    labels = _array(result.boxes.cls)
    masks = getattr(result, "masks", None)
    if masks is not None and tuple(masks.data.shape[-2:]) == size:
        masks = masks.data
    elif masks is not None:  # They are of the padded input. Only their outlines are in the frame's pixels.
        masks = [_filled(outline, size) for outline in getattr(masks, "xy", ())] or None
    names = [result.names[int(label)] for label in labels]
    return _Columns(result.boxes.xyxy, masks, result.boxes.conf, labels, names)


def _filled(outline: Any, size: Size) -> np.ndarray:
    canvas = np.zeros(size, np.uint8)
    if len(outline):
        cv2.fillPoly(canvas, [_array(outline).round().astype(np.int32)], (1,))
    return canvas


def _rows(columns: _Columns, size: Size) -> list[Detection]:
    given = {key: _array(value) for key, value in columns._asdict().items() if np.iterable(value)}
    counts = {key: len(values) for key, values in given.items()}
    if len(set(counts.values())) > 1:
        raise InputError(f"its parts differ in length: {counts}")
    detections = []
    for place in range(max(counts.values(), default=0)):
        row = {key: values[place] for key, values in given.items()}
        score = float(row.get("scores", 1.0))
        if not 0 <= score <= 1:
            raise InputError(
                f"a score must be from 0 to 1, got {score:g}; a row is x0, y0, x1, y1, score, class"
            )
        if score < columns.least_score:
            continue
        mask = _mask(row["masks"], size) if "masks" in row else Bitmap()
        shape = mask or (_box(row["boxes"], size) if "boxes" in row else None)
        label = row.get("labels")
        name = label if isinstance(label, str) else row.get("names", "")
        number = None if label is None or isinstance(label, str) or label < 0 else int(label)
        if shape:
            detections.append(Detection.of(shape, str(name), number, score))
    return detections


def _array(values: Any) -> np.ndarray:
    """Convert tensors on any device, also inside lists."""
    return (
        np.array([_array(item) for item in values]) if isinstance(values, list | tuple) else as_array(values)
    )


def _mask(values: np.ndarray, size: Size) -> Bitmap:
    if values.shape not in (size, (1, *size)):
        raise InputError(f"a mask must have the frame's shape {size}, got {values.shape}")
    are_logits = values.min() < 0
    return Bitmap.of(values.reshape(size) > (0 if are_logits else 0.5))


def _box(values: np.ndarray, size: Size) -> Box | None:
    """Return a box cut to the frame, or None if it covers no pixel."""
    x0, y0, x1, y1 = values.astype(float).tolist()
    if x0 == x1 or y0 == y1:
        return None
    prompt = Prompt(box=values)
    height, width = size
    if x0 >= width or y0 >= height or x1 <= 0 or y1 <= 0:
        return None
    prompt.check(size)
    x0, y0, x1, y1 = max(x0, 0), max(y0, 0), min(x1, width), min(y1, height)
    return (x0, y0, x1, y1) if min(x1 - x0, y1 - y0) >= 1 else None
