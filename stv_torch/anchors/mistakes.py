"""Checks of the anchor model's answers against the trajectories.

A network that has lost an object tends to offer the likest thing in view: a neighbour, a look-alike, or
whatever hides the object.
"""

import numpy as np

from stv_torch.anchors.anchor import Anchor
from stv_torch.clip.footage import Footage
from stv_torch.core.boxes import overlap
from stv_torch.core.opencv import cv2
from stv_torch.core.patches import Patch

_AS_EXPECTED = 0.25  # The overlap with its expected box from which an object has not jumped.
_SAME_BOX = 0.8  # The overlap from which two objects have been found as one.
_UNSURE = 0.4  # A quality that does not justify a jump.
_WHOLE = 0.7  # A piece with this share of the largest area that an object has had could be all of it.
_SAME_COLOURS = 0.75  # The likeness of two histograms, from 0 to 1, below which they are of different things.
_LEVELS = 5  # Of each colour in a histogram.


def has_stayed(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return (N,) bool: the objects whose (N, 4) box lies about where the trajectories have led."""
    return overlap(found, expected) > _AS_EXPECTED


def mistaken(found: np.ndarray, expected: np.ndarray, quality: np.ndarray) -> np.ndarray:
    """Return (N,) bool: the objects whose (N, 4) box has jumped, with a low quality or onto another one."""
    stayed = has_stayed(found, expected)
    is_on_another = ((overlap(found[:, None], found) > _SAME_BOX) & stayed).any(1)
    return ~stayed & (is_on_another | (quality < _UNSURE))


def twins_in(mask: np.ndarray, patch: Patch, expected: np.ndarray, largest_area: float) -> np.ndarray:
    """Return the pieces of an (h, w) bool mask that are look-alikes of its object.

    Such a piece is as large as the whole object, and so is another that lies in the (4,) `expected` box.
    """
    _, pieces, statistics, centres = cv2.connectedComponentsWithStats(mask.view(np.uint8))
    is_whole = statistics[:, cv2.CC_STAT_AREA] * patch.step_x * patch.step_y > _WHOLE * largest_area
    is_whole[0] = False
    centres = centres * (patch.step_x, patch.step_y) + (patch.x, patch.y)
    is_expected = ((centres > expected[:2]) & (centres < expected[2:])).all(1)
    return (is_whole & ~is_expected & (is_whole & is_expected).any())[pieces.astype(np.intp)]


class Colours:
    """The colours that each of N objects has had, to tell whether it has come back or something else has."""

    def __init__(self, footage: Footage, count: int) -> None:
        self._footage = footage
        self._first, self._last = np.zeros((2, count, _LEVELS**3))
        self.is_in_doubt = np.zeros(count, bool)

    def observe(self, anchor: Anchor, has_jumped: np.ndarray | bool = False) -> None:
        """Take in an anchor. An object that has jumped is in doubt until its colours are its own again."""
        patch = anchor.estimate.patch
        rows, columns = _shrunk(patch, self._footage).pixels(self._footage.working_size)
        picture = np.ascontiguousarray(self._footage.host_frame(anchor.frame).numpy()[rows, columns])
        bins = (cv2.resize(picture, patch.size[::-1]).astype(int) * _LEVELS >> 8) @ _LEVELS ** np.arange(3)
        counts = np.array([np.bincount(bins[mask], minlength=_LEVELS**3) for mask in anchor.estimate.masks])
        roots = np.sqrt(counts / counts.sum(1, keepdims=True).clip(1))
        shows = anchor.areas > 0
        likeness = np.maximum((roots * self._first).sum(1), (roots * self._last).sum(1))
        self.is_in_doubt = shows & (has_jumped | self.is_in_doubt) & (likeness < _SAME_COLOURS)
        is_trusted = (shows & ~self.is_in_doubt)[:, None]
        self._last = np.where(is_trusted, roots, self._last)
        self._first = np.where(self._first.any(1, keepdims=True), self._first, self._last)


def _shrunk(patch: Patch, footage: Footage) -> Patch:
    """Return a patch in the pixels of the working frames."""
    left, top, right, bottom = np.divide(patch.edges, (footage.grid.step_x, footage.grid.step_y) * 2)
    return Patch.covering((bottom - top, right - left), patch.size, left, top)
