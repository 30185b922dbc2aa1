"""Boxes, clicks and strokes, turned into marks by our own segmenter or by the caller's."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from stv_torch.clip.footage import Footage
from stv_torch.core.opencv import cv2
from stv_torch.errors import InputError, InputWarning
from stv_torch.io.masks.single import read_one_mask
from stv_torch.objects.bitmaps import Bitmap
from stv_torch.objects.edits import Stroke
from stv_torch.objects.marks import Mark, Marks, Painter, is_part_of, stacked
from stv_torch.objects.prompt import Prompt
from stv_torch.prompting.guess import Guess
from stv_torch.prompting.segmenter import ModelLoader, Segmenter

# From an (H, W, 3) uint8 RGB frame and a prompt to the object's mask.
Prompter: TypeAlias = Callable[[np.ndarray, Prompt], Any]

_UNRATED_CONFIDENCE = 0.85  # Of a prompter's mask, and of a corrected one that no network has rated.
_LARGEST_TRACKED_PART = 0.5  # Of a new mask. A larger object in it was probably tracked there by mistake.


class Backdrop(NamedTuple):
    """What tracking has put on a frame, which is what the user sees beneath the marks and corrects."""

    masks: Mapping[Hashable, np.ndarray]  # (H, W) bool, by object id
    marks: Marks  # that the frame had when it was tracked


class Drawer:
    """Draws the boxes, clicks and strokes of one video.

    Args:
        footage: The video's frames.
        prompter: The caller's own segmenter, which then makes every new mask. Ours still makes corrections.
        model: A function that loads SAM 2, which is not called until a prompt needs it. Without one, or if
            it returns None, masks come from colours alone.
    """

    def __init__(self, footage: Footage, prompter: Prompter | None, model: ModelLoader | None = None) -> None:
        if prompter is not None and not callable(prompter):
            kind = type(prompter).__name__
            raise InputError(f"prompter must be a function from a frame and a Prompt to a mask, got {kind}")
        self.footage = footage
        self.prompter = prompter
        self.segmenter = Segmenter(footage, model)

    def prepare(self, frame: int) -> None:
        """Encode a frame ahead of its first prompt. Another thread may call this, except on MPS."""
        if self.prompter is None:
            self.segmenter.prepare(frame)

    def draw(
        self, frame: int, marks: Marks, said: Mapping[Hashable, Prompt | Stroke], backdrop: Backdrop
    ) -> Marks:
        """Return a frame's marks after new prompts and strokes. A prompt replaces its object's old one."""
        prompts = {key: prompt for key, prompt in said.items() if isinstance(prompt, Prompt)}
        for prompt in prompts.values():
            prompt.check(self.footage.size)
        drawing = _Drawing(self, frame, marks, backdrop)
        drawing.answer({key: prompts[key] for key in sorted(prompts, key=str)})
        for object_id, stroke in said.items():
            if isinstance(stroke, Stroke):
                drawing.paint(object_id, stroke)
        return drawing.marks


class _Drawing:
    """One frame's marks while they are being changed."""

    def __init__(self, drawer: Drawer, frame: int, marks: Marks, backdrop: Backdrop) -> None:
        self.marks = dict(marks)
        self._drawer = drawer
        self._frame = frame
        self._size = drawer.footage.size
        self._backdrop = backdrop

    def answer(self, prompts: Mapping[Hashable, Prompt]) -> None:
        """Make the masks of all new boxes first, and then apply each object's clicks one after another."""
        hidden = self._hidden()
        begun = {key: self._begin(key, prompt) for key, prompt in prompts.items()}
        if self._drawer.prompter is not None:
            for key in [key for key, mark in begun.items() if prompts[key].box or not mark.start]:
                self._ask_prompter(key, begun.pop(key), prompts[key])
        unanswered = {key: prompts[key] for key, mark in begun.items() if mark.prompt is None}
        for key, guess in self._drawer.segmenter.boxes(self._frame, unanswered).items():
            self._place(key, begun[key]._replace(prompt=prompts[key].up_to(0), boxed=guess.mask), guess)
            begun[key] = self.marks[key]
        for key, mark in begun.items():
            self._click(key, mark, prompts[key])
        for key in sorted(self._hidden() - hidden, key=str):
            number = self._drawer.footage.video.numbers[self._frame]
            message = f"object {key!r} is wholly covered by others on frame {number}; check their prompts"
            warnings.warn(message, InputWarning, stacklevel=2)

    def paint(self, object_id: Hashable, stroke: Stroke) -> None:
        """Apply a stroke exactly. The brush takes its pixels from the other objects for good."""
        line = np.concatenate([stroke.points, stroke.points[-1:]]).round().astype(np.int32)
        width = max(1, 2 * stroke.radius)
        ink = cv2.polylines(np.zeros(self._size, np.uint8), [line], False, (1,), width) > 0
        own, _ = self._shown(object_id)
        inked = Bitmap.of(ink)
        for key, mark in self.marks.items():
            if stroke.adds and mark.mask.overlaps(inked):
                self.marks[key] = mark._replace(mask=Bitmap.of(mark.mask.array(self._size) & ~ink))
        painted = Bitmap.of(own | ink if stroke.adds else own & ~ink)
        old = self.marks.pop(object_id, Mark())
        self.marks[object_id] = old._replace(mask=painted, is_mended=False, confidence=1.0)

    def _begin(self, object_id: Hashable, prompt: Prompt) -> Mark:
        """Return the mark that a prompt goes on from. Its own prompt is the part that is applied already.

        SAM 2's scripts send all clicks again with each new one, or else only the new one.
        """
        old = self.marks.get(object_id)
        if old and old.prompt and prompt.begins_with(old.prompt) and (prompt.points or old.is_guessed):
            return old
        start = Bitmap.of(self._shown(object_id)[0])
        if old and old.prompt:
            begins_alike = (old.prompt.box, old.prompt.points[:1]) == (prompt.box, prompt.points[:1])
            is_draft = self._backdrop.marks.get(object_id) != old  # Nothing was tracked from it.
            would_be_empty = not (old.start or prompt.box or any(prompt.labels))
            if (begins_alike or is_draft) and not would_be_empty:
                start = old.start
        return Mark(
            mask=start,
            start=start,
            is_mended=prompt.box is None and bool(start) and (old is None or old.is_mended),
            unlabelled=old.unlabelled if old else Bitmap(),
            confidence=_UNRATED_CONFIDENCE,
        )

    def _click(self, object_id: Hashable, mark: Mark, prompt: Prompt) -> None:
        """Apply the clicks that a mark has not had yet. They change what shows, so it then goes on top."""
        done = len(mark.prompt.points) if mark.prompt else 0
        if done == len(prompt.points):
            return
        _, others = self._shown(object_id)
        mark = mark._replace(mask=Bitmap.of(mark.mask.array(self._size) & (others == 0)))
        for count in range(done + 1, len(prompt.points) + 1):
            mark = mark._replace(prompt=prompt.up_to(count))
            guess = self._drawer.segmenter.click(self._frame, mark, others)
            mark = mark._replace(mask=guess.mask, confidence=guess.confidence)
        self.marks.pop(object_id, None)
        self.marks[object_id] = mark

    def _ask_prompter(self, object_id: Hashable, mark: Mark, prompt: Prompt) -> None:
        prompter = self._drawer.prompter
        assert prompter is not None
        video = self._drawer.footage.video
        answer = prompter(video.read(self._frame).copy(), prompt)
        name = "the prompter's mask"
        if answer is None or isinstance(answer, tuple):
            raise InputError(f"{name}: must be one (H, W) array or tensor, got {type(answer).__name__}")
        mask = read_one_mask(answer, self._frame, video, name).copy()
        for row, column, is_on in prompt.clicks(self._size):
            mask[row, column] = is_on
        new_labels = prompt.labels[len(mark.prompt.labels) :] if mark.prompt else ()
        if new_labels and not any(new_labels):  # A click off the object takes nothing from another one.
            mask &= self._shown(object_id)[1] == 0
        self._place(object_id, mark._replace(prompt=prompt), Guess(Bitmap.of(mask), _UNRATED_CONFIDENCE))

    def _place(self, object_id: Hashable, mark: Mark, guess: Guess) -> None:
        """Give an object a new mask. A mark covers all that is tracked, so tracked parts are cut out."""
        mask = guess.mask.array(self._size)
        for key, tracked in self._backdrop.masks.items():
            if key == object_id or key in self.marks:
                continue
            part = Bitmap.of(tracked)
            if is_part_of(part, guess.mask) and part.area <= _LARGEST_TRACKED_PART * guess.mask.area:
                mask &= ~tracked
        for row, column, is_on in mark.prompt.clicks(self._size) if mark.prompt else ():
            mask[row, column] = is_on
        mark = mark._replace(mask=Bitmap.of(mask), confidence=guess.confidence)
        self.marks = dict(stacked(self.marks, object_id, mark))

    def _shown(self, object_id: Hashable) -> tuple[np.ndarray, np.ndarray]:
        """Return (H, W) bool where an object shows, and (H, W) uint8 with a number for each of the others."""
        numbers = {key: number for number, key in enumerate({**self._backdrop.masks, **self.marks}, 1)}
        labels = Painter(self._size).paint(self.marks, numbers)
        for key, mask in self._backdrop.masks.items():
            if key not in self.marks:
                labels[mask & (labels == 0)] = numbers[key]
        is_own = labels == numbers.get(object_id, -1)
        return is_own, labels * ~is_own

    def _hidden(self) -> set[Hashable]:
        """Return the objects whose marks have pixels, none of which shows."""
        numbers = {key: number for number, key in enumerate(self.marks, 1)}
        areas = np.bincount(
            Painter(self._size).paint(self.marks, numbers).ravel(), minlength=len(numbers) + 1
        )
        return {key for key, mark in self.marks.items() if mark.mask and not areas[numbers[key]]}
