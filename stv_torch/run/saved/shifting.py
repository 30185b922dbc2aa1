"""A run on a range counts its frames from 0, and a store counts them in the whole video. These convert."""

from collections.abc import Mapping
from dataclasses import replace

from stv_torch.objects.table import ObjectTable
from stv_torch.run.editing.tracked import Basis, Tracked


def shifted_table(table: ObjectTable, offset: int) -> ObjectTable:
    """Return `table` with every mark `offset` frames later."""
    return replace(table, marks={frame + offset: marks for frame, marks in table.marks.items()})


def shifted_frames(tracked: Mapping[int, Tracked], offset: int) -> dict[int, Tracked]:
    """Return the tracked frames, and what they were tracked from, `offset` frames later."""
    if not offset:
        return dict(tracked)
    bases = {
        old: Basis(
            shifted_table(old.table, offset),
            range(old.scope.start + offset, old.scope.stop + offset),
            old.ids,
        )
        for old in {own.basis for own in tracked.values()}
    }
    return {
        at + offset: own._replace(frame=at + offset, basis=bases[own.basis]) for at, own in tracked.items()
    }
