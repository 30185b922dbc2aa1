"""Adding the new objects among a frame's detections to a table of objects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from stv_torch.detection.detections import Detection
from stv_torch.detection.matching import is_covered, is_explained, match, outermost
from stv_torch.io.limits import MOST_OBJECTS
from stv_torch.io.warning import warn
from stv_torch.objects.edits import Drop, Edit
from stv_torch.objects.marks import Mark
from stv_torch.objects.prompt import Prompt
from stv_torch.objects.table import ObjectTable


class Editable(Protocol):
    """A run whose table of objects can be edited: an editor, or a live run."""

    table: ObjectTable

    def apply(self, edits: Sequence[Edit], /) -> object: ...


class Finder:
    """Turns one video's detections into objects.

    - A detection that matches a tracked mask keeps that object's id, and changes nothing.
    - A repeat, a part or a group of tracked objects is left out.
    - Any other detection becomes a new object, with an id that no earlier object had.
    - An object without a detection is left to the tracker.
    """

    def __init__(self) -> None:
        # Any other name of an object is the user's, and says nothing of class.
        self._class_names = set[str]()
        self._last_id = 0

    def admit(
        self, run: Editable, frame: int, ids: np.ndarray, detections: Sequence[Detection]
    ) -> dict[int, Detection]:
        """Add the new objects of a frame whose tracked (H, W) `ids` are given. Return each id's detection."""
        self._class_names |= {detection.name for detection in detections if detection.name}
        self._class_names |= {run.table.names[key] for key in run.table.class_numbers} - {""}
        masks = {key: mask for key in run.table.ids if (mask := ids == key).any()}
        same_class = [[self._may_be(own, run.table.names[key]) for key in masks] for own in detections]
        pairs = match(detections, [*masks.values()], np.reshape(same_class, (len(detections), len(masks))))
        found = {list(masks)[column]: detections[row] for row, column in pairs.items()}
        waiting = [detection for row, detection in enumerate(detections) if row not in pairs]
        while True:  # A detection inside a new object is judged once that has its mask.
            waiting = [own for own in waiting if not is_explained(own, self._of_class(own, run.table, masks))]
            if not (chosen := outermost(waiting)):
                return found
            found |= self._add(run, frame, [waiting[row] for row in chosen], masks, ids.shape)
            waiting = [detection for row, detection in enumerate(waiting) if row not in chosen]

    def _add(
        self,
        run: Editable,
        frame: int,
        detections: list[Detection],
        masks: dict[int, np.ndarray],
        size: tuple[int, int],
    ) -> dict[int, Detection]:
        """Make objects of detections and put their masks into `masks`, unless those prove to be tracked."""
        room = MOST_OBJECTS - len(run.table.ids)
        if len(detections) > room:
            warn(
                f"the detector finds more than the limit of {MOST_OBJECTS} objects; the rest are NOT followed"
            )
        first_id = max([self._last_id, *run.table.ids]) + 1
        new = dict(enumerate(detections[:room], first_id))
        if not new:
            return {}
        edits = [Edit(key, own.name) for key, own in new.items()]
        edits += [
            Edit(key, Mark(own.mask) if own.mask else Prompt(box=own.box), frame) for key, own in new.items()
        ]
        run.apply(edits)
        drawn = {key: run.table.marks[frame][key].mask.array(size) for key in new}
        for key, detection in list(new.items()):
            tracked = np.any([np.zeros(size, bool), *self._of_class(detection, run.table, masks)], axis=0)
            if is_covered(drawn[key], tracked):
                run.apply([Edit(key, Drop.OBJECT)])
                del new[key]
        masks |= {key: drawn[key] for key in new}
        numbers = {key: own.class_number for key, own in new.items() if own.class_number is not None}
        run.table = replace(run.table, class_numbers={**run.table.class_numbers, **numbers})
        self._last_id = max([self._last_id, *new])
        return new

    def _of_class(
        self, detection: Detection, table: ObjectTable, masks: dict[int, np.ndarray]
    ) -> list[np.ndarray]:
        return [mask for key, mask in masks.items() if self._may_be(detection, table.names[key])]

    def _may_be(self, detection: Detection, name: str) -> bool:
        """Return whether a detection may be of the class of an object that has `name`."""
        return detection.name in ("", name) or name not in self._class_names
