"""The frames between two marks of one object, which are tracked together and go out of date together."""

import bisect
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from stv_torch.anchors.anchor import Anchor, Brief
from stv_torch.clip.footage import Footage
from stv_torch.core.devices import own_modes
from stv_torch.core.grids import from_host
from stv_torch.objects.marks import Mark, Painter
from stv_torch.objects.table import ObjectTable


class Stretch(NamedTuple):
    """A run of frames without a mark of an object, and its marks just outside. A marked frame is its own."""

    frames: range
    before: Mark | None
    after: Mark | None

    @classmethod
    def of(cls, table: ObjectTable, key: Hashable, frame: int, within: range) -> "Stretch":
        """Return an object's stretch around a frame, heeding only the marks `within` some frames."""
        if (mark := table.mark(key, frame)) is not None:
            return cls(range(frame, frame + 1), mark, mark)
        marked = table.marked_frames.get(key, [])
        place = bisect.bisect(marked, frame)
        before = max([within.start - 1, *marked[max(place - 1, 0) : place]])
        after = min([within.stop, *marked[place : place + 1]])
        marks = (table.mark(key, at) if at in within else None for at in (before, after))
        return cls(range(before + 1, after), *marks)


def frames_showing(table: ObjectTable, key: Hashable) -> list[int]:
    """Return the frames on which the user has given an object a mask that is not empty."""
    return [frame for frame in table.marked_frames.get(key, ()) if table.marks[frame][key].mask]


def given_anchor(footage: Footage, table: ObjectTable, ids: Sequence[Hashable], frame: int) -> Anchor:
    """Return the marks of some objects on a frame as an anchor. Other objects' marks play no part."""
    marks = {key: mark for key, mark in table.marks[frame].items() if key in ids}
    labels = Painter(footage.size).paint(marks, {key: number for number, key in enumerate(ids, 1)})
    unlabelled = np.zeros(footage.size, bool)
    for pixels in {mark.unlabelled for mark in marks.values()}:
        pixels.paint(unlabelled, True)
    unlabelled &= labels == 0
    quality = np.array([marks[key].confidence if key in marks else 1 for key in ids], float)
    with own_modes(footage.device):
        left_out = from_host(unlabelled, footage.device, bool) if unlabelled.any() else None
        return Anchor.of_labels(footage, frame, labels, quality, is_given=True, unlabelled=left_out)


def brief_for(footage: Footage, table: ObjectTable, ids: Sequence[Hashable], start: int | Anchor) -> Brief:
    """Return what a pass is told. It starts on a marked frame, or on an anchor from earlier tracking.

    Of each object's masks it gets the first one, and the nearest one to the start.
    """
    frame = start if isinstance(start, int) else start.frame
    wanted = set()
    for key in ids:
        shown = frames_showing(table, key)
        wanted |= {shown[0], min(shown, key=lambda at: abs(at - frame))}
    furthest_first = sorted(wanted, key=lambda at: -abs(at - frame))
    given = {at: given_anchor(footage, table, ids, at) for at in furthest_first}
    if isinstance(start, int):
        start = given.get(start) or given_anchor(footage, table, ids, start)
    return Brief(footage, ids, table.ids, list(given.values()), start)
