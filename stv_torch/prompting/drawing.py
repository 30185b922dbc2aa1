"""Boxes, clicks and strokes, turned into marks by our own segmenter or by the caller's."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.core.grids import resize
from stv_torch.core.opencv import cv2
from stv_torch.core.recent import Recent
from stv_torch.errors import InputError
from stv_torch.io.images import as_array
from stv_torch.io.masks.given import read_alone
from stv_torch.io.masks.reader import MaskReader, MaskSource, check_aspect
from stv_torch.io.video.frames import Video
from stv_torch.objects.bitmaps import Bitmap
from stv_torch.objects.edits import Stroke
from stv_torch.objects.marks import Mark, Marks, Painter
from stv_torch.objects.prompt import Prompt
from stv_torch.prompting.cues.motion import REACH
from stv_torch.prompting.segmenter import FrameSegmenter

# From an (H, W, 3) uint8 RGB frame and a prompt to the object's mask.
Prompter: TypeAlias = Callable[[np.ndarray, Prompt], Any]

_SEGMENTERS = 4  # Frames that stay ready for more clicks.
_MOST_LOGIT = 1e4  # Infinite ones cannot be resized.


class Backdrop(NamedTuple):
    """What tracking has put on a frame, which is what the user sees beneath the marks and corrects."""

    masks: Mapping[Hashable, np.ndarray]  # (H, W) bool, by object id
    marks: Marks  # that the frame had when it was tracked


class Drawer:
    """Draws the boxes, clicks and strokes of one video."""

    def __init__(self, footage: Footage, prompter: Prompter | None) -> None:
        if prompter is not None and not callable(prompter):
            kind = type(prompter).__name__
            raise InputError(f"prompter must be a function from a frame and a Prompt to a mask, got {kind}")
        self.footage = footage
        self.prompter = prompter
        self._segmenters: Recent[FrameSegmenter] = Recent(_SEGMENTERS)

    def draw(
        self, frame: int, marks: Marks, said: Mapping[Hashable, Prompt | Stroke], backdrop: Backdrop
    ) -> Marks:
        """A frame's marks after what is `said` of some objects. A prompt replaces an earlier one."""
        drawing = _Drawing(self, frame, marks, backdrop)
        prompts = {key: prompt for key, prompt in said.items() if isinstance(prompt, Prompt)}
        for prompt in prompts.values():
            prompt.check(self.footage.size)
        drawing.answer(prompts)
        for object_id, stroke in said.items():
            if isinstance(stroke, Stroke):
                drawing.paint(object_id, stroke)
        return drawing.marks

    def segmenter(self, frame: int) -> FrameSegmenter:
        """Ours, which has looked at that frame. It looks again when more of a live video has come."""
        seen = min(len(self.footage), frame + REACH + 1)
        return self._segmenters.get((frame, seen), lambda _: FrameSegmenter(self.footage, frame))


