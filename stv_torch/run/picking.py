"""Which frames to offer for correction: the least confident ones, spaced apart."""

from collections.abc import Mapping, Sequence

import numpy as np

_SPACING = 0.5  # The least gap between two picks, as a share of the gap between evenly spaced ones.


def least_confident(
    scores: np.ndarray, given: Mapping[int, Sequence[bool]], count: int
) -> list[tuple[int, int]]:
    """Pick up to `count` frames, the worst first, each with the column of its least confident object.

    A correction also mends the frames around it, so picks lie close together only if no other frame is left.
    Among equally confident frames, the one farthest from any keyframe or earlier pick comes first.

    Args:
        scores: (T, N) the confidence of each object on each frame.
        given: For each keyframe, which of the N objects the user has marked. Those are not offered there.
        count: How many frames to pick.
    """
    scores = scores.astype(float)
    frames = np.arange(len(scores))
    to_known = np.full(len(scores), np.inf)
    for frame, is_marked in given.items():
        scores[frame, np.asarray(is_marked, bool)] = np.inf
        to_known = np.minimum(to_known, abs(frames - frame))
    worst = scores.min(1)
    is_open = np.isfinite(worst)
    is_crowded = np.zeros(len(scores), bool)
    picks = []
    for _ in range(min(count, is_open.sum())):
        frame = int(np.lexsort((-to_known, worst, is_crowded, ~is_open))[0])
        picks.append((frame, int(scores[frame].argmin())))
        distances = abs(frames - frame)
        is_open[frame] = False
        is_crowded |= distances < _SPACING * len(scores) / count
        to_known = np.minimum(to_known, distances)
    return picks
