"""A table's marks as tracking takes them: in classes, and on a device."""

from collections.abc import Hashable

import numpy as np
import torch

from stv_torch.core.grids import Size
from stv_torch.core.keyframes import Keyframe
from stv_torch.objects.marks import Marks, Painter
from stv_torch.objects.table import ObjectTable


class KeyframeCache:
    """Makes keyframes, and returns the same object until the frame's marks or the classes change."""

    def __init__(self, size: Size, device: torch.device) -> None:
        self._size = size
        self._painter = Painter(size)
        self._blank = torch.zeros(size, dtype=torch.uint8, device=device)
        self._made: dict[int, tuple[Marks, tuple[Hashable, ...], Keyframe]] = {}

    def all_of(self, table: ObjectTable) -> dict[int, Keyframe]:
        """Return the keyframe of each marked frame. Any others are dropped from the cache."""
        keyframes = {frame: self.one_of(table, frame) for frame in table.marks}
        self._made = {frame: self._made[frame] for frame in keyframes}
        return keyframes

    def one_of(self, table: ObjectTable, frame: int) -> Keyframe:
        """Return the keyframe of one marked frame."""
        marks = table.marks[frame]
        made = self._made.get(frame)
        if made is None or made[0] is not marks or made[1] != table.ids:
            made = self._made[frame] = marks, table.ids, self._make(table, marks)
        return made[2]

    def _make(self, table: ObjectTable, marks: Marks) -> Keyframe:
        device = self._blank.device
        labels = self._painter.paint(marks, table.classes)
        unlabelled = np.zeros(self._size, bool)
        for pixels in {mark.unlabelled for mark in marks.values()}:
            pixels.paint(unlabelled, True)
        unlabelled &= labels == 0
        return Keyframe(
            labels=torch.from_numpy(labels).to(device) if labels.any() else self._blank,
            is_marked=torch.tensor([True, *(object_id in marks for object_id in table.ids)], device=device),
            unlabelled=torch.from_numpy(unlabelled).to(device) if unlabelled.any() else None,
            is_mended=all(mark.is_mended for mark in marks.values()),
        )
