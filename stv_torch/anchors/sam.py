"""SAM 2 as the anchor model: it looks in windows, and remembers the given masks and a few anchors."""

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stv_torch.anchors.anchor import Anchor, Brief, grid_over
from stv_torch.anchors.mistakes import Colours, has_stayed, mistaken, twins_in
from stv_torch.anchors.overlaps import settled
from stv_torch.anchors.windows import Sides, Window, whole_window, windows_around
from stv_torch.core.boxes import boxes_of, enclosing, extents, is_present, padded, patch_over, whole_frame
from stv_torch.core.devices import own_modes
from stv_torch.core.grids import from_host, size_of
from stv_torch.core.patches import Estimate, Patch, picture_of
from stv_torch.core.scores import UNSEEN
from stv_torch.models.loading import load_sam
from stv_torch.models.sam import Answer, Encoding, Memory, Sam

_FURTHER_LOOKS = 2  # For an object that its window cuts off, or that was found in the whole frame.
_WIDENING = 0.4  # Of a cut-off object's mean side, on each side of it.
# An object that was found anew gets a closer look if that shows at most this share of the frame's sides.
_CLOSER = 0.4
_MOST_OBJECTS = 8  # In one batch, which bounds the attention's memory.
_SURE = 0.7  # The quality that an object needs to be shown in other colours than its own.
_IN_DOUBT = 0.2  # The quality of a mask that may be of something else.
_ABSENT = 32.0  # The logit against an object outside its window.


@dataclass(frozen=True, kw_only=True)
class SamAnchors:
    """The settings of SAM 2 as an anchor model. Calling them starts one pass."""

    model: str | None = None  # a name on the hub or a folder; None is SAM 2.1 tiny
    sides: Sides = Sides()  # noqa: RUF009 (It is frozen.)
    recent: int = 2  # anchors in the memory, beside the given masks

    def __call__(self, brief: Brief) -> "SamPass | None":
        with brief.footage.stopwatch("loading"), own_modes(brief.footage.device):
            network = load_sam(brief.footage.device, self.model)
        return None if network is None else SamPass(self, network, brief)


class _Look(NamedTuple):
    """The network's answer for a batch of objects in one window."""

    window: Window
    encoding: Encoding
    answer: Answer
    boxes: np.ndarray  # (N, 4) of the masks; NaN for an object that is not there
    quality: np.ndarray  # (N,)

    @property
    def patch(self) -> Patch:
        return patch_over(self.window.box, size_of(self.answer.logits))

    def box_of(self, number: int) -> np.ndarray:
        return self.boxes[self.window.objects.index(number)]


