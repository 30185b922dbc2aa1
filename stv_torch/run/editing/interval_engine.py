"""Which objects need tracking on a frame, and the passes that get them there.

Each object goes outward from its own marks. Objects that go the same way share a pass, but an edit of one
never tracks another again.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from stv_torch.anchors.anchor import Anchor
from stv_torch.carrier.carrier import Carrier
from stv_torch.clip.footage import Footage
from stv_torch.core.devices import own_modes
from stv_torch.core.packing import BOTH, Packed, Step
from stv_torch.objects.table import ObjectTable
from stv_torch.presets import Preset
from stv_torch.run.editing.tracked import Basis, Tracked
from stv_torch.run.frames import empty_estimate
from stv_torch.run.intervals.layers import Layer, labels_of, laid_together
from stv_torch.run.intervals.method import Interval, Pass
from stv_torch.run.intervals.settling import has_settled
from stv_torch.run.intervals.stretches import Stretch, brief_for, frames_showing, given_anchor


class _Route(NamedTuple):
    """The way of a pass, from the frame of a mark to its last frame."""

    origin: int
    last: int

    @property
    def step(self) -> int:
        return 1 if self.last > self.origin else -1


@dataclass(eq=False)
class _Running:
    """A pass that is under way."""

    ids: list[Hashable]
    stretches: dict[Hashable, Stretch]  # of the objects that still go with it, as they were at its start
    route: _Route
    method: Pass
    intervals: Iterator[Interval]

    def lies_ahead(self, frame: int) -> bool:
        step = self.route.step
        return frame in range(self.method.start.frame + step, self.route.last + step, step)


class IntervalEngine:
    """Tracks frames on demand for the learned presets, and holds them until they are taken."""

    def __init__(self, footage: Footage, preset: Preset) -> None:
        self._footage = footage
        self._preset = preset
        self._held: defaultdict[int, dict[Hashable, tuple[Stretch, Layer]]] = defaultdict(dict)
        self._running: list[_Running] = []
        self._handover: tuple[list[Hashable], Stretch, Carrier] | None = None

    def update(self, table: ObjectTable, basis: Basis, tracked: Mapping[int, Tracked]) -> None:
        """Go on with the editor's present `table` and `tracked` frames. The `basis` is the table in use."""
        self._whole_table = table
        self._table = basis.table
        self._frames = basis.scope
        self._tracked = tracked

    def steps_to(self, frame: int) -> Iterator[Step]:
        """Do the work that a frame needs, and yield each frame that is tracked on the way."""
        for reached in self._work_for(frame):
            yield Step(reached, BOTH, None if self._pending(reached) else self.take(reached))

    def take(self, frame: int, *, keep: bool = False) -> Packed:
        """Return the estimate of a frame, and let go of it: the editor is the only one to `keep` frames."""
        for _ in self._work_for(frame):
            pass
        layers = self._layers(frame) | self._marked_layers(frame)
        self._held.pop(frame, None)
        if not self._table.ids:
            return empty_estimate(0, self._footage.size)
        return laid_together([layers[key] for key in self._table.ids], frame, self._footage)

    def _work_for(self, frame: int) -> Iterator[int]:
        while pending := self._pending(frame):
            running = self._pass_to(frame, pending) or self._begin(frame, pending)
            if running is None:
                continue
            # A pass is put back only after its step, so one that was interrupted is never used again.
            self._running = [other for other in self._running if other is not running]
            interval = next(running.intervals)
            reached = self._hold(running, interval)
            self._settle(running, interval)
            self._put_back(running)
            yield from reached

    def _stretch(self, key: Hashable, frame: int) -> Stretch:
        return Stretch.of(self._table, key, frame, self._frames)

    def _pending(self, frame: int) -> list[Hashable]:
        """Return the objects that have neither a mark nor an up-to-date mask on a frame."""
        done = self._layers(frame).keys() | self._table.marks.get(frame, {}).keys()
        return [key for key in self._table.ids if key not in done]

    def _layers(self, frame: int) -> dict[Hashable, Layer]:
        """Return the masks on a frame that were tracked from the marks as they are now."""
        layers = {}
        for key, (layer, basis) in self._earlier(frame).items():
            then, now = (Stretch.of(own, key, frame, basis.scope) for own in (basis.table, self._whole_table))
            if then == now:
                layers[key] = layer
        for key, (stretch, layer) in self._held.get(frame, {}).items():
            if stretch == self._stretch(key, frame):
                layers[key] = layer
        return layers

    def _earlier(self, frame: int) -> dict[Hashable, tuple[Layer, Basis]]:
        """Return the masks that the editor has on a frame, up to date or not, with what they came from."""
        tracked = self._tracked.get(frame)
        if tracked is None or tracked.direction != BOTH:
            return {}
        estimate = tracked.estimate._replace(outlines=tracked.outlines)
        rows = enumerate(tracked.followed(self._whole_table))
        known = tracked.basis.table.marked_frames.keys() & self._table.names.keys()
        return {key: (Layer(estimate, row), tracked.basis) for row, key in rows if key in known}

    def _marked_layers(self, frame: int) -> dict[Hashable, Layer]:
        ids = [key for key in self._table.ids if self._table.mark(key, frame) is not None]
        if not ids:
            return {}
        anchor = given_anchor(self._footage, self._table, ids, frame)
        packed = Packed.of(anchor.estimate)._replace(confidence=anchor.quality)
        return {key: Layer(packed, row) for row, key in enumerate(ids)}

    def _pass_to(self, frame: int, pending: list[Hashable]) -> _Running | None:
        """Return a pass under way that will bring one of the pending objects to a frame."""
        for running in self._running:
            stretches = running.stretches
            if running.lies_ahead(frame) and any(
                stretches.get(k) == self._stretch(k, frame) for k in pending
            ):
                return running
        return None

    def _begin(self, frame: int, pending: list[Hashable]) -> _Running | None:
        """Start a pass for the first pending object, and for all that go the same way from the same frame."""
        routes = {key: self._route(key, frame) for key in pending}
        route = routes[pending[0]]
        ids = [key for key in pending if routes[key] == route]
        stretches = {key: self._stretch(key, frame) for key in ids}
        if route is None:  # Nothing shows what these objects look like.
            empty = empty_estimate(len(ids), self._footage.size)
            self._held[frame] |= {key: (stretches[key], Layer(empty, row)) for row, key in enumerate(ids)}
            return None
        start, ids = self._start_of(route, frame, ids)
        table = self._table
        carrier = None
        if self._handover and self._handover[:2] == (ids, self._stretch(ids[0], route.origin)):
            carrier = self._handover[2]
        self._handover = None
        brief = brief_for(self._footage, table, ids, start)._replace(all_ids=self._whole_table.ids)
        method = Pass(self._preset, brief, carrier)
        is_given = table.mark(ids[0], route.last) is not None
        end = given_anchor(self._footage, table, ids, route.last) if is_given else None
        may_settle = bool(self._earlier(frame).keys() & set(ids))
        intervals = method.intervals(route.last, end, works_ahead=not may_settle)
        return _Running(ids, {key: stretches[key] for key in ids}, route, method, intervals)

    def _route(self, key: Hashable, frame: int) -> _Route | None:
        """Return the way to a frame: from the nearer mask of the object, or from the one that is new."""
        stretch = self._stretch(key, frame)
        before, after = stretch.frames.start - 1, stretch.frames.stop
        is_shown_before, is_shown_after = (bool(mark and mark.mask) for mark in stretch[1:])
        if is_shown_before and is_shown_after:
            new_ends = self._new_ends(key, stretch)
            if new_ends == [after]:
                return _Route(after, before)
            if new_ends == [before] or after - before <= self._preset.spacing.wide:
                return _Route(before, after)
            middle = (before + after) // 2
            return _Route(before, middle) if frame <= middle else _Route(after, middle + 1)
        if not (shown := frames_showing(self._table, key)):
            return None
        is_forward = is_shown_before or (not is_shown_after and shown[0] < frame)
        return _Route(before, after - 1) if is_forward else _Route(after, before + 1)

    def _new_ends(self, key: Hashable, stretch: Stretch) -> list[int]:
        """Return the frames of a stretch's marks that its out-of-date masks did not know."""
        ends = stretch.frames.start - 1, stretch.frames.stop
        for frame in stretch.frames:
            if key not in self._layers(frame) and (earlier := self._reusable(key, frame, stretch)):
                return [at for at in ends if earlier[1].table.mark(key, at) != self._table.mark(key, at)]
        return []

    def _reusable(self, key: Hashable, frame: int, stretch: Stretch) -> tuple[Layer, Basis] | None:
        """Return an earlier mask of an object, unless it came from a mark in the stretch that is now gone."""
        earlier = self._earlier(frame).get(key)
        if earlier is None or any(at in stretch.frames for at in earlier[1].table.marked_frames[key]):
            return None
        return earlier

    def _start_of(
        self, route: _Route, frame: int, ids: list[Hashable]
    ) -> tuple[int | Anchor, list[Hashable]]:
        """Return where a pass begins, and the objects that begin there.

        That is the last anchor on the way to the frame that is still up to date, or else the route's mark.
        """
        behind = range(frame - route.step, route.origin, -route.step)
        nearest = next((at for at in behind if self._layers(at).keys() & set(ids)), None)
        if nearest is None:
            return route.origin, ids
        ids = [key for key in ids if key in self._layers(nearest)]
        for at in behind[behind.index(nearest) :][: self._preset.spacing.wide]:
            layers = self._layers(at)
            if layers.keys() >= set(ids) and layers[ids[0]].estimate.is_anchor:
                nearest = at
                break
        layers = self._layers(nearest)
        packed = laid_together([layers[key] for key in ids], nearest, self._footage)
        labels = labels_of(packed, nearest, self._footage)
        with own_modes(self._footage.device):
            return Anchor.of_labels(self._footage, nearest, labels, packed.scores), ids

    def _hold(self, running: _Running, interval: Interval) -> list[int]:
        """Keep an interval's masks for the objects that lack them. Return the frames that got any."""
        end = interval.end
        reached = []
        for frame, levels, patch, confidence in interval.frames:
            is_anchor = end is not None and not end.is_given and frame == end.frame
            packed = Packed.of_levels(levels, patch, confidence, is_anchor=is_anchor)
            pending = running.stretches.keys() & self._pending(frame)
            self._held[frame] |= {
                key: (running.stretches[key], Layer(packed, row))
                for row, key in enumerate(running.ids)
                if key in pending
            }
            reached += [frame] if pending else []
        return reached

    def _settle(self, running: _Running, interval: Interval) -> None:
        """Where an object's new mask agrees with its earlier one, let the earlier masks beyond hold again."""
        frame = interval.frames[-1].frame
        step = running.route.step
        for key, stretch in list(running.stretches.items()):
            if not (key in self._held.get(frame, {}) and (earlier := self._reusable(key, frame, stretch))):
                continue
            layers = self._held[frame][key][1], earlier[0]
            new, old = (labels_of(own.estimate, frame, self._footage) == own.row + 1 for own in layers)
            if not has_settled(new, old):
                continue
            for at in range(frame + step, running.route.last + step, step):
                if at not in stretch.frames or not (earlier := self._reusable(key, at, stretch)):
                    break
                self._held[at][key] = stretch, earlier[0]
                running.stretches.pop(key, None)

    def _put_back(self, running: _Running) -> None:
        """Keep a pass that has further to go. One that ends on a mask hands its carrier to the next pass."""
        last = running.route.last
        if running.method.start.frame != last:
            self._running.append(running)
        elif running.method.start.is_given:
            self._handover = running.ids, self._stretch(running.ids[0], last), running.method.carrier
        self._running = [other for other in self._running if self._is_of_use(other)]

    def _is_of_use(self, running: _Running) -> bool:
        return any(self._stretch(key, own.frames[0]) == own for key, own in running.stretches.items())