class _Drawing:
    """One frame's marks while they are being changed."""

    def __init__(self, drawer: Drawer, frame: int, marks: Marks, backdrop: Backdrop) -> None:
        self.marks = dict(marks)
        self._drawer = drawer
        self._frame = frame
        self._size = drawer.footage.size
        self._backdrop = backdrop

    def answer(self, prompts: Mapping[Hashable, Prompt]) -> None:
        """First all boxes, together. Then each object's clicks, one after another."""
        begun = {key: self._begin(key, prompt) for key, prompt in prompts.items()}
        if self._drawer.prompter is None:
            begun = self._solve_boxes(begun)
        for object_id, (mark, done) in begun.items():
            assert mark.prompt is not None
            is_new_mask = mark.prompt.box is not None or not mark.start
            if self._drawer.prompter is not None and is_new_mask:
                self._ask_prompter(object_id, mark, done or 0)
            else:
                self._click(object_id, mark, done or 0)

    def paint(self, object_id: Hashable, stroke: Stroke) -> None:
        """A painted mask is exact, and the brush takes its pixels from the other objects for good."""
        line = np.concatenate([stroke.points, stroke.points[-1:]]).round().astype(np.int32)
        ink = (
            cv2.polylines(np.zeros(self._size, np.uint8), [line], False, (1,), max(1, 2 * stroke.radius)) > 0
        )
        own, _ = self._shown(object_id)
        inked = Bitmap.of(ink)
        for key, mark in self.marks.items():
            if stroke.adds and mark.mask.overlaps(inked):
                self.marks[key] = Mark(
                    Bitmap.of(mark.mask.array(self._size) & ~ink), is_mended=mark.is_mended
                )
        self._put_on_top(object_id, Mark(Bitmap.of(own | ink if stroke.adds else own & ~ink)))

    def _begin(self, object_id: Hashable, prompt: Prompt) -> tuple[Mark, int | None]:
        """The mark that a prompt begins from, and how many of its clicks that has had; None if it is new.

        SAM 2's scripts send all clicks again with each new one, or else only the new one.
        """
        old = self.marks.get(object_id)
        shown = Bitmap.of(self._shown(object_id)[0])
        if old and old.prompt and prompt.begins_with(old.prompt):
            return old._replace(mask=shown, prompt=prompt), len(old.prompt.points)
        start = shown
        if old and old.prompt:
            begins_alike = (old.prompt.box, old.prompt.points[:1]) == (prompt.box, prompt.points[:1])
            is_draft = self._backdrop.marks.get(object_id) != old  # Nothing was tracked from it.
            would_be_empty = not (old.start or prompt.box or any(prompt.labels))
            if (begins_alike or is_draft) and not would_be_empty:
                start = old.start
        is_mended = prompt.box is None and bool(start) and (old is None or old.is_mended)
        return Mark(start, prompt, start, is_mended=is_mended), None

    def _solve_boxes(
        self, begun: Mapping[Hashable, tuple[Mark, int | None]]
    ) -> dict[Hashable, tuple[Mark, int | None]]:
        """With a new box, all of the frame's are solved again. An object whose answer changes starts over."""
        new = {key: mark for key, (mark, done) in begun.items() if done is None and _box_of(mark)}
        if not new:
            return dict(begun)
        current = self.marks | {key: mark for key, (mark, _) in begun.items()}
        boxed = sorted(((key, mark) for key, mark in current.items() if _box_of(mark)), key=_largest_first)
        _, others = self._shown(*(key for key, _ in boxed), hide=True)
        prompts = [mark.prompt for _, mark in boxed if mark.prompt]
        answers = map(Bitmap.of, self._drawer.segmenter(self._frame).boxes(prompts, others))
        solved: dict[Hashable, tuple[Mark, int | None]] = {}
        for (key, mark), prompt, answer in zip(boxed, prompts, answers, strict=True):
            # A box elsewhere must not disturb a mask that the user has already clicked into shape.
            is_open = not prompt.points or any(_boxes_meet(mark, other) for other in new.values())
            if key in new or (is_open and answer != mark.boxed):
                self.marks[key] = mark._replace(mask=answer, boxed=answer, prompt=prompt.up_to(0))
                solved[key] = mark._replace(mask=answer, boxed=answer), 0
        return solved | {key: value for key, value in begun.items() if key not in solved}

    def _click(self, object_id: Hashable, mark: Mark, done: int) -> None:
        """Apply the clicks after the first `done`. A subtracting one takes nothing from another object."""
        assert mark.prompt is not None
        mask = mark.mask.array(self._size)
        _, others = self._shown(object_id, hide=not done)
        building = mark.prompt.box is None and not mark.start
        for count in range(done + 1, len(mark.prompt.points) + 1):
            segmenter = self._drawer.segmenter(self._frame)
            clicked = segmenter.click(mask, mark.prompt.up_to(count), others, building=building)
            mask = clicked if mark.prompt.labels[count - 1] else clicked & (mask | (others == 0))
        if mark.prompt.box is None and not any(mark.prompt.labels):
            mask &= self._shown(object_id)[1] == 0  # Others may have come onto the start since.
        self._put_on_top(object_id, mark._replace(mask=Bitmap.of(mask)))

    def _ask_prompter(self, object_id: Hashable, mark: Mark, done: int) -> None:
        prompter = self._drawer.prompter
        assert prompter is not None and mark.prompt is not None
        video = self._drawer.footage.video
        answer = prompter(video.read(self._frame).copy(), mark.prompt)
        name = "the prompter's mask"
        if answer is None or isinstance(answer, tuple):
            raise InputError(f"{name}: must be one (H, W) array or tensor, got {type(answer).__name__}")
        mask = read_one_mask(answer, self._frame, video, name).copy()
        for row, column, is_on in mark.prompt.clicks(self._size):
            mask[row, column] = is_on
        old = self.marks.get(object_id)
        new_labels = mark.prompt.labels[done:]
        if old and old.prompt and old.prompt.box == mark.prompt.box and new_labels and not any(new_labels):
            mask &= self._shown(object_id)[1] == 0
        self._put_on_top(object_id, mark._replace(mask=Bitmap.of(mask)))

    def _shown(self, *ids: Hashable, hide: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """(H, W) bool where those objects show, and (H, W) uint8 with a number for each of the others.

        With `hide`, their marks are taken off first, which uncovers whatever is beneath.
        """
        numbers = {key: number for number, key in enumerate({**self._backdrop.masks, **self.marks}, 1)}
        marks = {key: mark for key, mark in self.marks.items() if not (hide and key in ids)}
        labels = Painter(self._size).paint(marks, numbers)
        for key, mask in self._backdrop.masks.items():
            if key not in self.marks:
                labels[mask & (labels == 0)] = numbers[key]
        is_own = np.array([False, *(key in ids for key in numbers)])[labels]
        return is_own, labels * ~is_own

    def _put_on_top(self, object_id: Hashable, mark: Mark) -> None:
        old = self.marks.pop(object_id, Mark())
        self.marks[object_id] = mark._replace(unlabelled=old.unlabelled)


def _box_of(mark: Mark) -> tuple[float, ...]:
    return (mark.prompt and mark.prompt.box) or ()


def _largest_first(item: tuple[Hashable, Mark]) -> tuple[Any, ...]:
    x0, y0, x1, y1 = box = _box_of(item[1])
    return -(x1 - x0) * (y1 - y0), box, str(item[0])


def _boxes_meet(first: Mark, second: Mark) -> bool:
    boxes = np.array([_box_of(first), _box_of(second)])
    return bool((boxes[:, :2].max(0) <= boxes[:, 2:].min(0)).all())


def read_one_mask(mask: MaskSource, frame: int, video: Video, name: str) -> np.ndarray:
    """(H, W) bool. Unlike elsewhere, an array may hold logits or be square, as SAM's do."""
    if not (isinstance(mask, np.ndarray | Tensor) and mask.ndim >= 2 and set(mask.shape[:-2]) <= {1}):
        return read_alone(mask, frame, video, name)
    values: Any = as_array(mask).reshape(mask.shape[-2:])
    is_logits = values.dtype.kind == "f" and values.size > 0 and values.min() < 0
    is_square = values.shape[0] == values.shape[1] and values.dtype.kind in "biuf"
    if not (is_logits or (is_square and values.shape != video.size)):
        return read_alone(mask, frame, video, name)
    if not is_square:
        check_aspect(values.shape, video.size, name, video.pixel_aspect)
    if is_logits:
        scores = values.clip(-_MOST_LOGIT, _MOST_LOGIT)
    else:
        scores = (MaskReader().read(values, name).ids > 0) - 0.5
    return resize(torch.from_numpy(scores.astype(np.float32))[None, None], video.size)[0, 0].numpy() > 0
