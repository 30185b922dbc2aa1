"""Another model's output, mended as far as it disagrees with itself or with the frames' edges."""

from collections.abc import Iterator

import torch

from stv_torch.core.devices import own_modes
from stv_torch.core.grids import dilate, enlarge, size_of
from stv_torch.core.packing import Packed
from stv_torch.core.patches import Estimate, Patch
from stv_torch.core.progress import tracked
from stv_torch.learning.features.flows import Flows, Warp
from stv_torch.learning.features.view import View
from stv_torch.learning.refitting import ClipClassifier
from stv_torch.paper.consensus import Consensus
from stv_torch.paper.edge_fit import edge_fit
from stv_torch.run.analyses.predictions import Predicted, Predictions, read_predictions
from stv_torch.run.frames import FrameResult, Run
from stv_torch.run.opening import OpenClip
from stv_torch.run.results import Stream

_HARMLESS_DOUBT = 0.01
_WORTHWHILE_DOUBT = 0.9  # Of the input's. Bad flow raises the doubt of input and output alike.
_TOLERATED_DOUBT = 1.5  # Times the input's, in return for better boundaries.
_GOOD_FIT = 1.6
_WORTHWHILE_FIT = 1.2  # Times the input's. A faint object lowers the fit of input and output alike.
_FITTED_FRAMES = 10
_SLIVER = 1  # Grid points to either side. A thinner change is no mended part, only another boundary.
_SUPPORT = 0.4  # The share of the consensus that such a change needs.
_NEIGHBOUR_WEIGHT = 0.7  # Of a neighbouring frame's estimate, where the flow to it is reliable.


def refine(clip: OpenClip, predictions: Predictions, progress: bool) -> Stream:
    """The refined frames, a window at a time."""
    footage = clip.footage
    windows = clip.windows
    with own_modes(footage.device):
        predicted = read_predictions(predictions, footage.video)
    run = Run(footage.video, predicted.objects, {}, footage.device, clip.summary, clip.record)

    def frames() -> Iterator[FrameResult]:
        with footage.reading(lag=len(windows.frames(0))):
            for window in range(len(windows)):
                with own_modes(footage.device):
                    refined = _Refiner(clip, window, predicted).run()
                for index in windows.core(window):
                    yield run.frame_result(index, refined[index], footage.frame(index))

    return Stream(run, tracked(frames(), len(footage), "refining", progress))


class _Refiner:
    """Decides what one window keeps of its predictions, and what it takes from relearned ones."""

    def __init__(self, clip: OpenClip, window: int, predicted: Predicted) -> None:
        self._clip = clip
        self._window = window
        self._predicted = predicted
        self._footage = clip.footage
        self._frames = clip.windows.frames(window)
        self._given = {index: Packed.of(self._read(index)) for index in self._frames}
        self._consensus = self._consensus_of(self._given)

    def run(self) -> dict[int, Packed]:
        """The given estimates, unless relearned ones clearly fit the edges or each other better."""
        doubt = self._consensus.doubt
        fit = self._fit(self._given)
        is_coarse = fit < _GOOD_FIT
        if doubt <= _HARMLESS_DOUBT and not is_coarse:
            return self._given
        relearned = self._relearned()
        new_doubt = self._consensus_of(relearned).doubt
        is_steadier = doubt > _HARMLESS_DOUBT and new_doubt < _WORTHWHILE_DOUBT * doubt
        is_sharper = is_coarse and self._fit(relearned) > _WORTHWHILE_FIT * fit
        if not (is_steadier or (is_sharper and new_doubt < _TOLERATED_DOUBT * max(doubt, _HARMLESS_DOUBT))):
            return self._given
        if is_coarse:
            return relearned
        return {index: self._mended(index, relearned[index]) for index in self._frames}

    def _read(self, index: int) -> Estimate:
        objects = self._predicted.read(index).to(self._footage.device)
        return Estimate.of_objects(objects, Patch.covering(self._footage.size, size_of(objects)))

    def _consensus_of(self, estimates: dict[int, Packed]) -> Consensus:
        unpacked = (packed.unpack(self._footage.device) for packed in estimates.values())
        return Consensus(self._clip.windows, self._window, unpacked)

    def _fit(self, estimates: dict[int, Packed]) -> float:
        """On the median frame; NaN if there are no objects."""
        footage = self._footage
        fits = []
        for index in self._frames[:: -(-len(self._frames) // _FITTED_FRAMES)]:
            probabilities = estimates[index].unpack(footage.device).on(footage.grid).probabilities
            fits.append(edge_fit(footage.working_frame(index), probabilities.max(0).indices))
        return float(torch.stack(fits).cpu().nanmedian())

    def _opinions(self, index: int) -> tuple[Estimate, Estimate]:
        given = self._given[index].unpack(self._footage.device)
        return given, self._consensus.on(index, given)

    def _relearned(self) -> dict[int, Packed]:
        relearner = ClipClassifier(self._footage, self._frames, self._opinions, self._clip.preset.backbone)
        labelled = {index: Packed.of(relearner.label(index)) for index in self._frames}
        return {index: self._steadied(labelled, index, relearner.views[index]) for index in self._frames}

    def _steadied(self, estimates: dict[int, Packed], index: int, view: View) -> Packed:
        """The mean of a frame's estimate and its neighbours', carried along the flow."""
        footage = self._footage
        own = estimates[index].unpack(footage.device)
        flows = Flows.of(footage, view, index)
        total = own.probabilities[1:].clone()
        weights = torch.ones_like(own.probabilities[:1])
        for other in estimates.keys() & {index - 1, index + 1}:
            neighbour = estimates[other].unpack(footage.device)
            warp = Warp.of(footage, flows, neighbour, other)
            weight = _NEIGHBOUR_WEIGHT * enlarge(warp.reliability[None], own.patch.size)
            total += weight * neighbour.objects_at(
                enlarge(warp.origins[0], own.patch.size)[None], footage.size
            )
            weights += weight
        return Packed.of(Estimate.of_objects(total / weights, own.patch))

    def _mended(self, index: int, relearned: Packed) -> Packed:
        """The given boundaries, with whole parts changed where the trajectories speak for that too."""
        own, agreed = self._opinions(index)
        new = relearned.unpack(self._footage.device).on(own.patch).probabilities
        reach = max(1, round(_SLIVER * relearned.patch.step_x / own.patch.step_x))
        labels = new.max(0).indices
        support = agreed.on(own.patch).probabilities.gather(0, labels[None])[0]
        is_same = (own.probabilities.max(0).indices == labels) | (support < _SUPPORT)
        is_part = dilate(~dilate(is_same, reach), 2 * reach)
        return Packed.of(Estimate(torch.where(is_part, new, own.probabilities), own.patch))
