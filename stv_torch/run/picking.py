"""The frames whose correction helps most, by a forecast of what the sweeps would make of each.

That is seldom the worst frame. A mask is carried onward in full but backward only in part, so it does most
early in a long doubtful stretch. It is carried badly through a jump of the confidence, such as an object
that is covered or leaves, so it does most where the object is plain to see.
"""

from collections.abc import Mapping, Sequence

import numpy as np

_REACH = 0.5  # Of the video: over this many calm frames, what a mask mends fades to 1 / e.
_JUMP_COST = 1.0  # A jump of the confidence by 1 fades it as much.
_JITTER = 0.03  # Smaller changes from frame to frame are no jumps.
_SETTLING = 0.25  # Doubt with less wear than this since a keyframe is the object's own, and stays.
_MOST_FRAMES = 300  # A longer video is judged on evenly spread ones.


class Forecast:
    """What further masks would mend. Arrays are (K, N): K of the video's frames, and the objects.

    Args:
        scores: (T, N) the confidence.
        given: for each keyframe, which objects it speaks of.
    """

    def __init__(self, scores: np.ndarray, given: Mapping[int, Sequence[bool]]) -> None:
        length = len(scores)
        frames = np.arange(length)[:, None]
        is_marked = np.zeros(scores.shape, bool)
        for frame, speaks_of in given.items():
            is_marked[frame] = speaks_of
        jumps = (np.abs(np.diff(scores, axis=0, prepend=scores[:1])) - _JITTER).clip(0)
        jumps[is_marked | np.roll(is_marked, 1, 0)] = 0  # A keyframe's own score is 1 whatever it shows.
        # A mask's help fades by exp(-the wear between two frames).
        wear = np.cumsum(_JUMP_COST * jumps + 1 / (_REACH * length), 0)
        before, after = _at_nearest_marks(frames, is_marked)
        wear_before, wear_after = _at_nearest_marks(wear, is_marked)
        wear_from_marks = np.minimum(wear - wear_before, wear_after - wear)
        doubt = (1 - scores) * -np.expm1(-wear_from_marks / _SETTLING)

        kept = slice(None, None, length // _MOST_FRAMES + 1)
        self.frames = frames[kept]  # (K, 1)
        self.is_marked = is_marked[kept]
        self._doubt = doubt[kept]
        self._wear = wear[kept]
        self._marks = before[kept], after[kept]

    def gains(self, rows: Sequence[int]) -> np.ndarray:
        """(N,) the doubt that masks on those of the K frames would mend, summed over the video."""
        own = np.arange(len(self.frames))
        ordered = np.sort(rows)
        earlier = ordered[(np.searchsorted(ordered, own, "right") - 1).clip(0)]
        later = ordered[np.searchsorted(ordered, own).clip(max=len(ordered) - 1)]
        before, after = self._marks
        # Each sweep starts from the nearest keyframe on its side. From an old one it brings nothing new.
        is_ahead_new = (before < self.frames[earlier]) & (earlier <= own)[:, None]
        is_back_new = (self.frames[later] < after) & (own <= later)[:, None]
        since = self.frames - np.where(is_ahead_new, self.frames[earlier], before)
        until = np.where(is_back_new, self.frames[later], after) - self.frames
        ahead = 1 / (since + 1e-3)  # The sweeps are blended by these weights.
        back = 1 / (until + 1e-3)
        mended = ahead * is_ahead_new * self._mended_by(earlier) + back * is_back_new * self._mended_by(later)
        return (mended / (ahead + back + 1e-12)).sum(0)

    def _mended_by(self, rows: np.ndarray) -> np.ndarray:
        """(K, N) by a sweep from each of the (K,) rows. It mends no more than is wrong where it starts."""
        doubt = np.minimum(self._doubt, self._doubt[rows])
        return doubt * np.exp(-np.abs(self._wear - self._wear[rows]))


def _at_nearest_marks(values: np.ndarray, is_marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(T, N) rising `values` at each object's last keyframe and at its next; infinite where there is none."""
    before = np.maximum.accumulate(np.where(is_marked, values, -np.inf))
    after = np.minimum.accumulate(np.where(is_marked, values, np.inf)[::-1])[::-1]
    return before, after


def best_corrections(forecast: Forecast, count: int) -> list[tuple[int, int]]:
    """Up to `count` frames, best first, each with the column of the object that gains most there.

    They are picked one by one, and then each is picked again given the others.
    """
    open_rows = np.flatnonzero(~forecast.is_marked.all(1)).tolist()

    def best_beside(others: list[int]) -> int:
        free = [row for row in open_rows if row not in others]
        return max(free, key=lambda row: _worth(forecast.gains([*others, row])))

    rows: list[int] = []
    for _ in range(min(count, len(open_rows))):
        rows.append(best_beside(rows))
    for _ in range(len(rows) if len(rows) > 1 else 0):
        rows = [*rows[1:], best_beside(rows[1:])]

    picks = []
    for row in sorted(rows, key=lambda row: -_worth(forecast.gains([row]))):
        gains = np.where(forecast.is_marked[row], -1, forecast.gains([row]))
        picks.append((int(forecast.frames[row, 0]), int(gains.argmax())))
    return picks


def _worth(gains: np.ndarray) -> float:
    """Of the objects' (N,) gains. By their norm, one that is broken outweighs many that are a little off."""
    return float(np.linalg.norm(gains))
