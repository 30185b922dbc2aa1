"""SAM 2's answers to boxes and clicks, in the pixels of a frame."""

from collections.abc import Sequence

import numpy as np
import torch

from stv_torch.clip.footage import Footage
from stv_torch.core.grids import resize
from stv_torch.core.recent import Recent
from stv_torch.models.sam import Encoding, Sam
from stv_torch.prompting.crops import Crop
from stv_torch.prompting.guess import Click

_KEPT_ENCODINGS = 8  # At up to 16 MB each.
_CORNER_LABELS = [2, 3]
_MASK_LOGIT = 8.0  # How firmly SAM 2 is told of the mask that a click corrects.
_OUTSIDE_LOGIT = -100.0
# A mask's mean IoU, by the IoU that SAM 2 predicts for it. Fitted to the boxes of 40 objects.
_PREDICTED_IOU = (0.0, 0.6, 1.0)
_EXPECTED_IOU = (0.0, 0.46, 0.98)


class SamPrompts:
    """Asks SAM 2 about the frames of one video. A crop is encoded once, and threads share that work."""

    def __init__(self, footage: Footage) -> None:
        self._footage = footage
        self._encodings: Recent[Encoding] = Recent(_KEPT_ENCODINGS)

    def encode(self, sam: Sam, frame: int, crop: Crop) -> Encoding:
        """Return the features of a crop of a frame."""

        def encode(_: object) -> Encoding:
            rows, columns = crop.slices
            picture = self._footage.frame(frame)[None, :, rows, columns]
            return sam.encode(resize(picture, (crop.side, crop.side))[0])

        return self._encodings.get((frame, crop), encode)

    def ask(
        self,
        sam: Sam,
        frame: int,
        crop: Crop,
        box: Crop | None,
        clicks: Sequence[Click] = (),
        mask: np.ndarray | None = None,
    ) -> tuple[np.ndarray, float]:
        """Return an object's (H, W) logits, and the IoU to expect of them.

        Args:
            sam: The network.
            frame: The frame's index.
            crop: The part of the frame to look at. It holds the box and the clicks.
            box: The pixels of the object's box, if it has one.
            clicks: The object's clicks.
            mask: The (H, W) bool mask that the clicks correct, if there is one.
        """
        device = self._footage.device
        corners = [] if box is None else [(box.top, box.left), (box.bottom - 1, box.right - 1)]
        pixels = np.array([*corners, *(click.pixel for click in clicks)])
        labels = [*_CORNER_LABELS[: len(corners)], *(int(click.adds) for click in clicks)]
        places = (pixels + 0.5 - (crop.top, crop.left)) * crop.side / crop.size - 0.5
        is_lone_click = len(labels) == 1 and mask is None  # It may mean a part, but mostly means the whole.
        hint = None
        if mask is not None:
            inside = torch.tensor(mask[crop.slices], device=device).float()
            hint = _MASK_LOGIT * (2 * resize(inside[None, None], (crop.side // 4, crop.side // 4))[0] - 1)
        answer = sam.prompt(
            self.encode(sam, frame, crop),
            torch.tensor([places[:, ::-1].tolist()], device=device),
            torch.tensor([labels], device=device),
            hint,
            several=is_lone_click,
            largest=is_lone_click,
        )
        logits = np.full(self._footage.size, _OUTSIDE_LOGIT, np.float32)
        logits[crop.slices] = resize(answer.logits[None], crop.size)[0, 0].cpu().numpy()
        return logits, float(np.interp(answer.quality.item(), _PREDICTED_IOU, _EXPECTED_IOU))
