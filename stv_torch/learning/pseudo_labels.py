"""What the classifier saw of a frame, and which of its own labels it may learn from."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.ragged import take
from stv_torch.learning.features import Features
from stv_torch.learning.priors import FramePrior
from stv_torch.learning.view import View

# Of the background, relative to the output's. The output's threshold would erode the object if learned from.
_LEARNING_ODDS = 0.5
_SURE = 0.95
_GLIMPSE = 0.3  # Less than this share of an object is not learned from: it may be the occluder's edge.


class Observation(NamedTuple):
    """A frame, ready to be classified."""

    number: int
    view: View
    picture: Tensor
    features: Features
    prior: FramePrior


class PseudoLabels(NamedTuple):
    """A frame that has been classified."""

    observation: Observation
    probabilities: Tensor  # (C, h, w) on the prior's patch
    visible: Tensor  # (N,) each object's area, as a share of its usual one
    usual_area: Tensor  # (N,)

    def labels(self) -> tuple[Tensor, Tensor]:
        """The (h, w) labels of the whole view, and which of them are sure."""
        odds = torch.cat([self.probabilities[:1] * _LEARNING_ODDS, self.probabilities[1:]])
        best, found = odds.max(0)
        sure = (best > _SURE * odds.sum(0)) & take(F.pad(self.visible > _GLIMPSE, (1, 0), value=True), found)
        labels, prior = found.new_zeros(self.observation.features.colours.shape[1:]), self.observation.prior
        usable = torch.ones_like(labels, dtype=torch.bool)
        labels[prior.box], usable[prior.box] = found, sure & ~(prior.carried & (found == 0))
        return labels, usable
