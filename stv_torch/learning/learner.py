"""A classifier with the memory of samples that it keeps learning from."""

import random

import torch

from stv_torch.learning.classifier import Classifier
from stv_torch.learning.samples import Samples, concatenate

_RECENT = 4  # Frames, and pastes, whose samples are replayed most.
_OLDER = 64  # Frames kept at random from the whole past.
_PASTED_SHARE = 5 / 6  # Of a batch, on top of it.


class _ReplayBuffer:
    """Up to `slots` sets of samples of one size."""

    def __init__(self, slots: int) -> None:
        self.slots, self.filled = slots, 0
        self._samples: Samples | None = None

    def put(self, slot: int, samples: Samples) -> None:
        if self._samples is None:
            self._samples = Samples(*(part.new_empty(self.slots, *part.shape) for part in samples))
        for store, part in zip(self._samples, samples, strict=True):
            store[slot] = part
        self.filled = max(self.filled, slot + 1)

    def draw(self, count: int, generator: torch.Generator) -> Samples:
        assert self._samples is not None
        inputs = self._samples.inputs
        rows = torch.randint(
            self.filled * inputs.shape[1], (count,), generator=generator, device=inputs.device
        )
        return Samples(*(part.flatten(0, 1).index_select(0, rows) for part in self._samples))


class Learner:
    """Learns from the given masks, the last few frames, some older ones, and pasted objects."""

    def __init__(
        self, given: Samples, hidden: tuple[int, ...], batch: int, generator: torch.Generator
    ) -> None:
        self.classifier = Classifier(given.inputs, hidden, given.allowed.shape[1], generator)
        self._batch, self._generator, self._choice = batch, generator, random.Random(0)
        self._given, self._recent, self._older, self._pasted = map(
            _ReplayBuffer, (1, _RECENT, _OLDER, _RECENT)
        )
        self._frames = self._pastes = 0
        self._given.put(0, self._standardised(given))

    def add_frame(self, samples: Samples) -> None:
        """Take in a frame, as the classifier itself has labelled it."""
        samples = self._standardised(samples)
        self._recent.put(self._frames % _RECENT, samples)
        self._older.put(self._frames if self._frames < _OLDER else self._choice.randrange(_OLDER), samples)
        self._frames += 1

    def add_paste(self, samples: Samples) -> None:
        """Take in a given object on a later background."""
        self._pasted.put(self._pastes % _RECENT, self._standardised(samples))
        self._pastes += 1

    def train(self, steps: int) -> None:
        """Each step has a batch shared evenly among the frames' stores, and most of a batch of pastes."""
        stores = [store for store in (self._given, self._recent, self._older) if store.filled]
        counts = dict.fromkeys(stores, self._batch // len(stores))
        if self._pasted.filled:
            counts[self._pasted] = int(_PASTED_SHARE * self._batch)
        for _ in range(steps):
            self.classifier.learn(
                *concatenate([store.draw(n, self._generator) for store, n in counts.items()])
            )

    def _standardised(self, samples: Samples) -> Samples:
        return samples._replace(inputs=self.classifier.standardised(samples.inputs))
