"""A body and its head on a textured ground, and a short way to prompt them."""

import numpy as np

from stv_torch.objects.prompt import Prompt
from stv_torch.prompting.segmenter import FrameSegmenter
from stv_torch.run.opening import OpenClip, Options
from tests.scenes import texture

SIZE = 120, 176
ROWS, COLUMNS = np.indices(SIZE)
NOBODY = np.zeros(SIZE, np.uint8)
RED = 210, 60, 50
BLUE = 40, 70, 220
GREEN = 70, 110, 90


def disc(x, y, radius):
    return np.hypot(COLUMNS - x, ROWS - y) <= radius


BODY = disc(60, 60, 28)
HEAD = disc(98, 60, 16) & ~BODY
BOX = 32, 32, 114, 88


def painted(parts, frames=1):
    """A clip of (mask, colour) parts, which move right by 3 pixels a frame."""
    video = np.stack([texture(*SIZE, GREEN, 0)] * frames)
    for t, frame in enumerate(video):
        for seed, (part, colour) in enumerate(parts, 1):
            frame[np.roll(part, 3 * t, 1)] = texture(*SIZE, colour, seed)[part]
    return video


def clip(frames=4, body=RED, head=BLUE):
    return painted([(BODY, body), (HEAD, head)], frames)


def box_of(mask):
    rows, columns = np.nonzero(mask)
    return Prompt(box=(columns.min(), rows.min(), columns.max(), rows.max()))


def opened(video, index=0, device="cpu"):
    return FrameSegmenter(OpenClip(video, Options.of(flow="dis", device=device)).footage, index)


def answer(segmenter, prompt, tracked=None, others=NOBODY):
    """The mask after a prompt's box, or else the `tracked` mask, and then each of its clicks."""
    mask = np.zeros(others.shape, bool) if tracked is None else tracked
    if prompt.box is not None:
        (mask,) = segmenter.boxes([prompt], others)
    building = not mask.any()
    for count in range(1, len(prompt.points) + 1):
        mask = segmenter.click(mask, prompt.up_to(count), others, building=building)
    return mask
