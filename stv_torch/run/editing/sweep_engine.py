"""The paper's method for an editor: a propagation that is revised as the table of objects changes."""

from collections.abc import Iterator, Mapping

from stv_torch.core.devices import own_modes
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.packing import BOTH, Packed, Step
from stv_torch.objects.keyframes import KeyframeCache
from stv_torch.objects.table import ObjectTable
from stv_torch.paper.sweeps.passes import Parts
from stv_torch.paper.sweeps.propagation import Propagation
from stv_torch.paper.windows import Windows
from stv_torch.run.editing.tracked import Basis, Tracked
from stv_torch.run.frames import empty_estimate


class SweepEngine:
    """Tracks frames on demand for preset `paper`, whose objects share one model and one sweep."""

    def __init__(self, windows: Windows, parts: Parts, keyframes: KeyframeCache) -> None:
        self._windows = windows
        self._footage = windows.footage
        self._parts = parts
        self._keyframes = keyframes
        self._basis: Basis | None = None

    def update(self, table: ObjectTable, basis: Basis, tracked: Mapping[int, Tracked]) -> None:
        """Go on with the editor's present `table` and `tracked` frames. The `basis` is the table in use."""
        last = self._basis
        if last is basis:
            return
        self._basis = None  # An interruption must not leave a propagation that is half revised.
        repeats = _repeated_absences(basis.table)
        self._empty_frames = {frame for frame in repeats if len(basis.table.marks[frame]) == len(basis.ids)}
        with own_modes(self._footage.device):
            keyframes = {
                at: own for at, own in self._keyframes.all_of(basis.table).items() if at not in repeats
            }
            is_alike = last is not None and (last.ids, last.scope) == (basis.ids, basis.scope)
            if is_alike and self._propagation.can_revise(keyframes):
                self._propagation.revise(keyframes)
            else:
                self._propagation: Propagation = Propagation(self._windows, self._parts, keyframes, keep=True)
                for step in self._usable(table, basis, tracked, keyframes):
                    self._propagation.adopt(step)
        self._basis = basis

    def steps_to(self, frame: int) -> Iterator[Step]:
        """Do the work that a frame needs, and yield each frame that a sweep comes to on the way."""
        assert self._basis is not None
        if _is_amid_whole_masks(self._basis, frame):
            with own_modes(self._footage.device):
                seed = Packed.of(self._keyframes.one_of(self._basis.table, frame).seed())
            yield Step(frame, BOTH, seed)
        elif frame not in self._empty_frames:
            for step in self._propagation.steps_to(frame):
                is_ready = step.frame in self._basis.scope and self._propagation.is_ready(step.frame)
                yield Step(step.frame, BOTH, self.take(step.frame)) if is_ready else step

    def take(self, frame: int, *, keep: bool = True) -> Packed:
        """Return the estimate of a frame. Without `keep`, no edit may follow."""
        assert self._basis is not None
        if frame in self._empty_frames:
            return empty_estimate(len(self._basis.ids), self._footage.size)
        self._propagation.keep = keep
        return self._propagation.take(frame)

    def _usable(
        self,
        table: ObjectTable,
        basis: Basis,
        tracked: Mapping[int, Tracked],
        keyframes: Mapping[int, Keyframe],
    ) -> Iterator[Step]:
        """Yield what need not be tracked: frames that are up to date, or whose marks cover the rest."""
        for frame, own in tracked.items():
            if frame not in basis.scope:
                continue
            if own.basis.is_up_to_date(table, frame):
                yield Step(frame, own.direction, own.estimate_for(basis.table, self._footage.size))
            elif frame in keyframes and own.direction == BOTH:
                sound = set(own.followed(basis.table)) - own.basis.stale_objects(table, frame)
                if sound | basis.table.marks[frame].keys() >= set(basis.ids):
                    carried = own.estimate_for(basis.table, self._footage.size).unpack(self._footage.device)
                    yield Step(frame, BOTH, Packed.of(keyframes[frame].seed(carried)))


def _is_amid_whole_masks(basis: Basis, frame: int) -> bool:
    """Return whether a frame and its neighbours have marks for all objects, as in another tool's masks."""
    around = (at for at in (frame - 1, frame, frame + 1) if at in basis.scope)
    return all(len(basis.table.marks.get(at, ())) == len(basis.ids) for at in around)


def _repeated_absences(table: ObjectTable) -> set[int]:
    """Return the inner frames of runs that only say "not visible". They would teach nothing."""
    absent = {at: own.keys() for at, own in table.marks.items() if not any(m.mask for m in own.values())}
    return {frame for frame, ids in absent.items() if absent.get(frame - 1) == ids == absent.get(frame + 1)}
