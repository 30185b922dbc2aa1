"""A run on frames as they come: one forward pass, which holds only the frames that it still needs."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count, groupby, islice
from os import PathLike
from typing import Any

from stv_torch.core.devices import own_modes
from stv_torch.core.packing import Packed
from stv_torch.core.progress import tracked
from stv_torch.detection.detections import Detector
from stv_torch.detection.finder import Finder
from stv_torch.errors import InputError
from stv_torch.io.video.live import LiveVideo, SpooledVideo, StandIn
from stv_torch.objects.edits import Drop, Edit
from stv_torch.objects.keyframes import KeyframeCache
from stv_torch.objects.marks import Marks
from stv_torch.objects.table import ObjectTable
from stv_torch.presets import PromptModel
from stv_torch.prompting.drawing import Backdrop, Drawer, Prompter
from stv_torch.prompting.edits import Masks, read_edits
from stv_torch.run.detecting import PacedDetector, check_detector
from stv_torch.run.frames import FrameResult, Run, empty_estimate
from stv_torch.run.intervals.layers import Layer, labels_of, laid_together
from stv_torch.run.intervals.method import Pass
from stv_torch.run.intervals.stretches import brief_for, frames_showing, given_anchor
from stv_torch.run.opening import OpenClip, Options
from stv_torch.run.results import Stream

_MOST_FRAMES = 10**6  # That a mask's file may name. A larger number is no frame's.


def needs_whole_video(options: Options) -> str | None:
    """Return why these options cannot take frames as they come, if they cannot."""
    if not options.preset.needs_models:
        return f"preset {options.preset.name!r} needs whole windows of frames; use 'accurate' or 'fast'"
    if isinstance(options.flow, tuple | list):
        return "precomputed flow is of a whole video; give a flow's name, or a function of two frames"
    return None


def frames_named(masks: Masks | None) -> list[int]:
    """Return the frame numbers in {frame: mask}."""
    return [int(key) for key in masks if hasattr(key, "__index__")] if isinstance(masks, Mapping) else []


@dataclass(eq=False)
class _Group:
    """Objects that were given on one frame, and are followed together from there."""

    ids: list[Hashable]
    followed: set[Hashable]  # those that have been neither removed nor given again since
    method: Pass


class LiveRun:
    """Follows the objects of `table` to each new frame of `video`."""

    def __init__(
        self, video: LiveVideo, options: Options, prompter: Prompter | None, detector: Detector | None
    ) -> None:
        self.video = video
        self.clip = OpenClip(video, options)
        self.table = ObjectTable()
        self._prompter = prompter
        self._drawer = Drawer(self.clip.footage, prompter, PromptModel(options.preset, options.device))
        self._keyframes = KeyframeCache(video.size, options.device)
        self.detector = None if detector is None else PacedDetector(detector, options.preset)
        self._finder = Finder()
        self._groups: list[_Group] = []
        self._layers: dict[Hashable, Layer] = {}  # of the newest frame

    def step(self, index: int, edits: Sequence[Edit]) -> FrameResult:
        """Return the result of the next frame, after its `edits` and with any newly detected objects."""
        self._layers = {}
        for group in self._groups:
            (carried,), end = group.method.step()
            packed = Packed.of_levels(*carried[1:], is_anchor=end is not None)
            self._layers |= {
                key: Layer(packed, row) for row, key in enumerate(group.ids) if key in group.followed
            }
        result = self.edit(index, edits)
        if self.detector is None or not self.detector.is_due(index, self.table, result._packed.is_anchor):
            return result
        table = self.table
        self._finder.admit(self, index, result.mask.cpu().numpy(), self.detector.detect(self.video, index))
        return result if self.table is table else self.edit(index, [])

    def edit(self, index: int, edits: Sequence[Edit]) -> FrameResult:
        """Make edits on the newest frame, and return its result."""
        if edits:
            self.apply(edits)
        return self.result(index, self._estimate(index))

    def apply(self, edits: Sequence[Edit]) -> None:
        """Edit the table. The objects that get a mark go on from there as a new group."""
        old = self.table
        table, _ = old.apply(edits, self._draw)
        self.table, _ = table.apply(_unneeded_marks(table))
        for frame in sorted({edit.frame for edit in edits} & self.table.marks.keys()):
            marks = self.table.marks[frame]
            if ids := [key for key in self.table.ids if key in marks and marks[key] != old.mark(key, frame)]:
                self._regroup(frame, ids)
        for group in self._groups:
            group.followed &= self.table.names.keys()
        self._groups = [group for group in self._groups if group.followed]
        self._layers = {key: layer for key, layer in self._layers.items() if key in self.table.names}

    def result(self, index: int, packed: Packed) -> FrameResult:
        """Return a result that outlasts the video's frame."""
        pixels = self.video.read(index)
        video = StandIn(self.video.size, index + 1, lambda _: pixels)
        with own_modes(self.clip.device):
            keyframes = (
                {index: self._keyframes.all_of(self.table)[index]} if index in self.table.marks else {}
            )
        run = Run(video, self.table, keyframes, self.clip.device, self.clip.summary)
        return run.frame_result(index, packed, self.clip.footage.frame(index))

    def before(self, index: int) -> Iterator[FrameResult]:
        """Yield the frames before the first marked one, tracked back from it."""
        editor = self.clip.editor(self._prompter)
        editor.table = self.table
        editor.scope = range(index + 1)
        for frame, packed in zip(range(index), editor.estimates_once(), strict=False):
            yield self.result(frame, packed)

    def forget(self, index: int) -> None:
        """Drop the frames that nothing after `index` needs."""
        self.video.forget(index - 1, {frame + side for frame in self.table.marks for side in (-1, 0, 1)})

    def _regroup(self, frame: int, ids: list[Hashable]) -> None:
        footage = self.clip.footage
        start = given_anchor(footage, self.table, ids, frame)
        packed = Packed.of(start.estimate)._replace(confidence=start.quality)
        self._layers |= {key: Layer(packed, row) for row, key in enumerate(ids)}
        carrier = next((group.method.carrier for group in self._groups if group.ids == ids), None)
        for group in self._groups:
            group.followed -= set(ids)
        # An object that is not visible shares no pass with those that are, as it may show again anywhere.
        visible = [key for key in ids if self.table.marks[frame][key].mask]
        hidden = [key for key in ids if key not in visible and frames_showing(self.table, key)]
        for own in filter(None, (visible, hidden)):
            brief = brief_for(footage, self.table, own, frame)
            if carrier is not None and own == ids:
                carrier.learn(brief.start)
            self._groups.append(
                _Group(own, set(own), Pass(self.clip.preset, brief, carrier if own == ids else None))
            )

    def _estimate(self, index: int) -> Packed:
        nothing = Layer(empty_estimate(1, self.video.size), 0)
        layers = [self._layers.get(key, nothing) for key in self.table.ids]
        return (
            laid_together(layers, index, self.clip.footage) if layers else empty_estimate(0, self.video.size)
        )

    def _draw(self, frame: int, marks: Marks, said: Mapping[Hashable, Any]) -> Marks:
        masks = {}
        if self._layers:
            labels = labels_of(self._estimate(frame), frame, self.clip.footage)
            masks = {key: labels == number for key, number in self.table.classes.items()}
        with own_modes(self.clip.device):
            return self._drawer.draw(frame, marks, said, Backdrop(masks, {}))


