"""What the classifier saw of a frame, and which of its own labels it may learn from."""

from typing import NamedTuple

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.grids import from_host, size_of
from stv_torch.core.ragged import take
from stv_torch.learning.features.coarse_motion import CoarseMotion
from stv_torch.learning.features.pyramid import Features
from stv_torch.learning.features.view import View
from stv_torch.learning.priors.frame_prior import FramePrior

# Of the background, relative to the output's. The output's threshold would erode the object if learned from.
_LEARNING_ODDS = 0.8
_SURE = 0.95
# For the background while an object is hidden. The priors are then against the object, and its first glimpses
# would teach the classifier never to find it again.
_SURE_OF_ABSENCE = 0.9995
_GLIMPSE = 0.3  # Less than this share of an object is not learned from: it may be the occluder's edge.


class Observation(NamedTuple):
    """A frame, ready to be classified."""

    number: int
    view: View
    picture: Tensor
    features: Features
    coarse: CoarseMotion
    prior: FramePrior


class PseudoLabels(NamedTuple):
    """A frame that has been classified."""

    observation: Observation
    probabilities: Tensor  # (C, h, w) on the prior's patch
    visible: np.ndarray  # (N,) each object's area, as a share of its usual one
    usual_area: np.ndarray  # (N,)

    def labels(self) -> tuple[Tensor, Tensor]:
        """The (h, w) labels of the whole view, and which of them may be learned.

        A label must be sure. The flow must not have brought another object there, and the memory must
        find the label plausible: else a part that has flipped would teach itself to stay so.
        """
        prior = self.observation.prior
        device = self.probabilities.device
        odds = np.array([_LEARNING_ODDS, *np.ones_like(self.visible)])
        shares = self.probabilities * from_host(odds[:, None, None], device)
        best, labels = shares.max(0)
        is_shown = self.visible > _GLIMPSE
        for_background = _SURE if is_shown[self.usual_area > 0].all() else _SURE_OF_ABSENCE
        bars = from_host(np.array([for_background, *np.where(is_shown, _SURE, np.inf)]), device)
        usable = best > take(bars, labels).mul_(shares.sum(0))
        if prior.carried is not None:
            own = F.pad(prior.carried, (0, 0, 0, 0, 1, 0)).gather(0, labels[None])[0]
            usable &= prior.carried.sum(0).sub_(own) < 0.5
        if prior.plausible is not None:
            usable &= prior.plausible.gather(0, labels[None])[0]
        rows, columns = prior.box
        height, width = size_of(self.observation.features.colours)
        rim = columns.start, width - columns.stop, rows.start, height - rows.stop
        return F.pad(labels, rim), F.pad(usable, rim, value=True)