class SamPass:
    """Follows a group of objects from anchor to anchor. Each object has a memory of its own."""

    runs_in_any_thread = True

    def __init__(self, settings: SamAnchors, network: Sam, brief: Brief) -> None:
        self._sides = settings.sides
        self._network = network
        self._footage = brief.footage
        self._given: list[list[Memory]] = [[] for _ in brief.ids]
        self._recent = [deque[Memory](maxlen=settings.recent) for _ in brief.ids]
        self._thicknesses = np.ones(len(brief.ids))
        self._largest_areas = np.zeros(len(brief.ids))
        self._colours = Colours(brief.footage, len(brief.ids))
        with own_modes(self._footage.device), self._footage.stopwatch("anchors"):
            for anchor in brief.given:
                for number, memory in self._memories_of(anchor):
                    self._given[number].append(memory)
            for number, memory in () if brief.start in brief.given else self._memories_of(brief.start):
                (self._recent if self._given[number] else self._given)[number].append(memory)

    def look(self, frame: int, expected: np.ndarray) -> Anchor:
        """Find the objects on a frame, near their (N, 4) `expected` boxes or else anywhere."""
        # The trajectories of an object in doubt may well be those of something else.
        expected = np.where(self._colours.is_in_doubt[:, None], np.nan, expected)
        with own_modes(self._footage.device), self._footage.stopwatch("anchors"):
            found = self._look_in(frame, self._windows(expected), expected)
            if lost := [number for number, own in enumerate(self._given) if own and number not in found]:
                found |= self._look_in(frame, [whole_window(lost, self._sides, self._footage.size)], expected)
            newest = found
            for _ in range(_FURTHER_LOOKS):
                newest = self._look_in(frame, self._better_windows(newest), expected)
                found |= newest
            found = _without_mistakes(found, expected)
            anchor = self._anchor_of(frame, found)
            self._colours.observe(anchor, has_jumped=~has_stayed(anchor.boxes, expected))
            is_lost = self._colours.is_in_doubt & (anchor.quality < _SURE)
            if is_lost.any():
                found = {number: look for number, look in found.items() if not is_lost[number]}
                anchor = self._anchor_of(frame, found)
            is_in_doubt = self._colours.is_in_doubt & ~is_lost
            self._remember({number: look for number, look in found.items() if not is_in_doubt[number]})
            self._note_sizes(anchor)
            return replace(anchor, quality=np.where(is_in_doubt, _IN_DOUBT, anchor.quality))

    def _windows(self, boxes: np.ndarray) -> list[Window]:
        return windows_around(boxes, self._thicknesses, self._sides, self._footage.size)

    def _encode(self, frame: int, window: Window) -> Encoding:
        picture = picture_of(self._footage.frame(frame), patch_over(window.box, (window.side, window.side)))
        return self._network.encode(picture)

    def _note_sizes(self, anchor: Anchor) -> None:
        self._thicknesses = np.where(anchor.areas > 0, anchor.thicknesses, self._thicknesses)
        self._largest_areas = np.maximum(anchor.areas, self._largest_areas)

    def _memories_of(self, anchor: Anchor) -> Iterator[tuple[int, Memory]]:
        """Yield a memory for each object that shows on an anchor which the network did not make."""
        self._note_sizes(anchor)
        self._colours.observe(anchor)
        for window in self._windows(anchor.boxes):
            encoding = self._encode(anchor.frame, window)
            patch = patch_over(window.box, (window.side, window.side))
            places = patch.places(self._footage.size, self._footage.device)
            for objects in _in_batches(window.objects):
                shares = torch.stack([anchor.estimate.probabilities[number + 1] for number in objects])
                masks = anchor.estimate.patch.read(shares, places, self._footage.size) > 0.5
                memory = self._network.remember_masks(encoding, masks)
                yield from ((number, memory.rows([row])) for row, number in enumerate(objects))

    def _look_in(self, frame: int, windows: list[Window], expected: np.ndarray) -> dict[int, _Look]:
        """Return, for each object that is found in its window, the look that found it."""
        found: dict[int, _Look] = {}
        for window in windows:
            encoding = self._encode(frame, window)
            for objects in self._batches(window.objects):
                look = self._track(window._replace(objects=objects), encoding, expected)
                found |= {n: look for n, shows in zip(objects, is_present(look.boxes), strict=True) if shows}
        return found

    def _batches(self, objects: list[int]) -> list[list[int]]:
        """Group the objects whose memories have the same shapes."""
        alike = defaultdict(list)
        for number in objects:
            tokens = [memory.values.shape[1] for memory in (*self._given[number], *self._recent[number])]
            alike[len(self._given[number]), tuple(tokens)].append(number)
        return [batch for group in alike.values() for batch in _in_batches(group)]

    def _track(self, window: Window, encoding: Encoding, expected: np.ndarray) -> _Look:
        given, recent = (
            [Memory.joined(slot) for slot in zip(*(memories[n] for n in window.objects), strict=True)]
            for memories in (self._given, self._recent)
        )
        answer = self._network.track(encoding, given, recent)
        masks = (answer.logits > 0) & (answer.presence > 0)[:, None, None]
        read = torch.cat([answer.quality.float()[:, None], masks.flatten(1).float()], 1).cpu().numpy()
        patch = patch_over(window.box, size_of(masks))
        shown = read[:, 1:].reshape(masks.shape) > 0
        pairs = zip(shown, window.objects, strict=True)
        twins = np.stack([twins_in(mask, patch, expected[n], self._largest_areas[n]) for mask, n in pairs])
        if twins.any():
            logits = answer.logits.masked_fill(from_host(twins, masks.device, bool), -_ABSENT)
            answer = answer._replace(logits=logits)
        return _Look(window, encoding, answer, boxes_of(shown & ~twins, patch), read[:, 0])

    def _better_windows(self, found: dict[int, _Look]) -> list[Window]:
        """Return new windows for the objects that theirs have cut off, or have shown from too far."""
        frame = whole_frame(self._footage.size)
        boxes = np.full((len(self._given), 4), np.nan)
        for number, look in found.items():
            box = look.box_of(number)
            is_at_edge = np.abs(box - look.window.box) < look.patch.step_x
            if (is_at_edge & (look.window.box != frame)).any():
                boxes[number] = enclosing(np.stack([padded(box, _WIDENING), look.window.box]))
            elif look.window.is_search and extents(box).prod() < _CLOSER**2 * extents(frame).prod():
                boxes[number] = box
        return self._windows(boxes)

    def _anchor_of(self, frame: int, found: dict[int, _Look]) -> Anchor:
        """Bring the looks onto one grid, and settle the pixels that several objects claim."""
        footage = self._footage
        count = len(self._given)
        quality = np.full(count, UNSEEN)
        if not found:
            return Anchor.of_labels(footage, frame, np.zeros(footage.size, np.uint8), quality)
        box = enclosing(np.stack([look.window.box for look in found.values()]))
        patch = grid_over(box, count, min(look.patch.step_x for look in found.values()) / 2)
        places = patch.places(footage.size, footage.device)
        logits = torch.full((count, *patch.size), -_ABSENT, device=footage.device)
        for number, look in found.items():
            row = look.window.objects.index(number)
            raised = look.answer.logits[row, None] + _ABSENT  # Outside its window, a patch reads as 0.
            logits[number] += look.patch.read(raised, places, footage.size)[0]
            quality[number] = look.quality[row]
        return Anchor(frame, Estimate.of_objects(settled(logits).sigmoid(), patch), quality.clip(0, 1))

    def _remember(self, found: dict[int, _Look]) -> None:
        """Add the looks to the memories. A frame on which an object is hidden pushes none of its own out."""
        for look in {id(look): look for look in found.values()}.values():
            rows = {row: n for row, n in enumerate(look.window.objects) if found.get(n) is look}
            logits: Tensor = look.answer.logits.where((look.answer.presence > 0)[:, None, None], -_ABSENT)
            memory = self._network.remember(look.encoding, look.answer._replace(logits=settled(logits)))
            for row, number in rows.items():
                self._recent[number].append(memory.rows([row]))


def _without_mistakes(found: dict[int, _Look], expected: np.ndarray) -> dict[int, _Look]:
    boxes = np.full_like(expected, np.nan)
    quality = np.ones(len(expected))
    for number, look in found.items():
        boxes[number] = look.box_of(number)
        quality[number] = look.quality[look.window.objects.index(number)]
    is_mistaken = mistaken(boxes, expected, quality)
    return {number: look for number, look in found.items() if not is_mistaken[number]}


def _in_batches(objects: list[int]) -> list[list[int]]:
    return [objects[start : start + _MOST_OBJECTS] for start in range(0, len(objects), _MOST_OBJECTS)]
