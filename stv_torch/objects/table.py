"""The one table of objects: their ids, names and classes, and their marks on each frame."""

import bisect
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from stv_torch.io.limits import check_objects
from stv_torch.io.palette import davis_palette
from stv_torch.objects.edits import Drop, Edit, Stroke
from stv_torch.objects.marks import Mark, Marks, stacked
from stv_torch.objects.prompt import Prompt

Stale: TypeAlias = dict[Hashable, list[range]]  # For each object, the frames that need tracking again.
# From a frame, its marks, and the boxes, clicks and strokes for it, to its new marks.
Draw: TypeAlias = Callable[[int, Marks, Mapping[Hashable, Prompt | Stroke]], Marks]


@dataclass(frozen=True, eq=False)
class ObjectTable:
    """The objects of a video, and their marks.

    A table never changes: `apply` makes a new one. So a failed edit leaves no trace, and undo is cheap.

    Only here do the caller's ids meet classes, as in Cutie's `ObjectManager`. Classes run from 1 to N by
    rising id, so the order in which objects come changes no mask, and a removed object leaves no gap.
    """

    names: Mapping[Any, str] = field(default_factory=dict)  # by id, in the order of coming; "" for none
    marks: Mapping[int, Marks] = field(default_factory=dict)  # by frame
    palette: np.ndarray = field(default_factory=davis_palette)  # (256, 3) uint8, by id
    files: tuple[Path, ...] = ()  # that the masks were read from, and that no export may replace
    class_numbers: Mapping[Any, int] = field(default_factory=dict)  # by id, as a detector or file gave them

    def apply(self, edits: Iterable[Edit], draw: Draw | None = None) -> tuple["ObjectTable", Stale]:
        """Return the table after `edits`, and the frames that they make stale.

        Boxes, clicks and strokes come last, on top of any masks. All those of one frame go to `draw`
        together, so that their order does not matter.
        """
        names = dict(self.names)
        marks = dict(self.marks)
        undrawn: dict[int, dict[Hashable, Prompt | Stroke]] = {}
        for object_id, says, frame in edits:
            if says is Drop.OBJECT:
                names.pop(object_id, None)
                marks |= {at: _without(own, object_id) for at, own in marks.items() if object_id in own}
            elif says is Drop.MARK:
                marks[frame] = _without(marks.get(frame, {}), object_id)
            else:
                names[object_id] = says if isinstance(says, str) else names.get(object_id, "")
                check_objects(len(names), f"object {object_id!r}")
            if isinstance(says, Mark) and says.prompt is None:
                marks[frame] = stacked(marks.get(frame, {}), object_id, says)
            elif isinstance(says, Mark):  # It was drawn and saved earlier, and keeps its place.
                marks[frame] = {**_without(marks.get(frame, {}), object_id), object_id: says}
            elif isinstance(says, Prompt | Stroke):
                undrawn.setdefault(frame, {})[object_id] = says
        for frame, said in undrawn.items():
            assert draw is not None
            marks[frame] = draw(frame, marks.get(frame, {}), said)
        table = replace(self, names=names, marks={at: marks[at] for at in sorted(marks) if marks[at]})
        if self.class_numbers.keys() - names.keys():
            kept = {key: number for key, number in self.class_numbers.items() if key in names}
            table = replace(table, class_numbers=kept)
        return table, table.stale_since(self)

    def stale_since(self, older: "ObjectTable") -> Stale:
        """Return the frames that need tracking again if they were tracked under an `older` table.

        A mark affects its object as far as that object's next mark, in both directions.
        """
        stale: Stale = {}
        for frame in self.marks.keys() | older.marks.keys():
            for object_id in _changed(older.marks.get(frame, {}), self.marks.get(frame, {})):
                if frames := self.marked_frames.get(object_id):
                    before = bisect.bisect_left(frames, frame)
                    after = bisect.bisect_right(frames, frame)
                    start = frames[before - 1] + 1 if before else 0
                    stop = frames[after] if after < len(frames) else sys.maxsize
                    stale.setdefault(object_id, []).append(range(start, stop))
        return stale

    def within(self, frames: range) -> "ObjectTable":
        """Return the table of the marks on `frames`, with only the objects that are marked there."""
        marks = {frame: own for frame, own in self.marks.items() if frame in frames}
        marked = set[Hashable]().union(*marks.values())
        return replace(
            self, names={key: name for key, name in self.names.items() if key in marked}, marks=marks
        )

    def mark(self, object_id: Hashable, frame: int) -> Mark | None:
        """Return an object's mark on a frame, if it has one."""
        return self.marks.get(frame, {}).get(object_id)

    @cached_property
    def marked_frames(self) -> dict[Any, list[int]]:
        """For each object that has marks, their frames in rising order."""
        frames: dict[Any, list[int]] = {}
        for frame, own in self.marks.items():
            for object_id in own:
                frames.setdefault(object_id, []).append(frame)
        return frames

    @cached_property
    def ids(self) -> tuple[Any, ...]:
        """The ids of classes 1 to N. Ids that are not numbers, which the predictor allows, come last."""
        return tuple(
            sorted(self.names, key=lambda key: (0, int(key)) if hasattr(key, "__index__") else (1, 0))
        )

    @cached_property
    def classes(self) -> dict[Hashable, int]:
        """The class of each id."""
        return {object_id: number for number, object_id in enumerate(self.ids, 1)}

    @property
    def given_names(self) -> dict[int, str]:
        """The names of the objects that have one, by id."""
        return {key: name for key, name in self.names.items() if name not in ("", f"object {key}")}

    def name_of(self, object_id: Hashable) -> str:
        """Return an object's name, or one like "object 3" if it has none."""
        return self.names[object_id] or f"object {object_id}"

    def to_ids(self, labels: Tensor) -> Tensor:
        """Convert classes to the caller's ids: uint8 where they fit, else int32."""
        if self.ids == tuple(range(1, len(self.ids) + 1)):
            return labels
        dtype = torch.uint8 if max(self.ids) < 256 else torch.int32
        return torch.tensor([0, *self.ids], dtype=dtype, device=labels.device)[labels.long()]

    def rows_in(self, ids: Sequence[Hashable]) -> list[int]:
        """Return the position in `ids` of each of the table's objects, or -1 if it is not there."""
        rows = {object_id: row for row, object_id in enumerate(ids)}
        return [rows.get(object_id, -1) for object_id in self.ids]


def _without(marks: Marks, object_id: Hashable) -> Marks:
    return {key: mark for key, mark in marks.items() if key != object_id}


def _changed(old: Marks, new: Marks) -> set[Hashable]:
    """Return the objects that look different in two states of a frame, also by being covered or uncovered."""
    if old is new:
        return set()
    changed = {key for key in old.keys() | new.keys() if old.get(key) != new.get(key)}
    old_order = [key for key in old if key not in changed]
    new_order = [key for key in new if key not in changed]
    moved = {key for key, other in zip(old_order, new_order, strict=True) if key != other}
    layers = [(key, marks[key].mask) for marks in (old, new) for key in changed | moved if key in marks]
    return changed | {
        key
        for key in new_order
        if any(other != key and new[key].mask.overlaps(mask) for other, mask in layers)
    }
