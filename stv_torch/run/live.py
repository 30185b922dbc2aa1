"""A run on frames as they come: one forward pass, which holds only the frames that it still needs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, count, islice
from os import PathLike
from typing import Any

import numpy as np
import torch

from stv_torch.core.devices import own_modes
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.packing import Packed
from stv_torch.core.patches import Estimate, Patch
from stv_torch.core.progress import tracked
from stv_torch.errors import InputError
from stv_torch.io.video.live import LiveVideo, SpooledVideo, StandIn
from stv_torch.run.opening import OpenClip, Options
from stv_torch.run.pipeline import Propagation
from stv_torch.run.pointing import Pointer, Prompter
from stv_torch.run.prompts import Masks, Objects, Prompts, read_prompts
from stv_torch.run.results import FrameResult, Run, Stream
from stv_torch.run.sweeps import Pass, goes_frame_by_frame

_REACH = 3  # Frames to either side that a box or click looks at.
_LATEST_KEYFRAMES = 4  # Kept beside each object's first, to be learned again when an object joins.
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


class LiveRun:
    """Follows the objects to each new frame of `video`."""

    def __init__(self, video: LiveVideo, options: Options, prompter: Prompter | None) -> None:
        self.video, self.clip, self.objects = video, OpenClip(video, options), Objects.numbered(0)
        self._pointer = Pointer(self.clip.footage, prompter)
        self._keyframes: dict[int, Keyframe] = {}
        self._firsts: dict[int, int] = {}  # The keyframe that first showed each id.
        self._pass: Pass | None = None
        self._last: tuple[int, Estimate] | None = None

    def step(self, index: int, prompts: Prompts | None) -> FrameResult:
        """The result of the next frame, given those of `prompts` that are for it."""
        with own_modes(self.clip.device, share_cores=True):
            if self._pass is not None and self._last is not None:
                start, estimate = self._last
                self._last = index, [*self._pass.run(estimate, start, index)][-1]
            if prompts is not None:
                self._take(index, prompts)
            return self.result(index, Packed.of(self._last[1]) if self._last else None)

    def result(self, index: int, packed: Packed | None) -> FrameResult:
        """A result that outlasts the video's frame. Without an estimate, it shows no object."""
        clip, pixels = self.clip, self.video.read(index)
        keyframes = {index: self._keyframes[index]} if index in self._keyframes else {}
        own = StandIn(self.video.size, index + 1, lambda _: pixels)
        run = Run(own, self.objects, keyframes, clip.device, clip.summary)
        if packed is not None:
            return run.frame_result(index, packed, clip.footage.frame(index))
        with own_modes(clip.device):
            nothing = torch.zeros(len(self.objects.ids), 1, 1, device=clip.device)
            packed = Packed.of(Estimate.of_objects(nothing, Patch.covering(own.size, (1, 1))))
            mask = self.objects.to_ids(nothing.new_zeros(own.size, dtype=torch.uint8))
            return FrameResult(index, mask, nothing.flatten(), run, packed)

    def before(self, index: int) -> Iterator[FrameResult]:
        """The frames before the first keyframe, by a sweep back from it."""
        clip = self.clip
        with own_modes(clip.device):
            back = Propagation(clip.windows, clip.preset, self._keyframes) if self._keyframes else None
        return (self.result(frame, back.take(frame) if back else None) for frame in range(index))

    def forget(self, index: int) -> None:
        """Drop the frames that nothing after `index` needs."""
        self.video.forget(index - _REACH, {frame + side for frame in self._keyframes for side in (-1, 0, 1)})

    def _take(self, index: int, prompts: Prompts) -> None:
        self._renumber(prompts.objects)
        keyframe, ids = prompts.keyframes.get(index), self.objects.ids
        carried = self._last[1] if self._last else None
        if pointed := [one for one in prompts.pointed if one.frame == index]:
            run = Run(self.video, self.objects, {}, self.clip.device, "")
            picture = self.clip.footage.frame(index)
            found = run.labels(index, Packed.of(carried), picture) if carried else None
            keyframe = self._pointer.keyframe(keyframe, pointed, len(ids) + 1, found)
        if keyframe is None:
            return
        shown = {ids[label - 1] for label in keyframe.labels.cpu().unique().tolist() if label}
        if not shown and not self._firsts:
            return
        self._keyframes[index], self._last = keyframe, (index, keyframe.seed(carried))
        joining = shown - self._firsts.keys()
        self._firsts |= dict.fromkeys(joining, index)
        for frame in set(list(self._keyframes)[:-_LATEST_KEYFRAMES]) - set(self._firsts.values()):
            del self._keyframes[frame]
        if joining:
            self._begin()

    def _begin(self) -> None:
        self._pass = Pass(self.clip.windows, self.clip.preset, self._keyframes)

    def _renumber(self, objects: Objects) -> None:
        """Make room for more objects. Classes go by rising id, so the old ones may move."""
        old, self.objects, device = self.objects.ids, objects, self.clip.device
        if old == objects.ids or self._last is None:
            return
        sources = [0, *(old.index(name) + 1 if name in old else len(old) + 1 for name in objects.ids)]
        targets = torch.tensor([0, *(objects.ids.index(name) + 1 for name in old)], device=device)

        def spread(by_class: torch.Tensor) -> torch.Tensor:
            return torch.cat([by_class, torch.zeros_like(by_class[:1])])[sources]

        self._keyframes = {
            frame: replace(own, labels=targets[own.labels.long()].byte(), speaks_of=spread(own.speaks_of))
            for frame, own in self._keyframes.items()
        }
        index, estimate = self._last
        confidence = None if estimate.confidence is None else np.pad(estimate.confidence, 1)[sources[1:]]
        self._last = index, Estimate(spread(estimate.probabilities), estimate.patch, confidence)
        self._begin()


