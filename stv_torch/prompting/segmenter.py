"""The masks that boxes and clicks ask for: from SAM 2, or without its weights from colours alone."""

from collections.abc import Callable, Hashable, Mapping
from typing import TypeAlias

import numpy as np

from stv_torch.clip.footage import Footage
from stv_torch.core.devices import own_modes
from stv_torch.models.sam import Sam
from stv_torch.objects.bitmaps import Bitmap
from stv_torch.objects.marks import Mark
from stv_torch.objects.prompt import Prompt
from stv_torch.prompting import colours
from stv_torch.prompting.clicks import flipped_part, stray_piece
from stv_torch.prompting.crops import Crop, crop_around, whole_frame
from stv_torch.prompting.guess import Click, Guess
from stv_torch.prompting.sam import SamPrompts

# Loads SAM 2, or returns None if its weights cannot be had. It is called whenever the network is needed.
ModelLoader: TypeAlias = Callable[[], Sam | None]

_BOX_SLACK = 0.05  # A mask may leave its box by this share of the box's longer side.
_BLIND_CONFIDENCE = 0.3  # Of a box in which nothing was found, so that its mask is the box itself.


class Segmenter:
    """Answers boxes and clicks on one video. An answer depends on the call's arguments alone."""

    def __init__(self, footage: Footage, model: ModelLoader | None) -> None:
        self._footage = footage
        self._size = footage.size
        self._model = model or (lambda: None)
        self._prompts = SamPrompts(footage)

    def prepare(self, frame: int) -> None:
        """Encode a whole frame, which serves every prompt on it but those for small objects."""
        with own_modes(self._footage.device):
            if (sam := self._model()) is not None:
                self._prompts.encode(sam, frame, whole_frame(self._size))

    def boxes(self, frame: int, prompts: Mapping[Hashable, Prompt]) -> dict[Hashable, Guess]:
        """Segment the object in the box of each prompt. The masks may overlap, and none is empty."""
        boxes = {key: box for key, prompt in prompts.items() if (box := self._box_of(prompt))}
        crops = {key: crop_around(box, self._size) for key, box in boxes.items()}
        # Boxes that share a crop come one after another, so that its encoding is still held.
        return {key: self._box(frame, boxes[key], crops[key]) for key in sorted(crops, key=crops.__getitem__)}

    def click(self, frame: int, mark: Mark, others: np.ndarray) -> Guess:
        """Apply the last click of a mark's prompt to its mask, which already follows the rest of the prompt.

        Args:
            frame: The frame's index.
            mark: The object's mask and prompt.
            others: (H, W) a number for each other object, and 0 elsewhere. A click takes pixels only from
                the one that it is on.
        """
        assert mark.prompt is not None
        mask = mark.mask.array(self._size)
        *earlier, click = (Click(*each) for each in mark.prompt.clicks(self._size))
        if mask[click.pixel] == click.adds:
            return Guess(mark.mask, mark.confidence)
        # A stroke or a later click may have overruled an earlier click.
        earlier = [each for each in earlier if mask[each.pixel] == each.adds and each.pixel != click.pixel]
        clicks = [*earlier, click]
        logits, confidence = self._click_logits(frame, mark, mask, clicks)
        part = None if click.adds else stray_piece(mask, clicks)
        if part is None:
            is_open = (mask != click.adds) & ((others == 0) | (others == others[click.pixel]))
            # Clicks that build an object from nothing may each add much of it.
            is_building = not (mark.prompt.box or mark.start) and all(mark.prompt.labels)
            part = flipped_part(logits, is_open, click, is_local=not is_building)
        mask ^= part
        for each in clicks:
            mask[each.pixel] = each.adds
        return Guess(Bitmap.of(mask), confidence)

    def _box(self, frame: int, box: Crop, crop: Crop) -> Guess:
        with own_modes(self._footage.device):
            if (sam := self._model()) is not None:
                logits, confidence = self._prompts.ask(sam, frame, crop, box)
            else:
                logits, confidence = colours.box_logits(self._picture(frame), box), colours.CONFIDENCE
        near = box.grown(round(_BOX_SLACK * max(box.size)), self._size).slices
        mask = np.zeros(self._size, bool)
        mask[near] = logits[near] > 0
        if not mask.any():
            mask[box.slices] = True
            confidence = _BLIND_CONFIDENCE
        return Guess(Bitmap.of(mask), confidence)

    def _click_logits(
        self, frame: int, mark: Mark, mask: np.ndarray, clicks: list[Click]
    ) -> tuple[np.ndarray, float]:
        assert mark.prompt is not None
        with own_modes(self._footage.device):
            if (sam := self._model()) is None:
                confidence = mark.confidence if mark.mask else colours.CONFIDENCE
                return colours.click_logits(self._picture(frame), clicks[-1]), confidence
            box = self._box_of(mark.prompt)
            extent = box or (Crop(*mark.start[:4]) if mark.start else whole_frame(self._size))
            crop = crop_around(extent, self._size)
            if not crop.holds(*clicks[-1].pixel):
                crop = whole_frame(self._size)
            seen = [click for click in clicks if crop.holds(*click.pixel)]
            return self._prompts.ask(sam, frame, crop, box, seen, mask if mark.mask else None)

    def _box_of(self, prompt: Prompt) -> Crop | None:
        if (window := prompt.window(self._size)) is None:
            return None
        rows, columns = window
        return Crop(rows.start, columns.start, rows.stop, columns.stop)

    def _picture(self, frame: int) -> np.ndarray:
        return self._footage.video.read(frame)
