"""Another model's output, mended as far as it disagrees with itself or with the frames' edges."""

from collections.abc import Iterator

import torch

from stv_torch.core.devices import own_modes
from stv_torch.core.grids import size_of
from stv_torch.core.packing import Packed
from stv_torch.core.patches import Estimate, Patch
from stv_torch.core.progress import tracked
from stv_torch.paper.consensus import Consensus
from stv_torch.paper.edge_fit import edge_fit
from stv_torch.run.analyses.predictions import Predicted, Predictions, read_predictions
from stv_torch.run.analyses.redrawing import Redrawing
from stv_torch.run.frames import FrameResult, Run
from stv_torch.run.opening import OpenClip
from stv_torch.run.results import Stream

_HARMLESS_DOUBT = 0.05  # True masks of thin or fast objects have this much, since the flow errs there.
_TOLERATED_DOUBT = 1.5  # Times the input's, in return for better boundaries.
_GOOD_FIT = 1.6
_WORTHWHILE_FIT = 1.2  # Times the input's. A faint object lowers the fit of input and output alike.
_FITTED_FRAMES = 10
_SHORTFALL = 0.03  # Masks that fall short of SAM 2's by more than this in J are redrawn.


def refine(clip: OpenClip, predictions: Predictions, progress: bool) -> Stream:
    """Return a stream of the refined frames, which works a window at a time."""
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
    """Decides what one window keeps of its predictions, and what it takes from redrawn ones."""

    def __init__(self, clip: OpenClip, window: int, predicted: Predicted) -> None:
        self._clip = clip
        self._window = window
        self._predicted = predicted
        self._footage = clip.footage
        self._frames = clip.windows.frames(window)
        self._given = {index: Packed.of(self._read(index)) for index in self._frames}
        self._consensus = self._consensus_of(self._given)

    def run(self) -> dict[int, Packed]:
        """Return the given estimates, unless redrawn ones are clearly better."""
        doubt = self._consensus.doubt
        fit = self._fit(self._given)
        is_coarse = fit < _GOOD_FIT
        if len(self._frames) < 2 or (doubt <= _HARMLESS_DOUBT and not is_coarse):
            return self._given
        redrawing = Redrawing(self._clip, self._given, self._consensus)
        redrawn = redrawing.carried()
        new_doubt = self._consensus_of(redrawn).doubt
        is_steadier = doubt - new_doubt > _HARMLESS_DOUBT
        is_sharper = is_coarse and self._fit(redrawn) > _WORTHWHILE_FIT * fit
        is_sharper &= new_doubt < _TOLERATED_DOUBT * max(doubt, _HARMLESS_DOUBT)
        return redrawn if is_steadier or is_sharper or redrawing.shortfall > _SHORTFALL else self._given

    def _read(self, index: int) -> Estimate:
        objects = self._predicted.read(index).to(self._footage.device)
        return Estimate.of_objects(objects, Patch.covering(self._footage.size, size_of(objects)))

    def _consensus_of(self, estimates: dict[int, Packed]) -> Consensus:
        unpacked = (packed.unpack(self._footage.device) for packed in estimates.values())
        return Consensus(self._clip.windows, self._window, unpacked)

    def _fit(self, estimates: dict[int, Packed]) -> float:
        """Return how well the outlines lie on edges, on the median frame; NaN if there are no objects."""
        footage = self._footage
        fits = []
        for index in self._frames[:: -(-len(self._frames) // _FITTED_FRAMES)]:
            probabilities = estimates[index].unpack(footage.device).on(footage.grid).probabilities
            fits.append(edge_fit(footage.working_frame(index), probabilities.max(0).indices))
        return float(torch.stack(fits).cpu().nanmedian())
