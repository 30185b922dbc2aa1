"""What the previous frames say about the next one, before it is classified."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from stv_torch.clip.footage import Footage
from stv_torch.core.grids import enlarge, from_host
from stv_torch.core.patches import Estimate, Patch
from stv_torch.learning.features.coarse_motion import CoarseMotion
from stv_torch.learning.features.flows import Warp
from stv_torch.learning.features.pyramid import aligned_box, on_level
from stv_torch.learning.features.view import USUAL_PIXELS, View
from stv_torch.learning.priors.extrapolation import Extrapolation
from stv_torch.learning.priors.frame_prior import FramePrior
from stv_torch.learning.priors.motion_model import MotionModels
from stv_torch.learning.priors.search_region import EXPECTED_SHARE, HIDDEN, SearchRegions
from stv_torch.learning.priors.splits import SplitDetector
from stv_torch.memory.readout import FOUND

# Distances are in points of level 0 of a view of the usual size, whatever the view's own.
_FREE_DISTANCE = 6
_SEARCH_DISTANCE = 32
_LEAST_FLOWING = 20  # Working pixels. The flow may miss a narrower object, which may then move by its width.
# In logits:
_MOST_DISTANCE_COST = 8.0
_HIDDEN_COST = 2.0
_OUTPUT_THRESHOLD = 0.45  # It cuts halos.
_RULED_OUT = 100.0


@dataclass(frozen=True, kw_only=True)
class Priors:
    """The weight of each prior in logits, and the parts that say where an object is expected."""

    warp: float = 1.5  # for the last mask, moved along reliable flow
    calm: float = 0.2  # for the background wherever the flow is reliable, which is where halos creep
    distance: float = 0.15  # for each point away from that mask
    # Between objects only:
    identity_warp: float = 2.0  # more for the moved mask
    place: float = 3.0  # for each spread beyond an object's extent
    motion: float = 2.0  # for the log of the flow's slip against an object's velocity
    splits: type[SplitDetector] | None = SplitDetector
    extrapolation: type[Extrapolation] | None = Extrapolation


class PriorModel:
    """Follows the estimates of one pass, and says what to expect next. Its views have about `pixels`."""

    def __init__(self, priors: Priors, footage: Footage, objects: int, pixels: int) -> None:
        self.regions = SearchRegions(objects)
        self._priors = priors
        self._footage = footage
        self._cell = 4 * math.sqrt(USUAL_PIXELS / pixels)  # Of level 2, as a distance.
        self._was_given = True
        self._splits: SplitDetector | None = None
        self._extrapolation = priors.extrapolation(objects) if priors.extrapolation else None
        self._motion = MotionModels(objects, footage.grid.step_x) if objects > 1 else None

    def observe(self, estimate: Estimate, *, is_given: bool = False) -> None:
        """Take in the newest estimate."""
        regions = self.regions
        regions.observe(estimate.areas(), is_given=is_given)
        self._was_given = is_given
        if is_given and self._priors.splits:
            self._splits = self._priors.splits(len(regions.visible))
        if self._extrapolation:
            self._extrapolation.observe(estimate, regions.visible, regions.usual_area)

    def surroundings(self, last: Estimate, found: np.ndarray | None = None) -> Patch:
        """The part of the next frame to look at. `found` is the (4,) box of lost objects that have shown."""
        margin = max(self.regions.leap, self._extrapolation.longest_step if self._extrapolation else 0)
        edges = np.array(last.patch.edges) + margin * np.array([-1, -1, 1, 1])
        if found is not None:
            edges = np.concatenate([np.minimum(edges, found)[:2], np.maximum(edges, found)[2:]])
        left, top, right, bottom = edges.tolist()
        return Patch.covering((bottom - top, right - left), (1, 1), left, top)

    def anywhere(self, view: View) -> FramePrior:
        """The prior after a cut: nothing is carried over, and an object must be plain to be found."""
        self.regions.lose(view.level(2))
        patch = view.level(0)
        costs = _RULED_OUT * ~self.regions.known + _OUTPUT_THRESHOLD + _HIDDEN_COST
        logits = from_host(-costs[:, None, None], self._footage.device)
        box = slice(0, patch.size[0]), slice(0, patch.size[1])
        return FramePrior(box, patch, logits, torch.zeros_like(logits))

    def expect(
        self, last: Estimate, view: View, warp: Warp, coarse: CoarseMotion, back: np.ndarray
    ) -> FramePrior:
        """The prior of the frame after the `last` estimate's. `back` is the coarse flow to that one."""
        priors = self._priors
        regions = self.regions
        device = self._footage.device
        distances = self._distances(coarse, back * self._footage.grid.step_x)
        box = aligned_box(distances.min(0) < _SEARCH_DISTANCE)
        patch = view.level(0).part(*box)
        rows, columns = on_level(box, 1)
        cells = on_level(box, 2)

        # All maps of one level are enlarged together.
        costs = (distances[:, cells[0], cells[1]] - _FREE_DISTANCE) * priors.distance
        costs = costs.clip(0, _MOST_DISTANCE_COST) + _RULED_OUT * ~regions.known[:, None, None]
        maps = [warp.origins[0, :, rows, columns], warp.reliability[None, rows, columns]]
        if self._motion:
            self._motion.advance(coarse, back, regions.visible, anew=self._was_given)
            costs = np.concatenate([costs, priors.place * self._motion.place_costs(coarse.grid.part(*cells))])
            maps.append(self._motion.motion_costs(warp.back[:, rows, columns]))
        origins, reliability, slips = enlarge(torch.cat(maps), patch.size).tensor_split([2, 3])
        nearness, place = enlarge(from_host(-costs, device), patch.size).tensor_split([len(distances)])

        carried = last.objects_at(origins[None], self._footage.size).mul_(reliability)
        any_object = carried.sum(0) if len(carried) > 1 else carried[0]
        logits = nearness.add_((carried + any_object).sub_(reliability), alpha=priors.warp)
        logits.sub_(reliability, alpha=priors.calm)
        caution = _OUTPUT_THRESHOLD + _HIDDEN_COST * (1 - regions.visible / HIDDEN).clip(0, None)
        prior = FramePrior(box, patch, logits, from_host(-caution[:, None, None], device))
        if not self._motion:
            return prior
        identity = (carried * priors.identity_warp).addcmul_(slips, reliability, value=-priors.motion)
        return prior._replace(identity=identity, place=place, carried=carried)

    def _distances(self, coarse: CoarseMotion, back: np.ndarray) -> np.ndarray:
        """(N, h, w) how far each cell is from where each object may be. `back` is in pixels of the frame."""
        regions = self.regions
        expected = coarse.objects > EXPECTED_SHARE
        leaving = self._splits.leaving_parts(coarse, back) if self._splits else np.zeros_like(expected)
        if self._extrapolation:
            expected |= self._extrapolation.expected(coarse)
        if coarse.matched is not None:
            expected |= (coarse.matched > FOUND) & regions.hidden[:, None, None]
        distances = regions.distances(expected & ~leaving, coarse.grid, back)
        widths = np.sqrt(regions.usual_area)
        slack = widths * (widths < _LEAST_FLOWING * self._footage.grid.step_x) / coarse.grid.step_x
        distances = self._cell * (distances - slack[:, None, None])
        return np.where(leaving, _RULED_OUT, distances)
