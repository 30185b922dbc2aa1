"""One object's mask on one frame, from a box and clicks."""

import hashlib
from collections import OrderedDict
from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.core.devices import own_modes
from stv_torch.objects.prompt import Prompt
from stv_torch.prompting.box import mask_in_box
from stv_torch.prompting.click import BEYOND_BOX, FIRST_OTHER, OBJECT, Click, part_under
from stv_torch.prompting.graph import Window
from stv_torch.prompting.motion import motion_cues, moving_box

_REMEMBERED = 32  # Answers, at a bit a pixel.


class FrameSegmenter:
    """Answers prompts on frame `index`. It looks at up to three frames to either side, once.

    Clicks are applied one after another. Recent answers are kept, so one more click costs one click's work.
    """

    def __init__(self, footage: Footage, index: int) -> None:
        self._size, self._device = footage.size, footage.device
        with own_modes(self._device):
            self._frame, self._motion = footage.frame(index), motion_cues(footage, index)
        self._answers: OrderedDict[Hashable, np.ndarray] = OrderedDict()

    def mask(self, prompt: Prompt, tracked: Tensor | None = None, others: Tensor | None = None) -> Tensor:
        """The object's (H, W) bool mask, given all its clicks on this frame so far.

        Clicks start from `tracked`, its (H, W) bool mask, unless there is a box. `others` is (H, W) uint8:
        the other objects' classes, and 0 elsewhere. The result depends on these arguments alone.
        """
        prompt.check(self._size)
        box, clicks = prompt.window(self._size), tuple(prompt.clicks(self._size))
        mask, rivals = self._on_host(tracked if box is None else None) > 0, self._on_host(others)
        start = prompt.box, hashlib.sha256(np.packbits(mask).tobytes() + rivals.tobytes()).digest()
        building = box is None and not mask.any()
        known = next((n for n in range(len(clicks), -1, -1) if (start, clicks[:n]) in self._answers), None)
        with own_modes(self._device):
            if known is not None:
                packed = self._answers[start, clicks[:known]]
                mask = np.unpackbits(packed, count=mask.size).reshape(self._size).view(bool)
            elif box is not None:
                mask = mask_in_box(self._frame, self._motion, box, rivals)
                self._remember((start, ()), mask)
            for count in range((known or 0) + 1, len(clicks) + 1):
                mask = self._clicked(mask, clicks[:count], box, rivals, building)
                self._remember((start, clicks[:count]), mask)
            return torch.from_numpy(mask).to(self._device)

    def boxes(self, prompts: Sequence[Prompt], others: np.ndarray) -> list[np.ndarray]:
        """An (H, W) bool mask for the box of each prompt. No two overlap, and clicks play no part.

        `others` is (H, W) uint8: a number for each object that is there without a box, and 0 elsewhere.
        """
        first = int(others.max()) + 1
        labels = others.copy()
        for number, prompt in enumerate(prompts, first):
            labels[self.mask(Prompt(box=prompt.box), None, torch.from_numpy(labels)).cpu().numpy()] = number
        return [labels == number for number in range(first, first + len(prompts))]

    def click(self, mask: np.ndarray, prompt: Prompt, others: np.ndarray, *, building: bool) -> np.ndarray:
        """An (H, W) bool mask after the last click of `prompt`. It already follows the box and other clicks.

        `building` says that the clicks began from nothing, with no box and no mask.
        """
        with own_modes(self._device):
            clicks = tuple(prompt.clicks(self._size))
            return self._clicked(mask.copy(), clicks, prompt.window(self._size), others, building)

    def _clicked(
        self,
        mask: np.ndarray,
        clicks: tuple[Click, ...],
        box: Window | None,
        others: np.ndarray,
        building: bool,
    ) -> np.ndarray:
        """`mask` after the last of `clicks`."""
        row, column, label = clicks[-1]
        if label and box is None and not mask.any():
            mask = self._moving_object(clicks, others)
        if mask[row, column] != label:
            classes = np.where(others, others.astype(np.uint16) + (FIRST_OTHER - 1), 0)
            if box is not None:
                within = classes[box].copy()
                classes[:], classes[box] = BEYOND_BOX, within
            classes[mask] = OBJECT
            building = building and all(label for *_, label in clicks)
            mask = mask ^ part_under(self._frame, self._motion, classes, clicks, building=building)
        for row, column, label in clicks:
            mask[row, column] = label
        return mask

    def _moving_object(self, clicks: tuple[Click, ...], others: np.ndarray) -> np.ndarray:
        """What moves under the last click, unless an earlier click says otherwise. It may be empty."""
        row, column, _ = clicks[-1]
        box = moving_box(self._motion, row, column, self._size)
        if box is not None and not others[row, column]:
            mask = mask_in_box(self._frame, self._motion, box, others) & (others == 0)
            if all(label or not mask[y, x] for y, x, label in clicks):
                return mask
        return np.zeros(self._size, bool)

    def _on_host(self, mask: Tensor | None) -> np.ndarray:
        if mask is None:
            return np.zeros(self._size, np.uint8)
        if mask.shape != self._size:
            raise ValueError(f"expected a mask of shape {self._size}, got {tuple(mask.shape)}")
        return mask.cpu().numpy().astype(np.uint8)

    def _remember(self, key: Hashable, mask: np.ndarray) -> None:
        self._answers[key] = np.packbits(mask)
        if len(self._answers) > _REMEMBERED:
            self._answers.popitem(last=False)
