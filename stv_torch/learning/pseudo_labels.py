"""What the classifier saw of a frame, and which of its own labels it may learn from."""

from typing import NamedTuple

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.grids import from_host, size_of
from stv_torch.core.ragged import take
from stv_torch.learning.features import Features
from stv_torch.learning.priors import FramePrior
from stv_torch.learning.survey import Survey
from stv_torch.learning.view import View

# Of the background, relative to the output's. The output's threshold would erode the object if learned from.
_LEARNING_ODDS = 0.8
_SURE = 0.95
_GLIMPSE = 0.3  # Less than this share of an object is not learned from: it may be the occluder's edge.
_CARRIED = 0.5  # A label is not learned where the flow brought another object this surely.


class Observation(NamedTuple):
    """A frame, ready to be classified."""

    number: int
    view: View
    picture: Tensor
    features: Features
    survey: Survey
    prior: FramePrior


class PseudoLabels(NamedTuple):
    """A frame that has been classified."""

    observation: Observation
    probabilities: Tensor  # (C, h, w) on the prior's patch
    visible: np.ndarray  # (N,) each object's area, as a share of its usual one
    usual_area: np.ndarray  # (N,)

    def labels(self) -> tuple[Tensor, Tensor]:
        """The (h, w) labels of the whole view, and which of them are sure."""
        prior, device = self.observation.prior, self.probabilities.device
        odds = np.array([_LEARNING_ODDS, *np.ones_like(self.visible)])
        shares = self.probabilities * from_host(odds[:, None, None], device)
        best, found = shares.max(0)
        # Each class's bar, as a share of all: none can pass 2.
        bars = from_host(np.where([True, *(self.visible > _GLIMPSE)], _SURE, 2), device)
        is_sure = best > take(bars, found).mul_(shares.sum(0))
        own = F.pad(prior.carried, (0, 0, 0, 0, 1, 0)).gather(0, found[None])[0]
        is_sure &= prior.carried.sum(0).sub_(own) < _CARRIED
        (rows, columns), (height, width) = prior.box, size_of(self.observation.features.colours)
        rim = columns.start, width - columns.stop, rows.start, height - rows.stop
        return F.pad(found, rim), F.pad(is_sure, rim, value=True)
