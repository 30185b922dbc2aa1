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
from stv_torch.learning.features.cues import Cues
from stv_torch.learning.features.pyramid import Features, ImageFeatures
from stv_torch.learning.features.view import CROP_STEP, USUAL_PIXELS, View
from stv_torch.learning.mean_field import mean_field
from stv_torch.learning.training.classifier import Classifier
from stv_torch.learning.training.replay import ReplayBuffer
from stv_torch.learning.training.samples import Samples, concatenate, pick
from stv_torch.models.loading import Backbone, load_backbone

_PIXELS = 150_000  # Of the backbone's picture on the median frame.
_OBJECT_SIDE = 170  # The square root of an object's area in that picture,
_MOST_ENLARGEMENT = 2.5  # as far as this allows.
_MARGIN = 0.3  # Around the objects, in that square root,
_LEAST_MARGIN = 16  # plus these pixels of the frame.
_NEIGHBOURS = 2  # Frames to either side whose objects are in view too, in case this one lacks a part.
_POSSIBLE = 0.3  # The share of a pixel for an object to be looked for there.

_TEACHERS = 20  # Frames.
_SAMPLES = 1500  # Of each.
_BATCH = 768
_HIDDEN = (96, 48)
_RATE = 3e-3
# Of each round. Few: a classifier learns the objects before it learns the errors in its labels.
_STEPS = (30, 30, 40)
_SURE_OBJECT = 0.75
_SURE_BACKGROUND = 0.9
_ID_WEIGHT = 4.0  # In logits: the input's say in which object it is, and the most that the classifier has.
_LEAST_SHARE = 0.05  # Of a class, before its log is taken.
_RADII = (3, 6, 6)  # Each smoothing goes on from the last, and so can move a boundary further.


class _Frame(NamedTuple):
    grid: Patch
    features: Features
    shares: Tensor  # (C, h, w) the mean of the input and the consensus


class ClipClassifier:
    """A classifier of a run of frames. `opinions` gives one's input and the consensus of the others."""

    def __init__(
        self,
        footage: Footage,
        frames: range,
        opinions: Callable[[int], tuple[Estimate, Estimate]],
        backbone: Backbone | None,
    ) -> None:
        self._footage = footage
        self._opinions = opinions
        self._backbone = backbone or load_backbone(footage.device)
        trust, areas, boxes = zip(*map(self._measure, frames), strict=True)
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

    def _measure(self, index: int) -> tuple[float, float, tuple[slice, slice] | None]:
        """A frame's agreement with the consensus, its mean object's area, and their box at working size."""
        given, agreed = self._opinions(index)
        own = given.on(agreed.patch).probabilities[1:]
        others = agreed.probabilities[1:]
        trust = torch.minimum(own, others).sum() / torch.maximum(own, others).sum().clamp_min(1)
        areas = agreed.areas()
        area = areas.sum() / max(1, int(np.count_nonzero(areas))) ** 0.5
        return float(trust), float(area), extent((own + others).sum(0) > 2 * _POSSIBLE)

    def _look(self, index: int) -> _Frame:
        view = self.views[index]
        given, agreed = (estimate.on(view.level(0)).probabilities for estimate in self._opinions(index))
        cues = Cues.around(self._footage, view, index, agreed[1:])
        cues = cues._replace(position=torch.zeros_like(cues.position))  # It would pass on the input's errors.
        image = ImageFeatures.of(view.look(self._footage, index), self._backbone)
        return _Frame(view.level(0), Features.of(image, cues), agreed.lerp(given, 0.5))

    def _train(self) -> Classifier:
        """Each round starts afresh, from labels that the one before has cleaned."""
        random = np.random.default_rng(0)
        frames = list(self._teachers.values())
        classifier = None
        for steps in _STEPS:
            samples = concatenate([_samples(frame, classifier, random) for frame in frames])
            replay = ReplayBuffer(samples, frames[0].features, _HIDDEN, _BATCH, random)
            replay.set_given({0: samples})
            replay.train(steps, _RATE)
            classifier = replay.classifier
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
    logits = classifier.logits(frame.features.levels)
    ids = logits[1:].log_softmax(0).clamp_min(-_ID_WEIGHT)
    ids += _ID_WEIGHT * (frame.shares[1:] + _LEAST_SHARE).log()
    logits[1:] = logits[1:].logsumexp(0) + ids.log_softmax(0)
    for radius in _RADII:
        shares = mean_field(logits, frame.features.colours, radius=radius)
        logits = shares.clamp_min(_LEAST_SHARE).log()
    return shares


def _views(footage: Footage, boxes: list[tuple[slice, slice] | None], areas: np.ndarray) -> list[View]:
    """Crops around the objects, all at one scale unless that would make one too large."""
    side = math.sqrt(np.median(areas[areas > 0])) if areas.any() else 1.0
    frame = np.array(footage.size)
    margin = _MARGIN * side + _LEAST_MARGIN
    crops = []
    for number in range(len(boxes)):
        near = boxes[max(0, number - _NEIGHBOURS) : number + _NEIGHBOURS + 1]
        edges = np.array([footage.grid.part(*box).edges for box in near if box] or [footage.grid.edges])
        start = edges[:, 1::-1].min(0) - margin
        stop = edges[:, :1:-1].max(0) + margin
        crops.append(((start + stop) / 2, np.minimum(stop - start, frame)))
    usual = np.median([span.prod() for _, span in crops])
    scale = min(_MOST_ENLARGEMENT, _OBJECT_SIDE / side, math.sqrt(_PIXELS / usual))
    views = []
    for centre, span in crops:
        own = min(scale, math.sqrt(USUAL_PIXELS / span.prod()))
        size = CROP_STEP * (span * own / CROP_STEP).round().clip(1).astype(int) + 1
        shown = (size / own).round().clip(1, frame).astype(int)
        top, left = (centre - shown / 2).round().clip(0, frame - shown).astype(int).tolist()
        views.append(View(Patch.covering(tuple(shown.tolist()), tuple(size.tolist()), left, top)))
    return views
