"""DINOv2's tokens of a window of a frame, which say what each part of it is."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.grids import look_up, resize
from stv_torch.models.dino import PATCH
from stv_torch.models.loading import load_dino
from stv_torch.prompting.cues.windows import Window

_TOKENS = 900  # Of a window. They take most of the time of a frame's first answer.
_LEAST_CELL = 4  # Pixels across a token. A small window has no more to show.


class Tokens(NamedTuple):
    """A grid of tokens over a window, on the host."""

    window: Window
    features: Tensor  # (D, h, w) of unit length

    def at(self, points: np.ndarray) -> np.ndarray:
        """(M, D) at the frame's (M, 2) points. One beyond the window has the nearest token."""
        places = torch.from_numpy(self.window.places(points).T)
        return look_up(self.features[None], places[None, :, None])[0, :, 0].T.numpy()


def window_tokens(frame: Tensor, window: Window) -> Tokens | None:
    """The tokens of a window of a (3, H, W) frame, or None on a machine without the model."""
    dino = load_dino(frame.device)
    if dino is None:
        return None
    cell = max(_LEAST_CELL, math.sqrt(window.area / _TOKENS))
    height, width = (PATCH * max(1, round(side / cell)) for side in window.size)
    rows, columns = window.slices
    picture = resize(frame[None, :, rows, columns], (height, width))
    return Tokens(window, dino(picture)[0].cpu().permute(2, 0, 1))
