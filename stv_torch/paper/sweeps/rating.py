"""The confidence of the paper's masks, along one sweep and where two sweeps meet."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.clip.shots import Shots
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.patches import Estimate
from stv_torch.core.scores import UNSEEN, agreement, own_confidence
from stv_torch.paper.confidence import Assessor, Signs

_WEIGHTS = Signs(doubt=0.5, settled_doubt=0.3, dissent=0.3, contact=0.3, change=0.5, jolt=0.3)
_AREA_RATE = 0.05  # How fast an object's usual area follows.


class Rater:
    """Estimates the confidence of one pass's masks by comparing each with the one before."""

    def __init__(self, footage: Footage, objects: int) -> None:
        self._footage = footage
        self._assessor = Assessor(_WEIGHTS, objects)
        self._usual = np.zeros(objects)
        self._shots: Shots | None = None

    def rated(
        self, estimates: Iterable[Estimate], seed: Estimate, span: range, keyframe: Keyframe | None
    ) -> Iterator[Estimate]:
        """Yield the `estimates` of the frames after the seed's, each with a confidence."""
        last = None
        for index, estimate in zip(span[1:], estimates, strict=True):
            if last is None:
                last = seed.on(estimate.patch).levels
                if keyframe is not None or self._shots is None:
                    self._assessor.restart(keyframe, seed)
                    self._shots = Shots(self._footage, span[0])
                    self._usual = seed.areas()
            assert self._shots is not None
            self._shots.is_cut(index - span.step, index)
            areas = estimate.areas()
            dissent = 1 - agreement(estimate.masks, last > 127)
            scores = self._assessor.rate(estimate, dissent, areas / np.maximum(self._usual, 1))
            self._usual = self._usual + _AREA_RATE * (areas - self._usual)
            last = estimate.levels
            yield estimate.rated(scores.clip(0, UNSEEN) if self._shots.is_elsewhere else scores)


def blended_confidence(
    forward: Estimate, backward: Estimate, ahead: Tensor, back: Tensor, share: Tensor
) -> np.ndarray:
    """Return the (N,) confidence of a blend of two sweeps' objects, given the backward one's share.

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
