"""When the anchor model looks: seldom while the trajectories hold, and often where they are likely to err."""

from collections import deque
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stv_torch.anchors.anchor import Anchor
from stv_torch.anchors.paths import Path
from stv_torch.clip.footage import Footage
from stv_torch.clip.shots import Shots
from stv_torch.core.opencv import cv2

_AGREED = 0.9  # The share of each object's trajectories that must end on its next anchor for a wide gap.
_BROKEN = 0.4  # Below this share, the next gap is a close one.
_STRETCH = 1.4  # The last gap may be this many times as long, which saves an anchor for a frame or two.


@dataclass(frozen=True)
class Spacing:
    """How many frames apart the anchors are."""

    close: int = 5  # where objects meet or trajectories break, and for a tracker, which sees no later frame
    usual: int = 8
    wide: int = 10  # where the trajectories of the last interval ended on the next anchor

    @classmethod
    def fixed(cls, every: int) -> "Spacing":
        """Return the spacing that does not adapt."""
        return cls(every, every, every)

    @property
    def adapts(self) -> bool:
        """Whether the gaps depend on the video."""
        return self.close != self.wide


class Schedule:
    """Chooses the frames of one pass's anchors."""

    def __init__(self, spacing: Spacing, footage: Footage, start: int) -> None:
        self._shots = Shots(footage, start)
        self._spacing = spacing
        self._agreement = _AGREED  # The least of any object, on the last interval.
        self._searched = start  # Cuts have been looked for up to this frame.
        self._cut: int | None = None  # The first frame of the shot that was found last.
        self._elsewhere = deque[int](maxlen=3 * spacing.wide)  # The latest frames of another scene.

    def note(self, agreement: np.ndarray) -> None:
        """Take in what share of each present object's trajectories has ended on the newest anchor."""
        self._agreement = agreement.min() if len(agreement) else _AGREED

    def gap_after(self, anchor: Anchor, left: int) -> int:
        """Return how many frames the next anchor should lie beyond this one, of the `left` in the pass."""
        gap = self._spacing.wide if self._agreement > _AGREED else self._spacing.usual
        if _objects_meet(anchor) or self._agreement < _BROKEN:
            gap = self._spacing.close
        return left if self._spacing.adapts and left <= _STRETCH * gap else gap

    def within_shot(self, path: Path) -> Path:
        """Shorten an interval so that it ends before a cut, or else is only the step across the cut."""
        for count, (previous, frame) in enumerate(pairwise(path.frames), 1):
            if previous == self._searched:
                self._searched = frame
                if self._shots.is_cut(previous, frame, path.reliability[count - 1]):
                    self._cut = frame
                self._elsewhere += [frame] if self._shots.is_elsewhere else []
            if self._spacing.adapts and self.begins_shot(frame):
                return path.up_to(previous if count > 1 else frame)
        return path

    def is_elsewhere(self, frame: int) -> bool:
        """Return whether one of the latest frames shows another scene than the one that the pass began in."""
        return frame in self._elsewhere

    def begins_shot(self, frame: int) -> bool:
        """Return whether the pass has just crossed a cut on coming to a frame."""
        return frame == self._cut


def _objects_meet(anchor: Anchor) -> bool:
    masks = anchor.estimate.masks
    if len(masks) < 2:
        return False
    grown = [cv2.dilate(mask, np.ones((5, 5), np.uint8)) for mask in masks.view(np.uint8)]
    return bool((np.sum(grown, 0, np.uint8) > 1).any())
