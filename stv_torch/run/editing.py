"""One video under annotation: prompts that come and go, and the frames that were tracked from them."""

import operator
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stv_torch.core.devices import own_modes
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.packing import Packed
from stv_torch.io.limits import check_objects
from stv_torch.io.masks.sources import object_id
from stv_torch.io.palette import davis_palette
from stv_torch.objects.prompt import Prompt
from stv_torch.run.opening import OpenClip
from stv_torch.run.pipeline import Propagation
from stv_torch.run.pointing import Pointer, Prompter, with_clicks
from stv_torch.run.prompts import Objects
from stv_torch.run.results import FrameResult, Result, Run, Stream


@dataclass
class _Given:
    """One object on one frame."""

    mask: Tensor  # (H, W) bool, on the host
    prompt: Prompt | None = None  # that the mask is the answer to
    start: Tensor | None = None  # the mask that its clicks began from
    is_mended: bool = False  # whether that was a tracked one
    is_tracked: bool = False  # whether anything has been tracked from it


class _Tracked(NamedTuple):
    """One frame, as a propagation left it."""

    run: Run
    packed: Packed
    classes: Mapping[Any, int]  # of each object that is still there


class Editor:
    """Objects may have any names. Their classes go by rising id, as in `segment`, for the same masks."""

    _run: Run | None  # of the prompts as they are

    def __init__(self, clip: OpenClip, prompter: Prompter | None) -> None:
        self.clip, self._pointer = clip, Pointer(clip.footage, prompter)
        clip.footage.keep_flow()
        self.reset()

    def reset(self) -> None:
        """Forget all objects."""
        self.names: list[Any] = []  # in the order of their coming
        self.given: dict[int, dict[Any, _Given]] = {}  # by frame and object, the newest last
        self._tracked: dict[int, _Tracked] = {}  # These outlast any change of the prompts.
        self._drawn: tuple[int, Tensor] | None = None  # A frame's given masks, as places in `names`.
        self._renumber()

    def first_frame(self) -> int:
        """The earliest one with a prompt. Without any, it raises what SAM 2 does."""
        if not self.given:
            raise RuntimeError(
                "No input points or masks are provided for any object; "
                "call add_new_points_or_box or add_new_mask first."
            )
        return min(self.given)

    def set_mask(self, frame: int, name: Hashable, mask: Tensor) -> None:
        """Give an object's (H, W) bool mask. Where masks overlap, the newest has the pixel."""
        self._set(frame, name, _Given(mask))

    def prompt_of(self, frame: int, name: Hashable) -> Prompt | None:
        """An object's box and clicks on a frame."""
        return own.prompt if (own := self.given.get(frame, {}).get(name)) else None

    def set_prompt(self, frame: int, name: Hashable, prompt: Prompt) -> None:
        """Replace an object's box and clicks. Clicks begin from the mask that it had before the first."""
        old = self.given.get(frame, {}).get(name)
        prompt.check(self.clip.video.size)
        if old is None and prompt.box is None and self._must_reach(frame, name, prompt):
            self._track(frame)
        with own_modes(self.clip.device):
            shown = self.places(frame)
            own = shown == (self.names.index(name) if name in self.names else len(self.names)) + 1
            start, others = own.cpu(), shown * ~own
            if old and old.prompt and old.start is not None:
                begins_alike = (old.prompt.box, old.prompt.points[:1]) == (prompt.box, prompt.points[:1])
                start = old.start if begins_alike or not old.is_tracked else start
            if old:  # The others as they are without it, so that its earlier answers are still of use.
                others = self._over_tracked(frame, self._draw(frame, self._places, without=name))
            mask = self._pointer.mask(frame, prompt, start, others).cpu()
        is_mended = prompt.box is None and bool(start.any()) and (old is None or old.is_mended)
        self._set(frame, name, _Given(mask, prompt, start, is_mended))

    def clear(self, frame: int, name: Hashable) -> None:
        """Forget what was given of an object on a frame."""
        if self.given.get(frame, {}).pop(name, None) is not None:
            self.given = {index: own for index, own in self.given.items() if own}
            self._keyframes.pop(frame, None)
            self._run = self._drawn = None

    def remove(self, name: Hashable) -> None:
        """Forget an object."""
        for frame in list(self.given):
            self.clear(frame, name)
        self.names.remove(name)
        for frame, tracked in self._tracked.items():
            classes = {key: label for key, label in tracked.classes.items() if key != name}
            self._tracked[frame] = tracked._replace(classes=classes)
        self._drawn = None
        self._renumber()

    def places(self, frame: int) -> Tensor:
        """(H, W) places in `names`, from 1: the given masks, over the other objects as last tracked."""
        with own_modes(self.clip.device):
            if self._drawn is None or self._drawn[0] != frame:
                self._drawn = frame, self._draw(frame, self._places)
            return self._over_tracked(frame, self._drawn[1])

    def probabilities(self, frame: int) -> Tensor:
        """(N + 1, H, W) by class. It tracks whatever is missing or stale on the way to the frame."""
        run, packed, _ = self._track(frame)
        return run.probabilities(frame, packed)

    def frame_result(self, frame: int) -> FrameResult | None:
        """A frame as given or tracked so far."""
        tracked, given = self._tracked.get(frame), self.given.get(frame, {})
        if not self.names or (tracked is None and not given):
            return None
        objects, device = self._objects({}), self.clip.device
        with own_modes(device):
            found = None if tracked is None else self._tracked_result(frame, tracked)
            keyframe = self._keyframe(frame) if given else None
            if found and tracked and tracked.classes == self.classes:
                is_whole = len(tracked.run.objects.ids) == len(self.names)
                if is_whole and tracked.run.keyframes.get(frame) is keyframe:
                    run = replace(tracked.run, objects=objects)
                    return replace(found, mask=objects.to_ids(found.mask), _run=run)
            scores = torch.tensor([float(name in given) for name in self.classes], device=device)
            if found and tracked:
                for name, label in self._followed(frame, tracked).items():
                    scores[self.classes[name] - 1] = found.confidence[label - 1]
            classes = torch.tensor([0, *map(self.classes.get, self.names)], dtype=torch.uint8, device=device)
            everything = torch.ones(len(classes), dtype=torch.bool, device=device)
            whole = Keyframe(classes[self.places(frame).long()], everything)
            run = Run(self.clip.video, objects, {frame: whole}, device, self.clip.summary)
            return FrameResult(frame, objects.to_ids(whole.labels), scores, run, Packed.of(whole.seed()))

    def result(self, labels: Mapping[int, str]) -> Result:
        """All frames. It tracks whatever is missing or stale."""
        objects, footage = self._objects(labels), self.clip.footage
        run = replace(self._current()[0], objects=objects)

        def frames() -> Iterator[FrameResult]:
            with footage.reading():
                for index in range(len(footage)):
                    yield run.frame_result(index, self._track(index).packed, footage.frame(index))

        return Result(Stream(run, frames()))

    def _renumber(self) -> None:
        """The objects have changed, and with them all that was learned."""
        ordered = sorted(self.names, key=lambda key: (0, int(key)) if hasattr(key, "__index__") else (1, 0))
        self.classes = {name: label for label, name in enumerate(ordered, 1)}
        self._places = {name: place for place, name in enumerate(self.names, 1)}
        self._keyframes: dict[int, Keyframe] = {}
        self._propagation: Propagation | None = None
        self._run = None

    def _must_reach(self, frame: int, name: Hashable, prompt: Prompt) -> bool:
        """Whether clicks are meant to correct a tracked mask that the frame does not have."""
        if not any(name in given for given in self.given.values()):
            return False
        if (tracked := self._tracked.get(frame)) is None or name not in tracked.classes:
            return not any(prompt.labels)
        return name not in self._followed(frame, tracked)

    def _set(self, frame: int, name: Hashable, given: _Given) -> None:
        if name not in self.names:
            check_objects(len(self.names) + 1, f"object {name!r}")
            self.names.append(name)
            self._renumber()
        own, drawn, self._drawn = self.given.setdefault(frame, {}), self._drawn, None
        is_first = own.pop(name, None) is None
        own[name], self._run = given, None
        self._keyframes.pop(frame, None)
        if is_first and drawn and drawn[0] == frame and not any(other.prompt for other in own.values()):
            self._drawn = frame, drawn[1].masked_fill(given.mask.to(self.clip.device), self._places[name])

    def _draw(self, frame: int, numbers: Mapping[Any, int], without: Hashable = ()) -> Tensor:
        given = {name: own for name, own in self.given.get(frame, {}).items() if name != without}
        labels = torch.zeros(self.clip.video.size, dtype=torch.uint8, device=self.clip.device)
        for name, own in given.items():
            labels.masked_fill_(own.mask.to(labels.device), numbers[name])
        return with_clicks(labels, {numbers[name]: own.prompt for name, own in given.items() if own.prompt})

    def _keyframe(self, frame: int) -> Keyframe:
        if frame not in self._keyframes:
            speaks_of = [True, *(name in self.given[frame] for name in self.classes)]
            labels = self._draw(frame, self.classes)
            is_mended = all(own.is_mended for own in self.given[frame].values())
            spoken = torch.tensor(speaks_of, device=labels.device)
            self._keyframes[frame] = Keyframe(labels, spoken, is_mended=is_mended)
        return self._keyframes[frame]

    def _followed(self, frame: int, tracked: _Tracked) -> dict[Any, int]:
        """The classes of the objects that have no mask of their own on a frame, and had none then."""
        keyframe, given = tracked.run.keyframes.get(frame), self.given.get(frame, {})
        spoken = None if keyframe is None else keyframe.speaks_of.tolist()
        return {
            name: label
            for name, label in tracked.classes.items()
            if name not in given and not (spoken and spoken[label])
        }

    def _over_tracked(self, frame: int, drawn: Tensor) -> Tensor:
        if (tracked := self._tracked.get(frame)) is None or not (followed := self._followed(frame, tracked)):
            return drawn
        places = torch.zeros(256, dtype=torch.uint8, device="cpu")
        for name, label in followed.items():
            places[label] = self._places[name]
        found = self._tracked_result(frame, tracked).mask
        return torch.where(drawn > 0, drawn, places.to(drawn.device)[found.long()])

    def _tracked_result(self, frame: int, tracked: _Tracked) -> FrameResult:
        return tracked.run.frame_result(frame, tracked.packed, self.clip.footage.frame(frame))

    def _current(self) -> tuple[Run, Propagation]:
        """The propagation of the prompts as they are, which keeps what it can of the last one."""
        self.first_frame()
        if self._run is None or self._propagation is None:
            clip, propagation, self._propagation = self.clip, self._propagation, None
            with own_modes(clip.device):
                keyframes = {frame: self._keyframe(frame) for frame in sorted(self.given)}
                if propagation is not None and propagation.can_revise(keyframes):
                    propagation.revise(keyframes)
                else:
                    propagation = Propagation(clip.windows, clip.preset, keyframes, keep=True)
            objects, self._propagation = Objects.numbered(len(self.names)), propagation
            self._run = Run(clip.video, objects, keyframes, clip.device, clip.summary)
            for given in self.given.values():
                for own in given.values():
                    own.is_tracked = True
        return self._run, self._propagation

    def _track(self, frame: int) -> _Tracked:
        run, propagation = self._current()
        if frame not in self._tracked or self._tracked[frame].run is not run:
            self._tracked[frame] = _Tracked(run, propagation.take(frame), self.classes)
        return self._tracked[frame]

    def _objects(self, labels: Mapping[int, str]) -> Objects:
        ids = tuple(object_id(name) for name in self.classes)
        named = {operator.index(key): str(label) for key, label in labels.items() if key in ids}
        return Objects(ids, davis_palette(), labels=named)
