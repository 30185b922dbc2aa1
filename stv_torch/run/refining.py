"""Another model's output, made consistent over time as far as it disagrees with itself."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from stv_torch.clip.windows import Windows
from stv_torch.core.devices import own_modes
from stv_torch.core.grids import near_boundary, size_of
from stv_torch.core.packing import Packed
from stv_torch.core.patches import Estimate, Patch
from stv_torch.core.progress import tracked
from stv_torch.learning.classifier import Classifier
from stv_torch.learning.cues import Cues
from stv_torch.learning.features import Features
from stv_torch.learning.learner import Learner
from stv_torch.learning.mean_field import mean_field
from stv_torch.learning.samples import concatenate, pick
from stv_torch.learning.view import View
from stv_torch.propagation.consensus import Consensus
from stv_torch.run.opening import OpenClip
from stv_torch.run.predictions import Predicted, Predictions, read_predictions
from stv_torch.run.results import FrameResult, Run, Stream

_PIXELS = 352 * 624  # Of the backbone's picture.
_TRAINING_FRAMES = 20
_TRAINING_STEPS = 60  # Few: a classifier learns the objects before it learns the errors in its labels.
_SMOOTHED = 8000  # Pixels.
_HARMLESS_DOUBT = 0.01
_WORTHWHILE_DOUBT = 0.9  # Of the input's. Bad flow raises the doubt of input and output alike.


def refine(clip: OpenClip, predictions: Predictions, progress: bool) -> Stream:
    """The refined frames, a window at a time."""
    footage, windows = clip.footage, clip.windows
    with own_modes(footage.device):
        predicted = read_predictions(predictions, footage.video)
    run = Run(footage.video, predicted.objects, {}, footage.device, clip.summary)

    def frames() -> Iterator[FrameResult]:
        with footage.reading(lag=len(windows.frames(0))):
            for window in range(len(windows)):
                with own_modes(footage.device):
                    refined = _Refiner(windows, window, predicted).run()
                for index in windows.core(window):
                    yield run.frame_result(index, refined[index], footage.frame(index))

    return Stream(run, tracked(frames(), len(footage), "refining", progress))


class _Refiner:
    """Relearns one window's predictions from their consensus and the frames."""

    def __init__(self, windows: Windows, window: int, predicted: Predicted) -> None:
        self._windows, self._window, self._predicted = windows, window, predicted
        self._footage, self._frames = windows.footage, windows.frames(window)
        self._view = View.around(self._footage.grid, np.zeros(1), self._footage.size, _PIXELS)
        self._given = {index: Packed.of(self._read(index)) for index in self._frames}
        self._consensus = self._consensus_of(self._given)

    def run(self) -> dict[int, Packed]:
        """The relearned estimates if they are clearly more consistent than the given ones, else those."""
        if self._consensus.doubt <= _HARMLESS_DOUBT:
            return self._given
        classifier, refined = self._train(), {}
        for index in self._frames:
            features = self._look(index)[1]
            sharp = mean_field(
                classifier.logits(features.levels), features.colours, radius=3, pixels=_SMOOTHED
            )
            smooth = mean_field(sharp.clamp_min(0.05).log(), features.colours, radius=4, pixels=_SMOOTHED)
            refined[index] = Packed.of(Estimate(smooth, self._view.level(0)))
        return (
            refined
            if self._consensus_of(refined).doubt < _WORTHWHILE_DOUBT * self._consensus.doubt
            else self._given
        )

    def _read(self, index: int) -> Estimate:
        objects = self._predicted.read(index).to(self._footage.device)
        return Estimate.of_objects(objects, Patch.covering(self._footage.size, size_of(objects)))

    def _consensus_of(self, estimates: dict[int, Packed]) -> Consensus:
        return Consensus(
            self._windows,
            self._window,
            (packed.unpack(self._footage.device) for packed in estimates.values()),
        )

    def _look(self, index: int) -> tuple[Tensor, Features]:
        """The (C, h, w) mean of the prediction and the consensus on the view's grid, and its features."""
        given, grid = self._given[index].unpack(self._footage.device), self._view.level(0)
        agreed = self._consensus.on(index, given).on(grid).probabilities
        cues = Cues.around(self._footage, self._view, index, agreed[1:])
        features = Features.of(
            self._view.look(self._footage, index), cues._replace(position=0 * cues.position)
        )
        return agreed.lerp(given.on(grid).probabilities, 0.5), features

    def _train(self) -> Classifier:
        generator, parts = np.random.default_rng(0), []
        for index in self._frames[:: -(-len(self._frames) // _TRAINING_FRAMES)]:
            shares, features = self._look(index)
            share, labels = shares.max(0)
            labels = labels * (share > 0.75)
            usable = ((labels > 0) | (shares[0] > 0.9)) & ~near_boundary(labels, 1)
            parts.append(
                pick(
                    features,
                    labels,
                    usable,
                    np.ones(len(shares), bool),
                    1500,
                    generator,
                )
            )
        learner = Learner(samples := concatenate(parts), features, (96, 48), 768, generator)
        learner.set_given({0: samples})
        learner.train(_TRAINING_STEPS, 3e-3)
        return learner.classifier
