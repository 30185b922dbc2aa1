"""A classifier with the replay memory that it keeps learning from."""

from collections.abc import Collection, Mapping
from itertools import pairwise

import numpy as np

from stv_torch.core.grids import from_host
from stv_torch.learning.classifier import Classifier
from stv_torch.learning.features import Features
from stv_torch.learning.samples import Samples, concatenate

_RECENT = 4  # Frames, and pastes, whose samples are replayed most.
_OLDER = 64  # Frames kept at random from the whole past.
# Of a batch: given frames, recent frames, older frames and pastes.
_SHARES = (1, 1, 1, 3.5)
_FRAME_SAMPLES, _PASTE_SAMPLES = 0.64, 1.1  # Kept of each, in batches.
_MOST_GIVEN = 2**18  # Samples of all given frames together, at about 0.5 to 1 kB each.
# Of the samples, which lose level 2 or 3 and all above it, so that the fine levels learn to draw boundaries.
_LEVEL_DROP = 0.15
_DROPOUT = 0.25
_STEPS_DRAWN = 16  # At once.


class _Slots:
    """A stretch of the memory's rows, for up to `count` sets of `size` samples."""

    def __init__(self, start: int, count: int, size: int) -> None:
        self.start, self.count, self.size, self.added = start, count, size, 0
        self.stop = start + count * size

    def next_rows(self, random: np.random.Generator | None = None) -> slice:
        """A free slot; else the oldest, or with `random`, any."""
        is_random = random is not None and self.added >= self.count
        slot = int(random.integers(self.count)) if random and is_random else self.added % self.count
        self.added += 1
        return slice(self.start + slot * self.size, self.start + (slot + 1) * self.size)

    @property
    def filled(self) -> range:
        return range(self.start, self.start + min(self.added, self.count) * self.size)


class Learner:
    """Learns from the given masks, the last few frames, some older ones, and pasted objects."""

    def __init__(
        self,
        reference: Samples,
        layout: Features,
        hidden: tuple[int, ...],
        batch: int,
        random: np.random.Generator,
    ) -> None:
        """The `reference` samples set the inputs' scales. `layout` is any features of their kind."""
        self.classifier = Classifier(
            reference.inputs, layout.least_spreads, hidden, reference.allowed.shape[1], random
        )
        self.batch, self._random, device = batch, random, reference.inputs.device
        self.frame_samples, self.paste_samples = int(batch * _FRAME_SAMPLES), int(batch * _PASTE_SAMPLES)
        self._recent = _Slots(0, _RECENT, self.frame_samples)
        self._older = _Slots(self._recent.stop, _OLDER, self.frame_samples)
        self._pasted = _Slots(self._older.stop, _RECENT, self.paste_samples)
        one = self._standardised(Samples(*(part[:1] for part in reference)))
        self._memory = Samples(*(part.new_zeros(self._pasted.stop, part.shape[1]) for part in one))
        self._given: dict[int, range] = {}  # The memory's further rows, by keyframe.
        # Drawing a fresh dropout mask would take as long as the rest of a step.
        kept = (random.random((2 * batch, self.classifier.width), np.float32) > _DROPOUT) / (1 - _DROPOUT)
        for start in np.cumsum([level.shape[2] for level in layout.levels])[1:3]:
            kept[random.random(len(kept)) < _LEVEL_DROP, start:] = 0
        kept[:, self.classifier.inputs] = 1
        self._dropout = from_host(kept, device).to(self.classifier.dtype)

    def set_given(self, new: Mapping[int, Samples], keep: Collection[int] = ()) -> None:
        """Take in the samples of given frames. Of the earlier ones, those to `keep` stay unless replaced."""
        parts = {
            frame: Samples(*(part[rows.start : rows.stop] for part in self._memory))
            for frame, rows in self._given.items()
            if frame in keep
        } | {frame: self._standardised(samples) for frame, samples in new.items()}
        if (total := sum(len(part.inputs) for part in parts.values())) > _MOST_GIVEN:
            step = -(-total // _MOST_GIVEN)
            parts = {frame: Samples(*(half[::step] for half in part)) for frame, part in parts.items()}
        ends = np.cumsum([self._pasted.stop, *(len(part.inputs) for part in parts.values())]).tolist()
        self._given = {frame: range(*span) for frame, span in zip(parts, pairwise(ends), strict=True)}
        self._memory = concatenate([Samples(*(part[: ends[0]] for part in self._memory)), *parts.values()])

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
        """Take `steps` steps, on batches that mix all four kinds of samples."""
        random, memory = self._random, self._memory
        given = range(self._pasted.stop, len(memory.inputs))
        stretches = given, self._recent.filled, self._older.filled, self._pasted.filled
        shares = np.array(_SHARES) * [bool(rows) for rows in stretches]
        counts = np.diff((shares.cumsum() / shares.sum() * self.batch).round().astype(int), prepend=0)
        for done in range(0, steps, _STEPS_DRAWN):
            drawn = min(_STEPS_DRAWN, steps - done)
            picks = [
                random.integers(rows.start, rows.stop, (drawn, count))
                for rows, count in zip(stretches, counts, strict=True)
                if count
            ]
            rows = from_host(np.concatenate(picks, 1).ravel(), memory.inputs.device, np.int64)
            inputs, allowed = (part.index_select(0, rows).unflatten(0, (drawn, -1)) for part in memory)
            first = int(random.integers(self.batch))
            inputs *= self._dropout[first : first + self.batch]
            for batch in zip(inputs, allowed.mT.contiguous(), strict=True):
                self.classifier.learn(*batch, rate)

    def _put(self, samples: Samples, *places: slice) -> None:
        for store, part in zip(self._memory, self._standardised(samples), strict=True):
            for rows in places:
                store[rows] = part

    def _standardised(self, samples: Samples) -> Samples:
        return samples._replace(inputs=self.classifier.standardised(samples.inputs))
