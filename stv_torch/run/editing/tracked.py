"""A tracked frame, which knows the table that it was tracked from, and so whether it is up to date."""

import zlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stv_torch.core.grids import Size
from stv_torch.core.packing import BOTH, Packed
from stv_torch.objects.table import ObjectTable


class _Gone:
    """Stands in the place of a removed object's id, which another object may take."""

    def __reduce__(self) -> str:
        return "GONE"


GONE = _Gone()


@dataclass(eq=False)
class Basis:
    """The marks that some frames were tracked from."""

    table: ObjectTable
    scope: range  # The marks on other frames played no part.
    ids: tuple[Hashable, ...]  # of the estimates' classes
    _last: tuple[ObjectTable, dict[Hashable, np.ndarray], np.ndarray] | None = field(default=None, init=False)

    def stale_objects(self, table: ObjectTable, frame: int) -> set[Hashable]:
        """Return the objects whose masks on a frame the edits from then up to `table` have made stale."""
        return {key for key, is_stale in self._compared(table)[0].items() if is_stale[frame]}

    def is_up_to_date(self, table: ObjectTable, frame: int) -> bool:
        """Return whether none of the edits from then up to `table` affects a frame."""
        return not self._compared(table)[1][frame]

    def _compared(self, table: ObjectTable) -> tuple[dict[Hashable, np.ndarray], np.ndarray]:
        """Return bool arrays that say which frames are stale: for each object, and for any."""
        last = self._last
        if last is None or last[0] is not table:
            now = table.within(self.scope)
            stale = now.stale_since(self.table) | {
                key: [self.scope] for key in now.ids if key not in self.ids
            }
            flags = np.zeros((len(stale), self.scope.stop), bool)
            for row, spans in zip(flags, stale.values(), strict=True):
                for span in spans:
                    row[span.start : span.stop] = True
            is_stale = np.asarray(flags.any(0) | (not now.marks))
            last = self._last = table, dict(zip(stale, flags, strict=True)), is_stale
        return last[1:]


class Tracked(NamedTuple):
    """One frame, as tracking has left it."""

    frame: int
    basis: Basis
    estimate: Packed  # with a confidence
    outlines: bytes  # zlib's stream of its (H, W) uint8 classes, so that showing it needs no picture
    direction: int = BOTH  # or the one sweep that has come by, while the other is still awaited

    def is_fresh(self, table: ObjectTable) -> bool:
        """Return whether the frame is finished, and no edit up to `table` affects it."""
        return self.direction == BOTH and self.basis.is_up_to_date(table, self.frame)

    def followed(self, table: ObjectTable) -> list[Hashable]:
        """Return the ids of the frame's classes, with GONE for a mask whose marks `table` has dropped."""
        basis = self.basis
        dropped = basis.table.marks.get(self.frame, {}).keys() - table.marks.get(self.frame, {}).keys()

        def is_kept(key: Hashable) -> bool:
            return key not in dropped and any(at in basis.scope for at in table.marked_frames.get(key, ()))

        return [key if is_kept(key) else GONE for key in basis.ids]

    def labels(self, size: Size) -> np.ndarray:
        """Return the frame's (H, W) uint8 classes."""
        return self.estimate._replace(outlines=self.outlines).labels(size)

    def estimate_for(self, table: ObjectTable, size: Size) -> Packed:
        """Return the estimate in the classes of `table`, with its outlines on a frame of that size."""
        return in_classes_of(
            table, self.estimate._replace(outlines=self.outlines), self.followed(table), size
        )


def in_classes_of(table: ObjectTable, packed: Packed, ids: Sequence[Hashable], size: Size) -> Packed:
    """Turn an estimate of the objects `ids` into one of the table's. An object that it lacks is empty."""
    if tuple(ids) == table.ids:
        return packed
    rows = table.rows_in(ids)
    levels = np.pad(packed.levels(), ((0, 1), (0, 0), (0, 0)))[rows]
    confidence = np.pad(packed.scores, (0, 1))[rows]
    reordered = Packed.of_levels(levels, packed.patch, confidence, is_anchor=packed.is_anchor)
    if packed.outlines is None:
        return reordered
    classes = np.array([0, *(table.classes.get(key, 0) for key in ids)], np.uint8)
    labels = classes[packed.labels(size, rows=[row for row in rows if row >= 0])]
    return reordered._replace(outlines=zlib.compress(labels.tobytes(), 1))
