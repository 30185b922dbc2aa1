"""A run on frames as they come: one forward pass, which holds only the frames that it still needs."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, count, groupby, islice
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import torch

from stv_torch.core.devices import own_modes
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.packing import Packed
from stv_torch.core.patches import Estimate
from stv_torch.core.progress import tracked
from stv_torch.core.scores import agreement
from stv_torch.errors import InputError
from stv_torch.io.video.live import LiveVideo, SpooledVideo, StandIn
from stv_torch.models.loading import load_sam
from stv_torch.objects.edits import Drop, Edit
from stv_torch.objects.keyframes import KeyframeCache
from stv_torch.objects.marks import Marks
from stv_torch.objects.prompt import Prompt
from stv_torch.objects.table import ObjectTable
from stv_torch.prompting.cues.motion import REACH
from stv_torch.prompting.drawing import Backdrop, Drawer, Prompter
from stv_torch.prompting.edits import Masks, read_edits
from stv_torch.run.frames import FrameResult, Run, empty_estimate
from stv_torch.run.opening import OpenClip, Options
from stv_torch.run.results import Stream
from stv_torch.run.sweeps.passes import Pass, goes_frame_by_frame
from stv_torch.run.sweeps.propagation import Propagation

_SAME_MASK = 0.9  # A box that is drawn again with this J is not worth learning anew.
_LATEST_KEYFRAMES = 4  # Kept beside each object's first, to be learned again when objects come or go.
_MOST_FRAMES = 10**6  # That a mask's file may name. A larger number is no frame's.


def needs_whole_video(options: Options) -> str | None:
    """Why these options cannot take frames as they come, if they cannot."""
    if not goes_frame_by_frame(options.preset):
        return f"preset {options.preset.name!r} needs whole windows of frames; use 'accurate' or 'fast'"
    if isinstance(options.flow, tuple | list):
        return "precomputed flow is of a whole video; give a flow's name, or a function of two frames"
    return None


def frames_named(masks: Masks) -> list[int]:
    """The numbers in {frame: mask}."""
    return [int(key) for key in masks if hasattr(key, "__index__")] if isinstance(masks, Mapping) else []


class _EarlyBoxes(NamedTuple):
    """Boxes that were drawn before the frames after theirs had come, and so without that motion."""

    frame: int
    prompts: dict[Hashable, Prompt]
    tracked: Estimate | None  # of that frame, before its marks


class LiveRun:
    """Follows the objects of `table` to each new frame of `video`."""

    def __init__(self, video: LiveVideo, options: Options, prompter: Prompter | None) -> None:
        self.video = video
        self.clip = OpenClip(video, options)
        self.table = ObjectTable()
        model = partial(load_sam, options.device) if options.preset.needs_models else None
        self._drawer = Drawer(self.clip.footage, prompter, model)
        self._cache = KeyframeCache(video.size, options.device)
        self._keyframes: dict[int, Keyframe] = {}  # The pass reads these as it reaches them.
        self._pass: Pass | None = None
        self._estimate: Estimate | None = None  # of the last frame, once an object has been shown
        self._early: _EarlyBoxes | None = None  # of the last edits

    def step(self, index: int, edits: Sequence[Edit]) -> FrameResult:
        """The result of the next frame, after its `edits`."""
        with own_modes(self.clip.device, share_cores=True):
            if self._estimate is not None:
                self._pass = self._pass or self._new_pass()
                self._estimate = [*self._pass.run(self._estimate, index - 1, index)][-1]
            if edits:
                self.apply(edits)
                self._early = self._early_boxes(index)
            elif self._early is not None and index == self._early.frame + REACH:
                self._draw_again(self._early, index)
            if index in self.table.marks:
                self._estimate = self._current_keyframes()[index].seed(self._estimate)
            return self.result(index, None if self._estimate is None else Packed.of(self._estimate))

    def apply(self, edits: Sequence[Edit]) -> None:
        """Edit the table. When objects come or go, the next frame begins a new pass."""
        old = self.table
        self._early = None
        self.table, _ = old.apply(edits, partial(self._draw, self._estimate))
        firsts = _first_showings(self.table)
        kept = {*firsts.values(), *list(self.table.marks)[-_LATEST_KEYFRAMES:]} if firsts else set()
        dropped = [(frame, own) for frame, own in self.table.marks.items() if frame not in kept]
        self.table, _ = self.table.apply(Edit(key, Drop.MARK, at) for at, own in dropped for key in own)
        if self.table.ids != old.ids or firsts.keys() != _first_showings(old).keys():
            self._pass = None
        if not firsts:
            self._estimate = None
        elif self._estimate is not None and self.table.ids != old.ids:
            self._estimate = _reordered(self._estimate, self.table.rows_in(old.ids))

    def result(self, index: int, packed: Packed | None) -> FrameResult:
        """A result that outlasts the video's frame. Without an estimate, it shows no object."""
        pixels = self.video.read(index)
        video = StandIn(self.video.size, index + 1, lambda _: pixels)
        keyframes = {index: self._keyframes[index]} if index in self._keyframes else {}
        run = Run(video, self.table, keyframes, self.clip.device, self.clip.summary)
        packed = packed or empty_estimate(len(self.table.ids), video.size)
        return run.frame_result(index, packed, self.clip.footage.frame(index))

    def before(self, index: int) -> Iterator[FrameResult]:
        """The frames before the first keyframe, by a sweep back from it."""
        clip = self.clip
        with own_modes(clip.device):
            back = Propagation(clip.windows, clip.preset, self._keyframes) if self._keyframes else None
        return (self.result(frame, back.take(frame) if back else None) for frame in range(index))

    def forget(self, index: int) -> None:
        """Drop the frames that nothing after `index` needs."""
        oldest = index if self._early is None else self._early.frame
        self.video.forget(oldest - REACH, {frame + side for frame in self.table.marks for side in (-1, 0, 1)})

    def _early_boxes(self, index: int) -> _EarlyBoxes | None:
        marks = self.table.marks.get(index, {})
        prompts = {key: mark.prompt for key, mark in marks.items() if mark.prompt and mark.prompt.box}
        if not prompts or self._drawer.prompter is not None or index + REACH < len(self.video):
            return None
        return _EarlyBoxes(index, prompts, self._estimate)

    def _draw_again(self, early: _EarlyBoxes, index: int) -> None:
        """Answer boxes with the motion that has come. If that changes much, track from them up to `index`."""
        self._early = None
        edits = [Edit(key, Drop.MARK, early.frame) for key in early.prompts]
        edits += [Edit(key, prompt, early.frame) for key, prompt in early.prompts.items()]
        table, _ = self.table.apply(edits, partial(self._draw, early.tracked))
        old, new = (
            np.stack([each.marks[early.frame][key].mask.array(self.video.size) for key in early.prompts])
            for each in (self.table, table)
        )
        if agreement(old, new).min() >= _SAME_MASK:
            return
        self.table = table
        self._pass = self._new_pass()
        seed = self._keyframes[early.frame].seed(early.tracked)
        self._estimate = [*self._pass.run(seed, early.frame, index)][-1]

    def _current_keyframes(self) -> dict[int, Keyframe]:
        self._keyframes.clear()
        self._keyframes.update(self._cache.all_of(self.table))
        return self._keyframes

    def _new_pass(self) -> Pass:
        return Pass(self.clip.windows, self.clip.preset, self._current_keyframes())

    def _draw(
        self, tracked: Estimate | None, frame: int, marks: Marks, said: Mapping[Hashable, Any]
    ) -> Marks:
        backdrop = Backdrop({}, {})
        if tracked is not None:
            run = Run(self.video, self.table, {}, self.clip.device, "")
            labels = run.labels(frame, Packed.of(tracked), self.clip.footage.frame(frame)).cpu().numpy()
            backdrop = Backdrop({key: labels == number for key, number in self.table.classes.items()}, {})
        return self._drawer.draw(frame, marks, said, backdrop)


