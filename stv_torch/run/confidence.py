"""Which frames and objects are most worth correcting, going by a run's confidence."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from torch import Tensor
from typing_extensions import Self

from stv_torch.run.picking import least_confident

LOST = 0.5  # Below this confidence, an object is probably lost.


class Correction(int):
    """A frame's number, which also says which object to correct there."""

    object_id: int

    def __new__(cls, frame: int, object_id: int = 0) -> Self:
        correction = super().__new__(cls, frame)
        correction.object_id = object_id
        return correction


def frames_to_correct(
    scores: Tensor, given: Mapping[int, Sequence[bool]], count: int, ids: Collection[int]
) -> list[Correction]:
    """Return up to `count` of the least confident frames, spaced apart, the worst first.

    Args:
        scores: (T, N) the confidence of each object.
        given: for each keyframe, which of the N objects it has a mark of. None of those is offered there.
        count: of frames.
        ids: of the N objects.
    """
    if not ids:
        return []
    picks = least_confident(scores.cpu().numpy(), given, count)
    return [Correction(frame, list(ids)[column]) for frame, column in picks]


def lost_spans(scores: Tensor) -> list[list[range]]:
    """For each object, the runs of frames on which its (T, N) confidence says that it is probably lost."""
    is_lost = np.pad(scores.cpu().numpy().T < LOST, ((0, 0), (1, 1)))
    return [
        [range(*span) for span in np.flatnonzero(np.diff(row)).reshape(-1, 2).tolist()] for row in is_lost
    ]
