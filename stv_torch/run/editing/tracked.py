"""A tracked frame, which knows the table that it was tracked from, and so whether it still holds."""

import zlib
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stv_torch.core.grids import Size
from stv_torch.core.packing import Packed
from stv_torch.objects.table import ObjectTable
from stv_torch.run.sweeps.sweep import BOTH

GONE = object()  # In the place of a removed object's id, which another object may take.


@dataclass(eq=False)
class Basis:
    """What the frames of one propagation were tracked from."""

    table: ObjectTable
    reach: range  # The marks on other frames played no part.
    ids: tuple[Hashable, ...]  # of the estimates' classes
    _last: tuple[ObjectTable, dict[Hashable, np.ndarray], np.ndarray] | None = field(default=None, init=False)

    def stale_objects(self, table: ObjectTable, frame: int) -> set[Hashable]:
        """The objects that the edits from then up to `table` have made stale on a frame."""
        return {key for key, is_stale in self._compared(table)[0].items() if is_stale[frame]}

    def holds(self, table: ObjectTable, frame: int) -> bool:
        """Whether there are none."""
        return not self._compared(table)[1][frame]

    def _compared(self, table: ObjectTable) -> tuple[dict[Hashable, np.ndarray], np.ndarray]:
        """Bool arrays that say which frames are stale: for each object, and for any."""
        last = self._last
        if last is None or last[0] is not table:
            now = table.within(self.reach)
            stale = now.stale_since(self.table) | {
                key: [self.reach] for key in now.ids if key not in self.ids
            }
            flags = np.zeros((len(stale), self.reach.stop), bool)
            for row, spans in zip(flags, stale.values(), strict=True):
                for span in spans:
                    row[span.start : span.stop] = True
            is_stale = np.asarray(flags.any(0) | (not now.marks))
            last = self._last = table, dict(zip(stale, flags, strict=True)), is_stale
        return last[1:]


class Tracked(NamedTuple):
    """One frame, as a propagation left it."""

    frame: int
    basis: Basis
    estimate: Packed  # with a confidence
    outlines: bytes  # zlib's stream of its (H, W) uint8 classes, so that showing it needs no picture
    direction: int = BOTH  # or the one sweep that has come by, while the other is still awaited

    def is_fresh(self, table: ObjectTable) -> bool:
        """Whether it is finished, and no edit up to `table` bears on it."""
        return self.direction == BOTH and self.basis.holds(table, self.frame)

    def followed(self, table: ObjectTable) -> list[Hashable]:
        """The ids of its classes. GONE stands for a mask that only repeats marks that `table` has dropped."""
        dropped = self.basis.table.marks.get(self.frame, {}).keys() - table.marks.get(self.frame, {}).keys()
        return [key if key in table.marked_frames and key not in dropped else GONE for key in self.basis.ids]

    def labels(self, size: Size) -> np.ndarray:
        """(H, W) uint8 classes."""
        return np.frombuffer(zlib.decompress(self.outlines), np.uint8).reshape(size)

    def estimate_for(self, table: ObjectTable) -> Packed:
        """The estimate in the classes of `table`."""
        return in_classes_of(table, self.estimate, self.followed(table))


def in_classes_of(table: ObjectTable, packed: Packed, ids: list[Hashable] | tuple[Hashable, ...]) -> Packed:
    """An estimate of the objects `ids`, for those of `table`. One that it lacks has no pixel."""
    if tuple(ids) == table.ids:
        return packed
    rows = table.rows_in(ids)
    levels = np.pad(packed.levels(), ((0, 1), (0, 0), (0, 0)))[rows]
    confidence = None if packed.confidence is None else np.pad(packed.confidence, (0, 1))[rows]
    return Packed(zlib.compress(levels.tobytes(), 1), packed.patch, confidence, packed.is_anchor)
