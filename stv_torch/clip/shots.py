"""Cuts between shots, and whether a frame shows a scene that was seen before."""

import numpy as np
import torch

from stv_torch.clip.footage import Footage
from stv_torch.core.grids import as_colours, pixel_grid, sample
from stv_torch.core.opencv import cv2

_STRIDE = 4  # Working pixels between the points that are looked at.
_LEVELS = 6  # Of each colour, in a scene's histogram.
# The likeness of two frames' colours. Neighbours within a shot have 0.96 or more.
_SAME_SHOT = 0.95
_SAME_SCENE = 0.9
# The share of trajectories that end at a cut. A whip pan ends up to 0.93, but keeps the colours.
_CUT = 0.8
_CUT_WITHIN_SCENE = 0.95
_SUSPECT_FLOW = 0.25  # Its mean reliability.
_MOST_COLOUR_STEP = 0.12  # A trajectory whose colour, in [0, 1], jumps further has ended.
# Forward and backward flow may differ by this many squared working pixels, and this share of its square.
FLOW_NOISE = 2.0
FLOW_ERROR = 0.05


class Shots:
    """Follows one pass through a video, from a frame of the scene that the objects were given in."""

    def __init__(self, footage: Footage, index: int) -> None:
        self._footage = footage
        self.is_elsewhere = False  # whether the newest frame is of another scene
        self._last = self._home = scene_colours(footage, index)

    def is_cut(self, previous: int, index: int, reliability: float = 1) -> bool:
        """Step on to frame `index`, whose flow has that mean reliability. Most frames cost no wait."""
        colours = scene_colours(self._footage, index)
        is_alike = colours @ self._last >= _SAME_SHOT
        self._last = colours
        is_suspect = not is_alike or reliability < _SUSPECT_FLOW
        most_ending = _CUT_WITHIN_SCENE if is_alike else _CUT
        is_cut = is_suspect and ending_share(self._footage, index, previous) > most_ending
        self.is_elsewhere = (is_cut or self.is_elsewhere) and bool(colours @ self._home < _SAME_SCENE)
        self._home = self._home if self.is_elsewhere else colours
        return is_cut


def scene_colours(footage: Footage, index: int) -> np.ndarray:
    """The roots of a frame's colour histogram. The dot product of two is 1 if they are alike, 0 if apart."""
    pixels = footage.host_frame(index).numpy()[::_STRIDE, ::_STRIDE]
    counts = cv2.calcHist(
        [np.ascontiguousarray(pixels)], [0, 1, 2], None, [_LEVELS] * 3, [0, 256] * 3
    ).ravel()
    return np.sqrt(counts / counts.sum())


def ending_share(footage: Footage, source: int, target: int) -> float:
    """The share of trajectories that end between two neighbouring frames. It waits for the device."""
    points = pixel_grid(footage.working_size, footage.device)[::_STRIDE, ::_STRIDE]
    ahead = footage.flow_between(source, target)[:, ::_STRIDE, ::_STRIDE]
    there = torch.cat([footage.flow_between(target, source), as_colours(footage.working_frame(target))])
    back, colours = sample(there, points + ahead.permute(1, 2, 0)).split([2, 3])
    is_lost = (ahead + back).square().sum(0) > FLOW_NOISE + FLOW_ERROR * ahead.square().sum(0)
    step = colours - as_colours(footage.working_frame(source)[:, ::_STRIDE, ::_STRIDE])
    return float((is_lost | (step.square().sum(0) > _MOST_COLOUR_STEP**2)).float().mean())
