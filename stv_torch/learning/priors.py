"""What the previous frames say about the next one, before it is classified."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.core.grids import dilate, enlarge
from stv_torch.core.patches import Estimate, Patch
from stv_torch.learning.features import Box, box_around, on_level
from stv_torch.learning.motion_model import MotionModels
from stv_torch.learning.search_region import HIDDEN, SearchRegions
from stv_torch.learning.view import View, flow_at

# Distances are in points of a grid of 480p's, whatever the view's own.
_GRID_POINTS = 240 * 427
_FREE_DISTANCE = 6
_SEARCH_DISTANCE = 32
_MOST_DISTANCE_COST = 8.0
# Forward and backward flow may differ by this many squared working pixels, and this share of its square.
_FLOW_NOISE, _FLOW_ERROR = 2, 0.05
_HIDDEN_COST = 2.0
_UNKNOWN_COST = 100.0
_WARP_IDENTITY = 0.7  # Between objects, the warped mask counts this much more.


@dataclass(frozen=True, kw_only=True)
class Priors:
    """The weight of each prior, in logits."""

    warp: float = 1.5  # for the last mask, moved along reliable flow
    distance: float = 0.15  # for each grid point away from that mask
    motion: float = 1.0  # for each object's motion model, between objects only


class FramePrior(NamedTuple):
    """Of one frame. All but `objects` are on `patch`, outside which nothing is looked for."""

    objects: Tensor  # (N, h, w) on level 1 of the whole view
    box: Box
    patch: Patch
    logits: Tensor  # (C, h, w)
    identity: Tensor  # (N, h, w) logits that count only between objects
    hidden_cost: Tensor  # (N, 1, 1) logits that count only against the background
    carried: Tensor  # (h, w) bool: reliable flow brought an object here

    def decide(self, logits: Tensor) -> Tensor:
        """The classifier's (C, h, w) logits with the priors: first object or not, then which object."""
        logits = logits + self.logits
        contest = logits[1:] + self.identity
        logits[1:] = (logits[1:] - self.hidden_cost).amax(0) + contest - contest.amax(0)
        return logits


class PriorModel:
    """Follows the estimates of one pass, and says what to expect next."""

    def __init__(self, priors: Priors, footage: Footage, objects: int, pixels: int) -> None:
        self._priors, self._footage, self._unit = priors, footage, (4 * _GRID_POINTS / pixels) ** 0.5
        self.regions = SearchRegions(objects, footage.device)
        self._motion = MotionModels(objects, footage.device) if objects > 1 and priors.motion else None

    def observe(self, estimate: Estimate, *, anew: bool = False) -> None:
        """Take in the newest estimate; `anew` if it begins a leg."""
        self.regions.observe(estimate.areas())
        if self._motion is not None:
            self._motion.observe(estimate, self.regions.visible, anew=anew)

    def expect(self, last: Estimate, view: View, previous: int, index: int) -> FramePrior:
        """Of frame `index`, from the `last` estimate, which is of frame `previous`."""
        footage, priors, regions = self._footage, self._priors, self.regions
        points = view.level(1).points(footage.device)
        back = flow_at(footage, index, previous, points)
        origins = points + back.permute(1, 2, 0)
        mismatch = (back + flow_at(footage, previous, index, origins)).square_().sum(0)
        tolerance = _FLOW_NOISE * footage.grid.step_x**2 + _FLOW_ERROR * back.square().sum(0)
        reliability = (-(mismatch / tolerance).clamp_max(30)).exp()
        objects = last.objects_at(origins)
        distances = regions.distances(dilate(objects > 0.5, 1)[:, ::2, ::2], view.level(2), origins[::2, ::2])
        distances = distances * (4 * self._unit)
        box = box_around(distances.amin(0) < _SEARCH_DISTANCE)
        patch, (rows, columns), coarse = view.level(0).part(*box), on_level(box, 1), on_level(box, 2)

        fine = enlarge(torch.cat([origins.permute(2, 0, 1), reliability[None]])[:, rows, columns], patch.size)
        warped = Estimate.of_objects(last.objects_at(fine[:2].permute(1, 2, 0)), patch).probabilities
        costs = ((distances[:, coarse[0], coarse[1]] - _FREE_DISTANCE) * priors.distance).clamp(
            -1, _MOST_DISTANCE_COST
        )
        prior = priors.warp * fine[2] * warped
        prior[1:] -= enlarge(costs, patch.size).clamp_min_(0) + _UNKNOWN_COST * ~regions.known[:, None, None]
        identity = _WARP_IDENTITY * priors.warp * fine[2] * warped[1:]
        if self._motion is not None:
            self._motion.advance(objects, -back, regions.visible)
            costs = self._motion.costs(
                points[rows, columns], -back[:, rows, columns], reliability[rows, columns]
            )
            identity -= priors.motion * enlarge(costs, patch.size)
        hidden_cost = _HIDDEN_COST * (1 - regions.visible / HIDDEN).clamp_min(0)[:, None, None]
        return FramePrior(
            objects, box, patch, prior, identity, hidden_cost, (warped[0] < 0.5) & (fine[2] > 0.5)
        )
