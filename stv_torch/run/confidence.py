"""The confidence of a run's masks, and which frames and objects are most worth correcting."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from stv_torch.clip.footage import Footage
from stv_torch.clip.shots import Shots
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.patches import Estimate
from stv_torch.core.scores import UNSEEN, agreement, own_confidence
from stv_torch.paper.confidence import Assessor, Signs
from stv_torch.run.picking import least_confident

LOST = 0.5  # Below this confidence, an object is probably lost.
PLAIN_SIGNS = Signs(doubt=0.5, settled_doubt=0.3, dissent=0.3, contact=0.3, change=0.5, jolt=0.3)
_AREA_RATE = 0.05  # How fast an object's usual area follows.


class Rater:
    """Rates one pass of a model that does not rate itself. Its witness is the last frame's mask."""

    def __init__(self, footage: Footage, objects: int) -> None:
        self._footage = footage
        self._assessor = Assessor(PLAIN_SIGNS, objects)
        self._usual = np.zeros(objects)
        self._shots: Shots | None = None

    def rated(
        self, estimates: Iterable[Estimate], seed: Estimate, leg: range, keyframe: Keyframe | None
    ) -> Iterator[Estimate]:
        """The `estimates` of the frames after the seed's, each with a confidence."""
        last = None
        for index, estimate in zip(leg[1:], estimates, strict=True):
            if estimate.confidence is not None:
                yield estimate
                continue
            if last is None:
                last = seed.on(estimate.patch).levels
                if keyframe is not None or self._shots is None:
                    self._assessor.restart(keyframe, seed)
                    self._shots = Shots(self._footage, leg[0])
                    self._usual = seed.areas()
            assert self._shots is not None
            self._shots.is_cut(index - leg.step, index, reliability=1)
            areas = estimate.areas()
            dissent = 1 - agreement(estimate.masks, last > 127)
            scores = self._assessor.rate(estimate, dissent, areas / np.maximum(self._usual, 1))
            self._usual = self._usual + _AREA_RATE * (areas - self._usual)
            last = estimate.levels
            yield estimate.rated(scores.clip(0, UNSEEN) if self._shots.is_elsewhere else scores)


def blended_confidence(
    forward: Estimate, backward: Estimate, ahead: Tensor, back: Tensor, share: Tensor
) -> np.ndarray:
    """(N,) of a blend of two sweeps' (N, h, w) objects, with that (N,) share of the backward one.

    The sweeps err apart, so the more evenly they count, the more their agreement is the measure.
    """
    agreed, weight = torch.stack([agreement(ahead > 0.5, back > 0.5), share]).cpu().numpy()
    own = [
        own_confidence(part.levels) if part.confidence is None else part.confidence
        for part in (forward, backward)
    ]
    expected = own[0] + weight * (own[1] - own[0])
    evenness = 4 * weight * (1 - weight)
    return expected + evenness / 2 * (agreed - expected)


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
        given: for each keyframe, which of the N objects it speaks of. None of those is offered there.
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
