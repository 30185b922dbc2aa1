"""One object's mask on one frame, from a box and clicks."""

import numpy as np
import torch
from skimage.segmentation import flood
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.core.opencv import cv2
from stv_torch.prompting.prompt import Prompt

_TOLERANCE = 20  # How far the colour of a part may be from that under the click, of 255.


class FrameSegmenter:
    """Answers prompts on frame `index`. What needs no prompt is worked out once."""

    def __init__(self, footage: Footage, index: int) -> None:
        self._size, self._device = footage.size, footage.device
        self._picture = footage.frame(index).permute(1, 2, 0).contiguous().cpu().numpy()

    def mask(self, prompt: Prompt, tracked: Tensor | None = None, others: Tensor | None = None) -> Tensor:
        """The object's (H, W) bool mask, given all its clicks on this frame so far.

        Clicks start from `tracked`, its (H, W) bool mask, unless there is a box. `others` is (H, W) uint8:
        the other objects' classes, and 0 elsewhere.
        """
        prompt.check(self._size)
        mask = np.zeros(self._size, bool)
        if (window := prompt.window(self._size)) is not None:
            mask = self._from_box(window)
        elif tracked is not None:
            mask = tracked.cpu().numpy().copy()
        for row, column, label in prompt.clicks(self._size):
            gaps = np.abs(self._picture.astype(np.int16) - self._picture[row, column]).max(2)
            mask[flood((gaps <= _TOLERANCE) & (mask == mask[row, column]), (row, column))] = label
        return torch.from_numpy(mask).to(self._device)

    def _from_box(self, window: tuple[slice, slice]) -> np.ndarray:
        """The pixels of the box whose colour is commoner in it than outside it."""
        bins = np.ravel_multi_index(
            tuple(cv2.medianBlur(self._picture, 3).transpose(2, 0, 1) >> 4), (16,) * 3
        )
        inside = np.zeros(self._size, bool)
        inside[window] = True
        within, beyond = (np.bincount(bins[part], minlength=16**3) for part in (inside, ~inside))
        return inside & (within >= beyond)[bins]
