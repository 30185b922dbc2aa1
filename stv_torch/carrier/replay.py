"""The samples that the classifier is trained on: those of the given frames and of the anchors so far."""

from collections import deque

import numpy as np
import torch

from stv_torch.carrier.classifier import Classifier
from stv_torch.carrier.features import Features
from stv_torch.carrier.samples import Samples, concatenate
from stv_torch.core.grids import from_host

_OLDER = 8  # Earlier anchors of which some samples are kept.
_THINNING = 4  # An earlier anchor keeps one sample in this many.
# Of the samples, which lose level 2 or 3 and all above it, so that the fine levels learn to draw boundaries.
_LEVEL_DROP = 0.15
_DROPOUT = 0.25
_STEPS_DRAWN = 8  # At once.


class ReplayBuffer:
    """A new classifier and its samples, whose number is bounded.

    Most are of the two newest anchors, which are the ends of the interval that is to be filled.
    """

    def __init__(
        self,
        reference: Samples,
        layout: Features,
        hidden: tuple[int, ...],
        batch: int,
        random: np.random.Generator,
    ) -> None:
        """The `reference` samples set the inputs' scales, and `layout` is any features of their kind."""
        classes = reference.allowed.shape[1]
        self.classifier = Classifier(reference.inputs, layout.least_spreads(), hidden, classes, random)
        self._batch = batch
        self._random = random
        self._ends: deque[tuple[Samples, bool]] = deque()
        self._older: deque[Samples] = deque(maxlen=_OLDER)
        self._given: deque[Samples] = deque(maxlen=_OLDER)
        # Drawing a fresh dropout mask would take as long as the rest of a step.
        kept = (random.random((2 * batch, self.classifier.width), np.float32) > _DROPOUT) / (1 - _DROPOUT)
        for start in np.cumsum([level.shape[-1] for level in layout.levels])[1:3]:
            kept[random.random(len(kept)) < _LEVEL_DROP, start:] = 0
        kept[:, self.classifier.inputs] = 1
        self._dropout = from_host(kept, reference.inputs.device).to(self.classifier.dtype)

    def add(self, samples: Samples, *, is_given: bool) -> None:
        """Take in the samples of the newest anchor or given frame."""
        self._ends.append((samples._replace(inputs=self.classifier.standardised(samples.inputs)), is_given))
        if len(self._ends) > 2:
            oldest, was_given = self._ends.popleft()
            thinned = Samples(*(half[::_THINNING].clone() for half in oldest))
            (self._given if was_given else self._older).append(thinned)

    def train(self, steps: int, rate: float) -> None:
        """Take `steps` steps, on batches that are drawn evenly from all samples."""
        table = concatenate([*self._given, *self._older, *(samples for samples, _ in self._ends)])
        for done in range(0, steps, _STEPS_DRAWN):
            drawn = min(_STEPS_DRAWN, steps - done)
            picks = self._random.integers(len(table.inputs), size=drawn * self._batch)
            rows = from_host(picks, self._dropout.device, np.int64)
            inputs, allowed = (torch.index_select(half, 0, rows).unflatten(0, (drawn, -1)) for half in table)
            first = int(self._random.integers(self._batch))
            inputs *= self._dropout[first : first + self._batch]
            for batch in zip(inputs, allowed.mT.contiguous(), strict=True):
                self.classifier.learn(*batch, rate)
