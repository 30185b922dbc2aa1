"""Learning the objects from faulty masks of every frame, in order to label those frames anew."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.core.grids import near_boundary
from stv_torch.core.patches import Estimate, Patch, extent
from stv_torch.learning.classifier import Classifier
from stv_torch.learning.cues import Cues
from stv_torch.learning.features import Features, Seen
from stv_torch.learning.learner import Learner
from stv_torch.learning.mean_field import mean_field
from stv_torch.learning.samples import Samples, concatenate, pick
from stv_torch.learning.view import View
from stv_torch.models.foreign_backbone import ForeignBackbone

_PIXELS, _MOST_PIXELS = 150_000, 400_000  # Of the backbone's picture: on the median frame, and on any.
_OBJECT_SIDE = 170  # The square root of an object's area in that picture,
_MOST_ENLARGEMENT = 2.5  # as far as this allows.
_MARGIN, _LEAST_MARGIN = 0.3, 16  # Around the objects: in that square root, plus pixels of the frame.
_NEIGHBOURS = 2  # Frames to either side whose objects are in view too, in case this one lacks a part.
_CROP_STEP = 64  # Convolutions are set up anew for each size, so crops come in few.
_POSSIBLE = 0.3  # The share of a pixel for an object to be looked for there.

_TEACHERS = 20  # Frames.
_SAMPLES, _BATCH, _HIDDEN, _RATE = 1500, 768, (96, 48), 3e-3
# Of each round. Few: a classifier learns the objects before it learns the errors in its labels.
_STEPS = (30, 30, 40)
_SURE_OBJECT, _SURE_BACKGROUND = 0.75, 0.9
_ID_WEIGHT, _MOST_ID_LOGIT = 4.0, 4.0  # The input's say in which object it is, and the classifier's most.
_SMOOTHED_SHARE = 0.1  # Of the pixels.
_RADII = (3, 6, 6)  # Each smoothing goes on from the last, and so can move a boundary further.


class _Frame(NamedTuple):
    grid: Patch
    features: Features
    shares: Tensor  # (C, h, w) the mean of the input and the consensus


class Relearner:
    """A classifier of a run of frames. `opinions` gives one's input and the consensus of the others."""

    def __init__(
        self,
        footage: Footage,
        frames: range,
        opinions: Callable[[int], tuple[Estimate, Estimate]],
        backbone: ForeignBackbone | None,
    ) -> None:
        self._footage, self._opinions, self._backbone = footage, opinions, backbone
        trust, areas, boxes = zip(*map(self._survey, frames), strict=True)
        self.views = dict(zip(frames, _views(footage, list(boxes), np.array(areas)), strict=True))
        # The best frame of each stretch: the best of all would show too few of the objects' poses.
        stretches = np.array_split(np.arange(len(frames)), min(_TEACHERS, len(frames)))
        teachers = (frames[max(stretch.tolist(), key=trust.__getitem__)] for stretch in stretches)
        self._teachers = {index: self._look(index) for index in teachers}
        self._classifier = self._train()

    def label(self, index: int) -> Estimate:
        """The classifier's own estimate of a frame."""
        frame = self._teachers.get(index) or self._look(index)
        return Estimate(_classify(self._classifier, frame), frame.grid)

    def _survey(self, index: int) -> tuple[float, float, tuple[slice, slice] | None]:
        """A frame's agreement with the consensus, its mean object's area, and their box at working size."""
        given, agreed = self._opinions(index)
        own, others = given.on(agreed.patch).probabilities[1:], agreed.probabilities[1:]
        trust = torch.minimum(own, others).sum() / torch.maximum(own, others).sum().clamp_min(1)
        areas = agreed.areas()
        area = areas.sum() / max(1, int(np.count_nonzero(areas))) ** 0.5
        return float(trust), float(area), extent((own + others).sum(0) > 2 * _POSSIBLE)

    def _look(self, index: int) -> _Frame:
        view = self.views[index]
        given, agreed = (estimate.on(view.level(0)).probabilities for estimate in self._opinions(index))
        cues = Cues.around(self._footage, view, index, agreed[1:])
        cues = cues._replace(position=0 * cues.position)  # It would pass on the input's errors.
        features = Features.of(Seen.of(view.look(self._footage, index), self._backbone), cues)
        return _Frame(view.level(0), features, agreed.lerp(given, 0.5))

    def _train(self) -> Classifier:
        """Each round starts afresh, from labels that the one before has cleaned."""
        random, frames, classifier = np.random.default_rng(0), list(self._teachers.values()), None
        for steps in _STEPS:
            samples = concatenate([_samples(frame, classifier, random) for frame in frames])
            learner = Learner(samples, frames[0].features, _HIDDEN, _BATCH, random)
            learner.set_given({0: samples})
            learner.train(steps, _RATE)
            classifier = learner.classifier
        assert classifier is not None
        return classifier


