"""The J that each of the paper's masks probably has, from a few signs of trouble that cost next to nothing.

The model's own doubt says how much of a mask is at stake, and what is at stake goes wrong over time. The last
mask and the object's size are checks that know nothing of the model.
"""

from typing import NamedTuple

import numpy as np

from stv_torch.core.keyframes import Keyframe
from stv_torch.core.opencv import cv2
from stv_torch.core.patches import Estimate
from stv_torch.core.scores import UNSEEN, own_confidence

_SETTLING_FRAMES = 20  # After a keyframe, over which doubt turns into error.
_CONTACT_RATE = 0.15  # Ids that were mixed up in a contact stay so after it.
_SMOOTH_CHANGE = 0.1  # Of the log of an area, in one frame.
_MOST_CHANGE = 2.0  # Of the log of an area.


class Signs(NamedTuple):
    """Each is (N,), and 0 where all is well. As weights they give J = exp(-sum of weight x sign)."""

    doubt: np.ndarray | float  # 1 - the expected J, were the probabilities right
    settled_doubt: np.ndarray | float  # the same, as far as it has had time to become error
    dissent: np.ndarray | float  # 1 - J against another opinion, such as the last mask moved by the flow
    contact: np.ndarray | float  # the share of the outline that has lately touched other objects
    change: np.ndarray | float  # the log of the area against the usual one, either way
    jolt: np.ndarray | float  # the same against the last frame's, beyond what is smooth

    def expected_j(self, weights: "Signs") -> np.ndarray:
        """(N,) in [0, 1]."""
        return np.exp(-np.sum([weight * sign for weight, sign in zip(weights, self, strict=True)], 0))


class Assessor:
    """Rates the estimates of one pass."""

    def __init__(self, weights: Signs, objects: int) -> None:
        self._weights = weights
        self._age, self.contact, self._area = np.zeros((3, objects))
        # For each object, whether its last keyframe showed it, or it has been seen since.
        self._is_due = np.zeros(objects, bool)

    def restart(self, keyframe: Keyframe | None, seed: Estimate) -> None:
        """At the `seed` of a keyframe; or with none, wherever a pass begins."""
        self._area = seed.areas()
        present = self._area > 0
        given = present if keyframe is None else keyframe.is_marked[1:].cpu().numpy()
        self._age[given] = self.contact[given] = 0
        self._is_due[given] = present[given]

    def rate(self, estimate: Estimate, dissent: np.ndarray, visible: np.ndarray) -> np.ndarray:
        """(N,) expected J of the next frame's estimate, which shows that share of the usual areas."""
        levels = estimate.levels
        area = estimate.areas()
        masks = levels > 127
        self._age += 1
        if len(masks) > 1:
            rims = np.stack(
                [cv2.dilate(mask.view(np.uint8), np.ones((3, 3), np.uint8)) > mask for mask in masks]
            )
            touching = np.array([np.count_nonzero(rim) for rim in (*(rims & masks.any(0)), *rims)]).reshape(
                2, -1
            )
            self.contact += _CONTACT_RATE * (touching[0] / (touching[1] + 1) - self.contact)
        doubt = 1 - own_confidence(levels)
        is_seen = masks.any((1, 2))
        settled = doubt * (1 - np.exp(-self._age / _SETTLING_FRAMES))
        change = np.abs(np.log(visible.clip(np.exp(-_MOST_CHANGE), np.exp(_MOST_CHANGE))))
        jolt = (np.abs(np.log((area + 1) / (self._area + 1))) * (self._area > 0) - _SMOOTH_CHANGE).clip(
            0, _MOST_CHANGE
        )
        self._area = area
        self._is_due |= is_seen
        rated = Signs(doubt, settled, dissent, self.contact.copy(), change, jolt).expected_j(self._weights)
        return np.where(is_seen, rated, np.where(self._is_due, UNSEEN, 1.0))
