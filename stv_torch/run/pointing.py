"""Boxes and clicks, turned into masks by our own segmenter or by the caller's."""

from collections.abc import Callable, Iterable, Mapping
from itertools import groupby
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from stv_torch.clip.footage import Footage, Recent
from stv_torch.core.grids import resize
from stv_torch.core.keyframes import Keyframe
from stv_torch.errors import InputError
from stv_torch.io.images import as_array
from stv_torch.io.masks.given import read_alone
from stv_torch.io.masks.reader import MaskReader, MaskSource, check_aspect
from stv_torch.io.video.frames import Video
from stv_torch.objects.prompt import Prompt
from stv_torch.prompting.segmenter import FrameSegmenter
from stv_torch.run.prompts import Pointed, Prompts

# From an (H, W, 3) uint8 RGB frame and a prompt to the object's mask.
Prompter: TypeAlias = Callable[[np.ndarray, Prompt], Any]

_SEGMENTERS = 4  # Frames that stay ready for more clicks.


class Pointer:
    """Answers the prompts of one video."""

    def __init__(self, footage: Footage, prompter: Prompter | None) -> None:
        if prompter is not None and not callable(prompter):
            kind = type(prompter).__name__
            raise InputError(f"prompter must be a function from a frame and a Prompt to a mask, got {kind}")
        self._footage, self._prompter = footage, prompter
        self._segmenters: Recent[FrameSegmenter] = Recent(_SEGMENTERS)

    def mask(self, frame: int, prompt: Prompt, start: Tensor, others: Tensor) -> Tensor:
        """(H, W) bool. Clicks without a box correct the mask `start`. `others` are the others' classes."""
        footage = self._footage
        prompt.check(footage.size)
        if self._prompter is None or (prompt.box is None and start.any()):
            segmenter = self._segmenters.get(frame, lambda _: FrameSegmenter(footage, frame))
            return segmenter.mask(prompt, start, others)
        answer, name = self._prompter(footage.video.read(frame).copy(), prompt), "the prompter's mask"
        if answer is None or isinstance(answer, tuple):
            raise InputError(f"{name}: must be one (H, W) array or tensor, got {type(answer).__name__}")
        mask = read_one_mask(answer, frame, footage.video, name).clone()
        for row, column, label in prompt.clicks(footage.size):
            mask[row, column] = label
        return mask.to(footage.device)

    def first_keyframes(self, prompts: Prompts) -> tuple[dict[int, Keyframe], dict[int, list[Pointed]]]:
        """The keyframes that need no tracking; and by frame, the clicks that correct a tracked mask.

        Those are clicks without a box, on an object that is given on another frame but not on theirs.
        """
        keyframes, corrections = dict(prompts.keyframes), dict[int, list[Pointed]]()
        shown = {one.label for one in prompts.pointed if one.prompt.box}
        for keyframe in keyframes.values() if prompts.pointed else ():
            shown.update(keyframe.labels.cpu().unique().tolist())
        for frame, of_frame in groupby(prompts.pointed, lambda one: one.frame):
            given, at_once = keyframes.get(frame), []
            for one in of_frame:
                is_first = one.label not in shown and any(one.prompt.labels)
                if one.prompt.box or is_first or (given is not None and given.speaks_of[one.label]):
                    at_once.append(one)
                    shown.add(one.label)
                else:
                    corrections.setdefault(frame, []).append(one)
            if at_once:
                keyframes[frame] = self.keyframe(given, at_once, len(prompts.objects.ids) + 1)
        return keyframes, corrections

    def keyframe(
        self, given: Keyframe | None, prompts: Iterable[Pointed], classes: int, tracked: Tensor | None = None
    ) -> Keyframe:
        """What is `given` on a frame with the answers to its prompts, which see its `tracked` classes."""
        device = self._footage.device
        is_mended = given is None and tracked is not None
        if given is None:
            nothing = torch.zeros(self._footage.size, dtype=torch.uint8, device=device)
            given = Keyframe(nothing, torch.arange(classes, device=device) == 0)
        answered = {}
        for frame, label, prompt in prompts:
            shown = given.labels if tracked is None else given.imposed_on(tracked)
            start = shown == label
            mask = self.mask(frame, prompt, start, shown * ~start)
            is_mended = is_mended and prompt.box is None and bool(start.any())
            answered[label] = prompt
            labels = with_clicks((given.labels * (given.labels != label)).masked_fill_(mask, label), answered)
            speaks_of = given.speaks_of | (torch.arange(classes, device=device) == label)
            unlabelled = None if given.unlabelled is None else given.unlabelled & ~mask
            given = Keyframe(labels, speaks_of, unlabelled, is_mended)
        return given


def with_clicks(labels: Tensor, prompts: Mapping[int, Prompt]) -> Tensor:
    """(H, W) classes, changed in place: a pixel that was clicked for an object stays with that object."""
    for label, prompt in prompts.items():
        last = {(row, column): is_on for row, column, is_on in prompt.clicks((len(labels), labels.shape[1]))}
        for (row, column), is_on in last.items():
            if is_on:
                labels[row, column].fill_(label)
    return labels


def read_one_mask(mask: MaskSource, frame: int, video: Video, name: str) -> Tensor:
    """(H, W) bool on the host. Unlike elsewhere, an array may hold logits or be square, as SAM's do."""
    size = video.size
    if isinstance(mask, np.ndarray | Tensor) and mask.ndim >= 2 and set(mask.shape[:-2]) <= {1}:
        values: Any = as_array(mask).reshape(mask.shape[-2:])
        is_logits = values.dtype.kind == "f" and values.size > 0 and values.min() < 0
        is_square = values.shape[0] == values.shape[1] and values.dtype.kind in "biuf"
        if is_logits or (is_square and values.shape != size):
            if not is_square:
                check_aspect((values.shape[0], values.shape[1]), size, name, video.pixel_aspect)
            scores = values.clip(-1e4, 1e4) if is_logits else (MaskReader().read(values, name).ids > 0) - 0.5
            return resize(torch.from_numpy(scores.astype(np.float32))[None, None], size)[0, 0] > 0
    return torch.from_numpy(read_alone(mask, frame, video, name))