def _samples(frame: _Frame, earlier: Classifier | None, random: np.random.Generator) -> Samples:
    """At first the input, away from its boundary. Then an earlier classifier, where the input agrees."""
    shares = frame.shares if earlier is None else _classify(earlier, frame)
    share, labels = shares.max(0)
    labels = labels * (share > _SURE_OBJECT)
    usable = (labels > 0) | (shares[0] > _SURE_BACKGROUND)
    if earlier is None:
        usable &= ~near_boundary(labels, 1)
    else:
        usable &= labels == frame.shares.max(0).indices
    return pick(frame.features, labels, usable, np.ones(len(shares), bool), _SAMPLES, random)


def _classify(classifier: Classifier, frame: _Frame) -> Tensor:
    """(C, h, w). The classifier says where there is an object, but look-alikes keep the input's ids."""
    features = frame.features
    logits = classifier.logits(features.levels)
    ids = logits[1:].log_softmax(0).clamp_min(-_MOST_ID_LOGIT) + _ID_WEIGHT * (frame.shares[1:] + 0.05).log()
    logits[1:] = logits[1:].logsumexp(0) + ids.log_softmax(0)
    pixels = int(_SMOOTHED_SHARE * logits[0].numel())
    for radius in _RADII:
        shares = mean_field(logits, features.colours, radius=radius, pixels=pixels)
        logits = shares.clamp_min(0.05).log()
    return shares


def _views(footage: Footage, boxes: list[tuple[slice, slice] | None], areas: np.ndarray) -> list[View]:
    """Crops around the objects, all at one scale unless that would make one too large."""
    side, frame = math.sqrt(np.median(areas[areas > 0])) if areas.any() else 1.0, np.array(footage.size)
    margin, crops = _MARGIN * side + _LEAST_MARGIN, []
    for number in range(len(boxes)):
        near = boxes[max(0, number - _NEIGHBOURS) : number + _NEIGHBOURS + 1]
        edges = np.array([footage.grid.part(*box).edges for box in near if box] or [footage.grid.edges])
        start, stop = edges[:, 1::-1].min(0) - margin, edges[:, :1:-1].max(0) + margin
        crops.append(((start + stop) / 2, np.minimum(stop - start, frame)))
    usual = np.median([span.prod() for _, span in crops])
    scale, views = min(_MOST_ENLARGEMENT, _OBJECT_SIDE / side, math.sqrt(_PIXELS / usual)), []
    for centre, span in crops:
        own = min(scale, math.sqrt(_MOST_PIXELS / span.prod()))
        size = _CROP_STEP * (span * own / _CROP_STEP).round().clip(1).astype(int) + 1
        shown = (size / own).round().clip(1, frame).astype(int)
        top, left = (centre - shown / 2).round().clip(0, frame - shown).astype(int).tolist()
        views.append(View(Patch.covering(tuple(shown.tolist()), tuple(size.tolist()), left, top)))
    return views
