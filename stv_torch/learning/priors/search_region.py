"""How far each point is from where an object may be, also while the object is hidden."""

import numpy as np

from stv_torch.core.opencv import cv2
from stv_torch.core.patches import Patch

FAR = 1e3
HIDDEN = 0.4  # An object with less than this share of its usual area is searched for.
LOST = 0.1  # With less than this it is looked for in the whole frame. It needs as much to be found.
# A lost object is in doubt until it shows this much, since a sliver of anything may pass for it.
_WHOLE = 0.8
EXPECTED_SHARE = 0.1  # Of a cell, for an object to be expected in it.
AREA_RATE = 0.1  # How fast the usual area follows,
SLOW_AREA_RATE = 0.02  # and how fast while the area is in doubt, as through an occlusion.
_GROWTH = 0.3  # How far the search spreads in a frame, in square roots of that area.
# An occluder covers an object bit by bit. One that vanishes at once has leapt, and the search spreads faster.
_LEAP_GROWTH = 2.0
_LEAP_FADE = 0.8


def distance_to(mask: np.ndarray) -> np.ndarray:
    """(h, w) Euclidean distance in cells to the nearest true cell of a mask; FAR if it has none."""
    return cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE).clip(0, FAR)


class SearchRegions:
    """Each object's usual area, and its search region, which widens while the object is mostly hidden."""

    def __init__(self, objects: int) -> None:
        self.usual_area = np.zeros(objects)  # in pixels of the frame
        self.visible = np.ones(objects)  # the last area, as a share of the usual one
        self.in_doubt = np.zeros(objects, bool)  # whether what is taken for it may be a stranger
        self._leap = np.zeros(objects)  # 1 when it has just vanished, and then fading
        self._last: tuple[np.ndarray, Patch] | None = None

    @property
    def known(self) -> np.ndarray:
        """(N,) which objects have been seen."""
        return self.usual_area > 0

    @property
    def hidden(self) -> np.ndarray:
        """(N,) which of those show too little of themselves."""
        return self.known & (self.visible < HIDDEN)

    @property
    def lost(self) -> np.ndarray:
        """(N,) which of those show next to nothing."""
        return self.known & (self.visible < LOST)

    @property
    def growth(self) -> np.ndarray:
        """(N,) pixels by which the search spreads in a frame, if an object is hidden."""
        return np.maximum(_GROWTH, _LEAP_GROWTH * self._leap) * np.sqrt(self.usual_area)

    @property
    def leap(self) -> float:
        """Pixels by which the fastest of the searches for a leaping object spreads."""
        return float((self.growth * (self._leap > 0)).max())

    def shares(self, area: np.ndarray) -> np.ndarray:
        """(N,) areas as shares of the usual ones."""
        return area / np.maximum(self.usual_area, 1e-6)

    def observe(self, area: np.ndarray, *, is_given: bool = False) -> None:
        """Take in the (N,) areas of the newest frame."""
        usual = np.where(self.known, self.usual_area, area)
        was_whole = self.visible > 1 - HIDDEN
        self.visible = area / np.maximum(usual, 1e-6)
        self._leap = np.maximum(was_whole, _LEAP_FADE * self._leap) * (self.visible < HIDDEN / 2)
        rate = np.where(self.visible < HIDDEN, SLOW_AREA_RATE, AREA_RATE)
        self.usual_area = usual + rate * (area - usual)
        self.in_doubt = self.lost | (self.in_doubt & (self.visible < _WHOLE) & (not is_given))

    def lose(self, grid: Patch) -> None:
        """After a cut, every object may be anywhere, or nowhere."""
        self.visible = np.zeros_like(self.visible)
        self.in_doubt = self.known
        self._last = np.zeros((len(self.visible), *grid.size), np.float32), grid

    def distances(self, expected: np.ndarray, grid: Patch, back: np.ndarray) -> np.ndarray:
        """(N, h, w) in cells of `grid`, from where the objects are `expected` or may have gone unseen.

        `back` is the (2, h, w) flow to the previous frame, in its pixels.
        """
        distances = np.stack([distance_to(mask) for mask in expected])
        searched = self.hidden | (self.known & ~expected.any((1, 2)))
        if self._last is not None and searched.any():
            last, before = self._last
            x, y = grid.lines()
            columns = ((x + back[0] - before.x) / before.step_x).astype(np.float32)
            rows = ((y[:, None] + back[1] - before.y) / before.step_y).astype(np.float32)
            for n in np.flatnonzero(searched):
                carried = cv2.remap(last[n], columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
                widened = (carried * before.step_x - self.growth[n]) / grid.step_x
                distances[n] = np.minimum(distances[n], widened.clip(0, None))
        self._last = distances, grid
        return distances
