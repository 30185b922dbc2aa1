"""Which objects on different frames are the same, where a file has no tracks.

A detector lists its findings by score, so their order means nothing. Their places give provisional ids.
Where a file covers many frames, a run matches its shapes to the tracked masks instead.
"""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from stv_torch.core.grids import Size
from stv_torch.core.opencv import cv2
from stv_torch.io.masks.legend import Legend
from stv_torch.io.masks.sheets import Shape, Sheet, key_in_class, parsing

# A file is taken for a detector's if it has shapes without tracks on this many frames, this close together.
# Fewer or sparser frames are more likely a person's corrections, made just where tracking fails.
_MANY_FRAMES = 4
_WIDEST_USUAL_GAP = 10


def note_classes(sheets: Mapping[int, Sequence[Sheet]], legend: Legend) -> None:
    """Record in `legend` the class numbers of the objects, and which objects are a detector's findings.

    `sheets` are keyed by frame, in order of time, and have been read already.
    """
    untracked = set[int]()
    frames = set[int]()
    for frame, sheet in ((frame, sheet) for frame, own in sheets.items() for sheet in own):
        numbered = [shape for shape in sheet.shapes if shape.class_number is not None]
        for shape, object_id in zip(numbered, legend.ids_of([s.identity for s in numbered]), strict=True):
            assert shape.class_number is not None
            legend.class_numbers.setdefault(object_id, shape.class_number)
            if isinstance(key := shape.identity.key, tuple) and key[0] in sheet.untracked:
                untracked.add(object_id)
                frames.add(frame)
    is_dense = len(frames) >= _MANY_FRAMES and np.median(np.diff(sorted(frames))) <= _WIDEST_USUAL_GAP
    if is_dense and legend.detected is not None:
        legend.detected |= untracked


def untracked_classes(sheets: Sequence[Sheet]) -> dict[Hashable, Sheet]:
    """The classes that are on several sheets, each with a sheet that has several untracked objects of it."""
    uses = Counter[Hashable](kind for sheet in sheets for kind in sheet.untracked)
    return {
        kind: sheet
        for sheet in reversed(sheets)
        for kind, count in sheet.untracked.items()
        if count > 1 and uses[kind] > 1
    }


def link_by_position(sheets: Sequence[Sheet], size: Size) -> None:
    """Give each untracked shape the identity of the nearest earlier one of its class, one to one.

    The sheets are in order of time, and are changed in place.
    """
    for kind in untracked_classes(sheets):
        from scipy.optimize import linear_sum_assignment

        last_seen: list[np.ndarray] = []
        for sheet in sheets:
            keys = {key_in_class(kind, place + 1) for place in range(sheet.untracked[kind])}
            places = [place for place, shape in enumerate(sheet.shapes) if shape.identity.key in keys]
            if len(places) != len(keys):  # Some object is made of several shapes.
                continue
            with parsing(sheet.path):
                bounds = [_bounds(sheet.shapes[place], sheet.size or size) for place in places]
            gaps = np.abs(np.reshape(bounds, (-1, 1, 4)) - np.reshape(last_seen, (1, -1, 4))).sum(2)
            matches = dict(zip(*linear_sum_assignment(gaps), strict=True))
            for row, place in enumerate(places):
                track = int(matches.get(row, len(last_seen)))
                last_seen[track : track + 1] = [bounds[row]]
                shape = sheet.shapes[place]
                identity = shape.identity._replace(key=key_in_class(kind, track + 1))
                sheet.shapes[place] = shape._replace(identity=identity)


def _bounds(shape: Shape, size: Size) -> np.ndarray:
    """Left, top, right and bottom, in shares of the image."""
    corners = shape.box(size) if shape.box else None
    if corners is None and shape.draw:
        inside = shape.draw(size)
        size = inside.shape[0], inside.shape[1]
        left, top, width, height = cv2.boundingRect(np.ascontiguousarray(inside, np.uint8))
        corners = left, top, left + width, top + height
    return np.array(corners) / (size[::-1] * 2)