class LiveStream(Stream):
    """A stream of an iterator's frames. Each is taken one frame ahead of its result, for its motion."""

    def __init__(
        self, frames: Iterator[Any], masks: Masks, options: Options, prompter: Prompter | None, progress: bool
    ) -> None:
        first = next(frames)
        video, self._source = LiveVideo(first), frames
        video.add(video.checked(first))
        self._live = live = LiveRun(video, options, prompter)
        whole = StandIn(
            video.size,
            max([_MOST_FRAMES, *frames_named(masks)]) + 1,
            lambda at: video.read(_fill(video, frames, at)),
        )
        with own_modes(options.device):
            prompts = read_prompts(masks, whole, options.device)
        self._arguments, self._has_begun = (options, masks, progress, prompter), False
        run = Run(whole, prompts.objects, prompts.keyframes, options.device, live.clip.summary)
        super().__init__(run, tracked(_results(live, frames, prompts), None, "segmenting", progress))

    def __next__(self) -> FrameResult:
        self._has_begun = True
        return super().__next__()

    def __len__(self) -> int:
        raise TypeError("a stream of an iterator has no length")

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"<Stream of an iterator, objects {self.object_ids}; {self.summary}>"

    def save(self, folder: str | PathLike[str], formats: str | Sequence[str] = "indexed") -> None:
        """Exports must know the frames beforehand, so these go to a temporary file first."""
        if self._has_begun:
            raise InputError(f"{folder}: this stream's first frames are gone; call save before taking any")
        video, (options, masks, progress, prompter) = self._live.video, self._arguments
        self._has_begun, self._frames = True, iter(())
        frames = chain(map(video.read, range(len(video))), map(video.checked, self._source))
        clip = OpenClip(SpooledVideo(frames, video.size), options)
        Stream(*clip.start(masks, progress, prompter)).save(folder, formats)


def _fill(video: LiveVideo, source: Iterator[Any], index: int) -> int:
    """Take frames up to `index`. Returns that, or the last frame if the source ends before."""
    for frame in islice(source, max(0, index + 1 - len(video))):
        video.add(video.checked(frame))
    return min(index, len(video) - 1)


def _results(live: LiveRun, source: Iterator[Any], prompts: Prompts) -> Iterator[FrameResult]:
    video, pointed = live.video, {one.frame for one in prompts.pointed}
    given = sorted(pointed | prompts.keyframes.keys())
    for index in count(given[0]):
        _fill(video, source, index + (_REACH if index in pointed else index > given[0]))
        if index >= len(video):
            break
        result = live.step(index, prompts if index in pointed or index in prompts.keyframes else None)
        if index == given[0] > 0:
            yield from live.before(index)
        live.forget(index)
        yield result
    if given[-1] >= len(video):
        raise InputError(
            f"frame {given[-1]} has a prompt, but is not in the video; its frames are 0 to {len(video) - 1}"
        )