def _first_showings(table: ObjectTable) -> dict[Hashable, int]:
    """The first frame on which each object has a mark with pixels."""
    return {key: at for at, own in reversed([*table.marks.items()]) for key, mark in own.items() if mark.mask}


def _reordered(estimate: Estimate, rows: list[int]) -> Estimate:
    """The estimate of the objects in those rows. Row -1 is a new object, which has no pixel."""
    objects = estimate.probabilities[1:]
    padded = torch.cat([objects, torch.zeros_like(objects[:1])])
    reordered = Estimate.of_objects(torch.stack([padded[row] for row in rows]), estimate.patch)
    if estimate.confidence is None:
        return reordered
    return reordered.rated(np.pad(estimate.confidence, (0, 1))[rows])


class LiveStream(Stream):
    """A stream of an iterator's frames. Each is taken one frame ahead of its result, for its motion."""

    def __init__(
        self, frames: Iterator[Any], masks: Masks, options: Options, prompter: Prompter | None, progress: bool
    ) -> None:
        first = next(frames)
        video = LiveVideo(first)
        video.add(video.checked(first))
        self._source = frames
        self._arguments = options, masks, progress, prompter
        self._has_begun = False
        self._live = live = LiveRun(video, options, prompter)
        length = max([_MOST_FRAMES, *frames_named(masks)]) + 1
        whole = StandIn(video.size, length, lambda at: video.read(_fill(video, frames, at)))
        live.table, edits = read_edits(masks, whole)
        run = Run(whole, live.table, {}, options.device, live.clip.summary)
        super().__init__(run, tracked(_results(live, frames, edits), None, "segmenting", progress))

    def __next__(self) -> FrameResult:
        self._has_begun = True
        return super().__next__()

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
    ) -> None:
        """Exports must know the frames beforehand, so these go to a temporary file first."""
        if self._has_begun:
            raise InputError(f"{folder}: this stream's first frames are gone; call save before taking any")
        self._has_begun = True
        self._frames = iter(())
        video = self._live.video
        options, masks, progress, prompter = self._arguments
        frames = chain(map(video.read, range(len(video))), map(video.checked, self._source))
        clip = OpenClip(SpooledVideo(frames, video.size), options)
        Stream(*clip.start(masks, progress, prompter)).save(folder, formats, grow=grow, feather=feather)


def _fill(video: LiveVideo, source: Iterator[Any], index: int) -> int:
    """Take frames up to `index`. Returns that, or the last frame if the source ends before."""
    for frame in islice(source, max(0, index + 1 - len(video))):
        video.add(video.checked(frame))
    return min(index, len(video) - 1)


def _results(live: LiveRun, source: Iterator[Any], edits: Sequence[Edit]) -> Iterator[FrameResult]:
    video = live.video
    by_frame = {frame: list(own) for frame, own in groupby(edits, lambda edit: edit.frame)}
    first = min(by_frame)
    for index in count(first):
        own = by_frame.pop(index, [])
        _fill(video, source, index + (REACH if any(edit.needs_drawing for edit in own) else index > first))
        if index >= len(video):
            break
        result = live.step(index, own)
        if index == first > 0:
            yield from live.before(index)
        live.forget(index)
        yield result
    if (last := edits[-1].frame) >= len(video):
        raise InputError(
            f"frame {last} has a prompt, but is not in the video; its frames are 0 to {len(video) - 1}"
        )
