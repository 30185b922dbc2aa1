"""The replay buffer, from which the classifier's batches are drawn."""

from collections.abc import Collection, Mapping
from itertools import pairwise

import numpy as np

from stv_torch.core.grids import from_host
from stv_torch.learning.features.pyramid import Features
from stv_torch.learning.training.classifier import Classifier
from stv_torch.learning.training.samples import Samples, concatenate

_RECENT = 4  # Frames, and pastes, whose samples are replayed most.
_OLDER = 64  # Frames kept at random from the whole past.
_FRAME_SAMPLES = 0.64  # Kept of a frame, in batches.
_MOST_GIVEN = 2**18  # Samples of all given frames together, at about 1 kB each.
# Of the samples, which lose level 2 or 3 and all above it, so that the fine levels learn to draw boundaries.
_LEVEL_DROP = 0.15
_DROPOUT = 0.25
_STEPS_DRAWN = 16  # At once.


class _Slots:
    """A stretch of the buffer's rows, for up to `count` sets of `size` samples."""

    def __init__(self, start: int, count: int, size: int) -> None:
        self.start = start
        self.stop = start + count * size
        self.count = count
        self.size = size
        self.added = 0

    def next_rows(self, random: np.random.Generator | None = None) -> slice:
        """A free slot; else the oldest, or with `random`, any."""
        slot = self.added % self.count
        if random is not None and self.added >= self.count:
            slot = int(random.integers(self.count))
        self.added += 1
        return slice(self.start + slot * self.size, self.start + (slot + 1) * self.size)

    @property
    def filled(self) -> range:
        return range(self.start, self.start + min(self.added, self.count) * self.size)


class ReplayBuffer:
    """A new classifier, and the samples that it is trained on, in one table of bounded size.

    They are of the given frames, the last few frames, some older ones, and pasted objects.
    """

    def __init__(
        self,
        reference: Samples,
        layout: Features,
        hidden: tuple[int, ...],
        batch: int,
        random: np.random.Generator,
    ) -> None:
        """The `reference` samples set the inputs' scales. `layout` is any features of their kind."""
        classes = reference.allowed.shape[1]
        self.classifier = Classifier(reference.inputs, layout.least_spreads(), hidden, classes, random)
        self.frame_samples = int(batch * _FRAME_SAMPLES)
        self.paste_samples = batch
        self._batch = batch
        self._random = random
        self._recent = _Slots(0, _RECENT, self.frame_samples)
        self._older = _Slots(self._recent.stop, _OLDER, self.frame_samples)
        self._pasted = _Slots(self._older.stop, _RECENT, self.paste_samples)
        one = self._standardised(reference.part(slice(1)))
        self._table = Samples(*(half.new_zeros(self._pasted.stop, half.shape[1]) for half in one))
        self._given: dict[int, slice] = {}  # The table's further rows, by keyframe.
        # Drawing a fresh dropout mask would take as long as the rest of a step.
        kept = (random.random((2 * batch, self.classifier.width), np.float32) > _DROPOUT) / (1 - _DROPOUT)
        for start in np.cumsum([level.shape[2] for level in layout.levels])[1:3]:
            kept[random.random(len(kept)) < _LEVEL_DROP, start:] = 0
        kept[:, self.classifier.inputs] = 1
        self._dropout = from_host(kept, reference.inputs.device).to(self.classifier.dtype)

    def set_given(self, new: Mapping[int, Samples], keep: Collection[int] = ()) -> None:
        """Take in the samples of given frames. Of the earlier ones, those to `keep` stay unless replaced."""
        parts = {frame: self._table.part(rows) for frame, rows in self._given.items() if frame in keep}
        parts |= {frame: self._standardised(samples) for frame, samples in new.items()}
        total = sum(len(part.inputs) for part in parts.values())
        if total > _MOST_GIVEN:
            thinning = slice(None, None, -(-total // _MOST_GIVEN))
            parts = {frame: part.part(thinning) for frame, part in parts.items()}
        ends = np.cumsum([self._pasted.stop, *(len(part.inputs) for part in parts.values())]).tolist()
        self._given = {frame: slice(*span) for frame, span in zip(parts, pairwise(ends), strict=True)}
        self._table = concatenate([self._table.part(slice(self._pasted.stop)), *parts.values()])

    def forget_frames(self) -> None:
        """Drop the classifier's own labels, which a correction has put in doubt."""
        self._recent.added = self._older.added = 0

    def add_frame(self, samples: Samples) -> None:
        """Take in a frame, as the classifier itself has labelled it."""
        self._put(samples, self._recent.next_rows(), self._older.next_rows(self._random))

    def add_paste(self, samples: Samples) -> None:
        """Take in a given object on a later background."""
        self._put(samples, self._pasted.next_rows())

    def train(self, steps: int, rate: float) -> None:
        """Take `steps` steps, on batches that mix all four kinds of samples equally."""
        given = range(self._pasted.stop, len(self._table.inputs))
        stretches = given, self._recent.filled, self._older.filled, self._pasted.filled
        shares = np.array([bool(rows) for rows in stretches])
        counts = np.diff((shares.cumsum() / shares.sum() * self._batch).round().astype(int), prepend=0)
        for done in range(0, steps, _STEPS_DRAWN):
            drawn = min(_STEPS_DRAWN, steps - done)
            picks = [
                self._random.integers(rows.start, rows.stop, (drawn, count))
                for rows, count in zip(stretches, counts, strict=True)
                if count
            ]
            rows = from_host(np.concatenate(picks, 1).ravel(), self._dropout.device, np.int64)
            inputs, allowed = (half.index_select(0, rows).unflatten(0, (drawn, -1)) for half in self._table)
            first = int(self._random.integers(self._batch))
            inputs *= self._dropout[first : first + self._batch]
            for batch in zip(inputs, allowed.mT.contiguous(), strict=True):
                self.classifier.learn(*batch, rate)

    def _put(self, samples: Samples, *places: slice) -> None:
        for store, half in zip(self._table, self._standardised(samples), strict=True):
            for rows in places:
                store[rows] = half

    def _standardised(self, samples: Samples) -> Samples:
        return samples._replace(inputs=self.classifier.standardised(samples.inputs))
