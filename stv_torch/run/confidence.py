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
from stv_torch.propagation.confidence import UNSEEN, Assessor, Signs, agreement, own_confidence

LOST = 0.5  # Below this confidence, an object is probably lost.
PLAIN_SIGNS = Signs(doubt=0.5, settled_doubt=0.3, dissent=0.3, contact=0.3, change=0.5, jolt=0.3)
_AREA_RATE = 0.05  # How fast an object's usual area follows.
_REACH = 0.25  # Of the video: over this many frames, what a mask teaches fades to 1 / e.
_MOST_CANDIDATES = 400


class Rater:
    """Rates one pass of a model that does not rate itself. Its witness is the last frame's mask."""

    def __init__(self, footage: Footage, objects: int) -> None:
        self._footage, self._assessor, self._usual = (
            footage,
            Assessor(PLAIN_SIGNS, objects),
            np.zeros(objects),
        )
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
                    self._shots, self._usual = Shots(self._footage, leg[0]), seed.areas()
            assert self._shots is not None
            self._shots.is_cut(index - leg.step, index, reliability=1)
            areas, dissent = estimate.areas(), 1 - agreement(estimate.levels > 127, last > 127)
            scores = self._assessor.rate(estimate, dissent, areas / np.maximum(self._usual, 1))
            self._usual, last = self._usual + _AREA_RATE * (areas - self._usual), estimate.levels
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
    expected, evenness = own[0] + weight * (own[1] - own[0]), 4 * weight * (1 - weight)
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
    """Up to `count` frames where a mask would help most, best first, from the (T, N) confidence of `ids`.

    `given` says which of them each keyframe speaks of. A mask mends the doubt of the frames around it, as
    far as it is nearer to them than the object's given ones. It cannot mend more of an object than is wrong
    on its own frame.
    """
    doubt, frames = 1 - scores.cpu().numpy(), np.arange(len(scores))
    candidates, chosen = frames[:: len(frames) // _MOST_CANDIDATES + 1], list[Correction]()
    old = np.full(doubt.shape, len(frames))
    for frame, speaks_of in given.items():
        old = np.where(speaks_of, np.minimum(old, np.abs(frames - frame)[:, None]), old)

    def mended(frame: int) -> np.ndarray:
        new = np.abs(frames - frame)[:, None]
        return np.exp(-new / (_REACH * len(frames))) * old / (old + new)

    while len(chosen) < count and len(candidates := np.setdiff1d(candidates, [*given, *chosen])):
        gains = np.stack([(mended(frame) * np.minimum(doubt, doubt[frame])).sum(0) for frame in candidates])
        best = int(gains.sum(1).argmax())
        chosen.append(pick := Correction(int(candidates[best]), list(ids)[gains[best].argmax()]))
        doubt, old = doubt * (1 - mended(pick)), np.minimum(old, np.abs(frames - pick)[:, None])
    return chosen


def lost_spans(scores: Tensor) -> list[list[range]]:
    """For each object, the runs of frames on which its (T, N) confidence says that it is probably lost."""
    is_lost = np.pad(scores.cpu().numpy().T < LOST, ((0, 0), (1, 1)))
    return [
        [range(*span) for span in np.flatnonzero(np.diff(row)).reshape(-1, 2).tolist()] for row in is_lost
    ]
