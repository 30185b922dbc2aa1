"""Mending detected objects that, followed back in time, turn into an object that was known before them."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from stv_torch.objects.edits import Drop, Edit
from stv_torch.objects.marks import Mark
from stv_torch.run.editing.editor import Editor
from stv_torch.run.intervals.stretches import frames_showing

_SAME_MASK = 0.6  # Two objects whose own masks have this IoU on a frame are one there.


def mend_duplicates(editor: Editor, detected: Collection[int]) -> None:
    """Follow each of the `detected` objects back, and edit those that come to repeat an older object.

    - If the older object was lost by then, the detector has found it again: it takes the newer one's marks.
    - Otherwise the tracker has mistaken a look-alike for the newer one, which is absent on those frames.
    """
    table = editor.table
    births = {key: frames[0] for key in detected if (frames := frames_showing(table, key))}
    shared, visible = _overlaps(editor, births)
    edits = []
    owners: dict[int, int] = {}  # the object that each dropped one has become
    for newer in sorted(shared):
        older = max(shared[newer], key=lambda key: len(shared[newer][key]))
        frames = sorted(set[int]().union(*shared[newer].values()))
        if births[newer] in visible[older] or table.names[older] not in ("", table.names[newer]):
            edits += [Edit(newer, Mark(), frame) for frame in frames]
            continue
        owners[newer] = owner = owners.get(older, older)
        own_frames = [frame for frame in table.marked_frames[newer] if not table.mark(owner, frame)]
        edits += [Edit(owner, table.marks[frame][newer], frame) for frame in own_frames]
        edits.append(Edit(newer, Drop.OBJECT))
    if edits:
        editor.apply(edits)
        editor.forget_work()


def _overlaps(
    editor: Editor, births: dict[int, int]
) -> tuple[dict[int, dict[int, list[int]]], dict[int, set[int]]]:
    """Return the frames on which a newer object repeats an older one, and those that show each object."""
    ids = editor.table.ids
    shared = defaultdict[int, dict[int, list[int]]](lambda: defaultdict(list))
    visible = defaultdict[int, set[int]](set)
    last = max(births.values(), default=0)
    for frame in range(last + 1) if last else ():
        for _ in editor.steps_to(frame):
            pass
        # Unlike a frame's labels, these overlap where objects were tracked apart.
        own = dict(zip(ids, editor.estimate(frame).levels() > 127, strict=True))
        masks = {key: mask for key, mask in own.items() if mask.any()}
        for key in masks:
            visible[key].add(frame)
        for newer in (key for key in masks if births.get(key, -1) > frame):
            for older in (key for key in masks if births.get(key, -1) < births[newer]):
                if _iou(masks[newer], masks[older]) >= _SAME_MASK:
                    shared[newer][older].append(frame)
    return shared, visible


def _iou(first: np.ndarray, second: np.ndarray) -> float:
    return float((first & second).sum() / (first | second).sum())
