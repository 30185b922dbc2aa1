"""The method of the learned presets: an anchor model on a few frames, and the carrier between them."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stv_torch.anchors.anchor import Anchor, AnchorModel, Brief
from stv_torch.anchors.paths import Path, trace_path
from stv_torch.anchors.schedule import Schedule
from stv_torch.carrier.carrier import Carried, Carrier, CarrierSettings
from stv_torch.core.devices import Helper, own_modes
from stv_torch.core.scores import UNSEEN
from stv_torch.presets import Preset

_PREFETCHED = 24  # Frames whose flow is made ahead.
_ALONE_FRAMES = 4  # The most in an interval that has no anchor at its end.


class Interval(NamedTuple):
    """The frames after one anchor, up to and including the next."""

    frames: list[Carried]
    end: Anchor | None  # None if there is no anchor model


class Pass:
    """Follows one group of objects in one direction, from the start of its `brief`."""

    def __init__(self, preset: Preset, brief: Brief, carrier: Carrier | None = None) -> None:
        """A `carrier` that has learned the same objects up to the start saves the first training."""
        assert isinstance(preset.appearance, CarrierSettings)
        self.start = brief.start  # of the next interval
        self._preset = preset
        self._brief = brief
        self._footage = footage = brief.footage
        with own_modes(footage.device):
            teachers = list(dict.fromkeys([*brief.given, brief.start]))
            self.carrier = carrier or Carrier(preset.appearance, footage, teachers)
            self._schedule = Schedule(preset.spacing, footage, brief.start.frame)
        self._last_anchor = brief.start

    def intervals(self, last: int, given_end: Anchor | None, *, works_ahead: bool) -> Iterator[Interval]:
        """Yield the intervals up to frame `last`, on which the user may have given the masks.

        With `works_ahead`, other threads make the next anchor and its flow while an interval is filled.
        """
        step = 1 if last > self.start.frame else -1
        upcoming = None
        while self.start.frame != last:
            with Helper(self._footage.device, threads=2) as helper:
                ahead = min(abs(last - self.start.frame), _PREFETCHED) * works_ahead
                helper.submit(self._footage.prefetch, _frames_from(self.start.frame, ahead, step))
                path, end = upcoming.result() if upcoming else self._next_anchor(self.start, last, given_end)
                upcoming = None
                if works_ahead and end and end.frame != last and self._may_overlap(path):
                    with own_modes(self._footage.device, share_cores=True):
                        upcoming = helper.submit(self._next_anchor, end, last, given_end)
                interval = self._fill(path, end)
            yield interval

    def step(self) -> Interval:
        """Go on by one frame, without a look at any later one. This is how a tracker runs."""
        frames = _frames_from(self.start.frame, 1, 1)
        with own_modes(self._footage.device):
            path = self._schedule.within_shot(trace_path(self._footage, self.start, frames))
        is_due = frames[-1] - self._last_anchor.frame >= self._preset.spacing.close
        is_due |= self._schedule.begins_shot(frames[-1]) or _is_absence(self.start)
        interval = self._fill(path, self._look(path) if is_due else None, may_learn=is_due)
        if interval.end is not None:
            self.carrier.learn(interval.end)
        return interval

    def _next_anchor(self, start: Anchor, last: int, given_end: Anchor | None) -> tuple[Path, Anchor | None]:
        """Choose the next anchor's frame, follow the trajectories to it, and run the anchor model there."""
        step = 1 if last > start.frame else -1
        left = abs(last - start.frame)
        gap = 1 if _is_absence(start) else self._schedule.gap_after(start, left)
        if given_end and left <= self._preset.spacing.wide:
            gap = left
        elif self._model is None:
            gap = min(gap, _ALONE_FRAMES)
        with own_modes(self._footage.device), self._footage.stopwatch("trajectories"):
            frames = _frames_from(start.frame, min(gap, left), step)
            path = self._schedule.within_shot(trace_path(self._footage, start, frames))
        end = given_end if given_end and path.frames[-1] == last else self._look(path)
        if end is not None:
            self._schedule.note(path.agreement_with(end)[start.areas > 0])
        return path, end

    def _look(self, path: Path) -> Anchor | None:
        if self._model is None:
            return None
        frame = path.frames[-1]
        anywhere = np.full_like(path.boxes[-1], np.nan)
        return self._model.look(frame, anywhere if self._schedule.begins_shot(frame) else path.boxes[-1])

    def _fill(self, path: Path, end: Anchor | None, *, may_learn: bool = True) -> Interval:
        """Carry the masks over a path. With no anchor model, the carrier's own mask is the next anchor."""
        is_alone = end is None and self._model is None
        with own_modes(self._footage.device, share_cores=True):
            frames = self.carrier.fill(self.start, path, end, searches=is_alone)
            self.start = end or frames[-1].as_anchor(self.start.quality, self._footage.device)
        if end or (is_alone and may_learn):
            self._last_anchor = self.start
        is_elsewhere = self._schedule.is_elsewhere
        if is_alone and may_learn and not is_elsewhere(self.start.frame):
            self.carrier.learn(self.start)
        doubted = [
            f._replace(confidence=f.confidence.clip(0, UNSEEN)) if is_elsewhere(f.frame) else f
            for f in frames
        ]
        return Interval(doubted, end)

    @cached_property
    def _model(self) -> AnchorModel | None:
        """The anchor model is started only when it is needed, which it is not between close given frames."""
        return self._preset.anchors and self._preset.anchors(self._brief)

    def _may_overlap(self, path: Path) -> bool:
        """With hardly a frame to fill, the anchor model had better have all the cores."""
        model = vars(self).get("_model")
        return model is not None and model.runs_in_any_thread and len(path.frames) > _ALONE_FRAMES


def _frames_from(start: int, count: int, step: int) -> range:
    return range(start, start + step * (count + 1), step)


def _is_absence(anchor: Anchor) -> bool:
    """Return whether the user has said that no object is visible, so that they may be anywhere next."""
    return anchor.is_given and not anchor.areas.any()