def _unneeded_marks(table: ObjectTable) -> list[Edit]:
    """Return the edits that leave each object only its first and last masks, and its last mark."""
    edits = []
    for key, frames in table.marked_frames.items():
        shown = frames_showing(table, key)
        edits += [Edit(key, Drop.MARK, at) for at in frames[:-1] if at not in shown[:1] + shown[-1:]]
    return edits


class LiveStream(Stream):
    """A stream of an iterator's frames. Each is taken one frame ahead of its result, for its motion."""

    def __init__(
        self,
        frames: Iterator[Any],
        masks: Masks | None,
        options: Options,
        prompter: Prompter | None,
        progress: bool,
        detector: Detector | None,
    ) -> None:
        check_detector(masks, detector)
        first = next(frames)
        video = LiveVideo(first)
        video.add(video.checked(first))
        self._source = frames
        self._arguments = options, masks, progress, prompter, detector
        self._has_begun = False
        self._live = live = LiveRun(video, options, prompter, detector)
        length = max([_MOST_FRAMES, *frames_named(masks)]) + 1
        whole = StandIn(video.size, length, lambda at: video.read(_fill(video, frames, at)))
        live.table, edits = (live.table, []) if masks is None else read_edits(masks, whole)
        run = Run(whole, live.table, {}, options.device, live.clip.summary)
        super().__init__(run, tracked(_results(live, frames, edits), None, "segmenting", progress))

    def __next__(self) -> FrameResult:
        self._has_begun = True
        result = super().__next__()
        self._run = replace(self._run, objects=self._live.table)  # A detector may have added objects.
        return result

    def __len__(self) -> int:
        raise TypeError("a stream of an iterator has no length")

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"<Stream of an iterator, objects {self.object_ids}; {self.summary}>"

    def save(
        self,
        folder: str | PathLike[str],
        formats: str | Sequence[str] = "indexed",
        *,
        grow: float = 0,
        feather: float = 0,
        objects: Collection[int] | None = None,
        invert: bool = False,
    ) -> None:
        """Exports must know the frames beforehand, so these go to a temporary file first."""
        if self._has_begun:
            raise InputError(f"{folder}: this stream's first frames are gone; call save before taking any")
        self._has_begun = True
        self._frames = iter(())
        video = self._live.video
        options, masks, progress, prompter, detector = self._arguments
        frames = chain(map(video.read, range(len(video))), map(video.checked, self._source))
        clip = OpenClip(SpooledVideo(frames, video.size), options)
        stream = Stream(*clip.start(masks, progress, prompter, detector))
        stream.save(folder, formats, grow=grow, feather=feather, objects=objects, invert=invert)


def _fill(video: LiveVideo, source: Iterator[Any], index: int) -> int:
    """Take frames up to `index`. Returns that, or the last frame if the source ends before."""
    for frame in islice(source, max(0, index + 1 - len(video))):
        video.add(video.checked(frame))
    return min(index, len(video) - 1)


def _results(live: LiveRun, source: Iterator[Any], edits: Sequence[Edit]) -> Iterator[FrameResult]:
    video = live.video
    by_frame = {frame: list(own) for frame, own in groupby(edits, lambda edit: edit.frame)}
    first = min(by_frame) if live.detector is None else 0
    for index in count(first):
        own = by_frame.pop(index, [])
        _fill(video, source, index + (index > first))
        if index >= len(video):
            break
        result = live.step(index, own)
        if index == first > 0:
            yield from live.before(index)
        live.forget(index)
        yield result
    if edits and (last := edits[-1].frame) >= len(video):
        raise InputError(
            f"frame {last} has a prompt, but is not in the video; its frames are 0 to {len(video) - 1}"
        )
