"""What the previous frames say about the next one, before it is classified."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.core.grids import enlarge, from_host
from stv_torch.core.patches import Estimate, Patch
from stv_torch.learning.blobs import Leaps, Strays
from stv_torch.learning.features import Box, box_around, on_level
from stv_torch.learning.motion_model import MotionModels
from stv_torch.learning.search_region import HIDDEN, SearchRegions
from stv_torch.learning.survey import Survey
from stv_torch.learning.view import View
from stv_torch.learning.warp import Warp

# Distances are in points of a grid of 480p's, whatever the view's own.
_GRID_POINTS = 240 * 427
_FREE_DISTANCE = 6
_SEARCH_DISTANCE = 32
_MOST_DISTANCE_COST = 8.0
_LEAST_FLOWING = (
    20  # Working pixels. The flow may miss a narrower object, so that may move freely by its width.
)
_HIDDEN_COST = 2.0
_UNKNOWN_COST = 100.0
_OUTPUT_THRESHOLD = 0.45  # In logits. It cuts halos.


@dataclass(frozen=True, kw_only=True)
class Priors:
    """The weight of each prior, in logits."""

    warp: float = 1.5  # for the last mask, moved along reliable flow
    calm: float = 0.2  # for the background wherever the flow is reliable, which is where halos creep
    distance: float = 0.15  # for each grid point away from that mask
    # Between objects only:
    identity_warp: float = 2.0  # more for the moved mask
    place: float = 3.0  # for each spread beyond an object's extent
    motion: float = 2.0  # for the log of the flow's slip against an object's velocity


class FramePrior(NamedTuple):
    """Of one frame, on `patch`, outside which nothing is looked for."""

    box: Box
    patch: Patch
    logits: Tensor  # (N, h, w) against the background's 0
    identity: Tensor | None  # (N, h, w) logits that count only between objects
    place: Tensor | None  # (N, h, w) the same, as far as the objects look alike
    caution: Tensor  # (N, 1, 1) logits that count only against the background
    carried: Tensor  # (N, h, w) in [0, 1]: how surely the flow brought each object here

    def decide(self, logits: Tensor, likeness: float) -> Tensor:
        """The classifier's (C, h, w) logits with the priors: first object or not, then which object."""
        objects = logits[1:].add_(self.logits)
        if self.identity is None or self.place is None:
            objects.sub_(self.caution)
        else:
            contest = self.identity.add(self.place, alpha=likeness).add_(objects)
            torch.add(contest, (objects - self.caution).amax(0).sub_(contest.amax(0)), out=objects)
        return logits


class PriorModel:
    """Follows the estimates of one pass, and says what to expect next."""

    def __init__(self, priors: Priors, footage: Footage, objects: int, pixels: int) -> None:
        self._priors, self._footage = priors, footage
        self._cell = 4 * (4 * _GRID_POINTS / pixels) ** 0.5  # A survey's, in those points.
        self.regions, self._anew = SearchRegions(objects), True
        self._strays, self._leaps = Strays(objects), Leaps(objects)
        self._motion = MotionModels(objects, footage.grid.step_x) if objects > 1 else None

    def observe(self, estimate: Estimate, *, anew: bool = False) -> None:
        """Take in the newest estimate; `anew` if it was given."""
        self.regions.observe(estimate.areas())
        self._anew = anew
        if anew:
            self._strays = Strays(len(self.regions.visible))
        self._leaps.observe(estimate, self.regions.visible, self.regions.usual_area)

    def surroundings(self, last: Estimate) -> Patch:
        """The part of the next frame that must be looked at."""
        (left, top, right, bottom), margin = last.patch.edges, max(self.regions.leap, self._leaps.longest)
        return Patch.covering(
            (bottom - top + 2 * margin, right - left + 2 * margin), (1, 1), left - margin, top - margin
        )

    def anywhere(self, view: View) -> FramePrior:
        """Of a frame after a cut: nothing is carried over, and an object must be plain to be found."""
        patch, device = view.level(0), self._footage.device
        self.regions.lose(view.level(2))
        costs = (_UNKNOWN_COST * ~self.regions.known)[:, None, None]
        caution = from_host(costs + _OUTPUT_THRESHOLD + _HIDDEN_COST, device)
        nothing = caution.new_zeros(()).expand(len(costs), *patch.size)
        box = slice(0, patch.size[0]), slice(0, patch.size[1])
        return FramePrior(box, patch, -caution, None, None, 0 * caution, nothing)

    def expect(self, last: Estimate, view: View, warp: Warp, survey: Survey, back: np.ndarray) -> FramePrior:
        """Of the frame after the `last` estimate's. `back` is the survey's flow to that one."""
        footage, priors, regions = self._footage, self._priors, self.regions
        strays = self._strays.find(survey, back * footage.grid.step_x)
        expected = self._leaps.expected(survey) & ~strays
        distances = self._cell * regions.distances(expected, survey.grid, back * footage.grid.step_x)
        widths = np.sqrt(regions.usual_area)
        slack = widths * (widths < _LEAST_FLOWING * footage.grid.step_x) * self._cell / survey.grid.step_x
        distances -= slack[:, None, None]
        distances[strays] = _FREE_DISTANCE + _MOST_DISTANCE_COST / max(priors.distance, 1e-3)
        box = box_around(distances.min(0) < _SEARCH_DISTANCE)
        patch, (rows, columns), coarse = view.level(0).part(*box), on_level(box, 1), on_level(box, 2)

        costs = ((distances[:, coarse[0], coarse[1]] - _FREE_DISTANCE) * priors.distance).clip(
            0, _MOST_DISTANCE_COST
        )
        costs += _UNKNOWN_COST * ~regions.known[:, None, None]
        maps = [warp.origins[0, :, rows, columns], warp.reliability[None, rows, columns]]
        if self._motion is not None:
            self._motion.advance(survey, back, regions.visible, anew=self._anew)
            places = priors.place * self._motion.place_costs(survey.grid.part(*coarse))
            costs = np.concatenate([costs, places])
            maps.append(self._motion.motion_costs(warp.back[:, rows, columns]))
        origins, reliability, slips = enlarge(torch.cat(maps), patch.size).tensor_split([2, 3])
        away, elsewhere = enlarge(from_host(-costs, footage.device), patch.size).tensor_split([len(expected)])

        warped = last.objects_in(origins[None], footage.size).mul_(reliability)
        carried = warped.sum(0) if len(warped) > 1 else warped[0]
        logits = away.add_((warped + carried).sub_(reliability), alpha=priors.warp)
        logits.sub_(reliability, alpha=priors.calm)
        identity = place = None
        if self._motion is not None:
            identity, place = warped * priors.identity_warp, elsewhere
            identity.addcmul_(slips, reliability, value=-priors.motion)
        caution = _OUTPUT_THRESHOLD + _HIDDEN_COST * (1 - regions.visible / HIDDEN).clip(0, None)
        return FramePrior(
            box, patch, logits, identity, place, from_host(caution[:, None, None], footage.device), warped
        )
