"""Following objects from frame to frame with a classifier that keeps learning, and a semantic memory."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from stv_torch.clip.footage import Footage
from stv_torch.clip.shots import Shots
from stv_torch.core.devices import Helper
from stv_torch.core.grids import from_host
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.patches import Estimate, Patch
from stv_torch.core.scores import UNSEEN, agreement
from stv_torch.learning.features.coarse_motion import CoarseMotion
from stv_torch.learning.features.cues import Cues
from stv_torch.learning.features.flows import Flows, Warp
from stv_torch.learning.features.planner import ViewPlanner
from stv_torch.learning.features.pyramid import on_level
from stv_torch.learning.features.view import View
from stv_torch.learning.mean_field import mean_field
from stv_torch.learning.pace import Pace
from stv_torch.learning.priors.model import PriorModel, Priors
from stv_torch.learning.priors.search_region import LOST
from stv_torch.learning.priors.semantic import sparing_thin_parts, with_memory
from stv_torch.learning.training.pseudo_labels import Observation, PseudoLabels
from stv_torch.learning.training.trainer import Trainer, TrainerSettings
from stv_torch.memory.readout import Readout
from stv_torch.memory.semantic import MemorySettings, SemanticMemory
from stv_torch.models.foreign_backbone import ForeignBackbone
from stv_torch.models.loading import Backbone, load_backbone, load_dino
from stv_torch.paper.confidence import LEARNED_SIGNS, Assessor, Signs
from stv_torch.paper.windows import Windows

_THREADS = 4  # For learning, the tokens, the backbone and the cues.
_SPECK = 0.005  # Less than this share of an object's usual area is noise.
_UNSEEN_SHARE = 0.3  # Of its probability, an object that is not seen keeps too little to win a pixel.


@dataclass(frozen=True, kw_only=True)
class LearnedAppearance(TrainerSettings):
    """The parts of a learned preset. The defaults are those of `accurate`."""

    needs_trajectories = False

    backbone: ForeignBackbone | None = None  # in place of the built-in one
    memory: MemorySettings | None = field(default_factory=MemorySettings)
    priors: Priors = field(default_factory=Priors)
    detects_cuts: bool = True
    wide_every: int = 2  # frames; on the others only the objects' surroundings are looked at
    smoothing_radius: int = 3
    signs: Signs = LEARNED_SIGNS  # the weights of confidence

    def follower(
        self, windows: Windows, keyframes: Mapping[int, Keyframe], earlier: object = None
    ) -> "LearnedFollower":
        """A follower for one pass through the video."""
        teacher = earlier if isinstance(earlier, LearnedFollower) else None
        return LearnedFollower(self, windows.footage, keyframes, teacher)


class LearnedFollower:
    """Classifies each frame near where the objects are expected, and then learns from it.

    While one frame is looked at, other threads learn from the last one and encode later ones.
    """

    def __init__(
        self,
        settings: LearnedAppearance,
        footage: Footage,
        keyframes: Mapping[int, Keyframe],
        earlier: "LearnedFollower | None",
    ) -> None:
        self._settings = settings
        self._footage = footage
        self._keyframes = keyframes
        self._time = footage.stopwatch
        self._backbone: Backbone
        self._memory: SemanticMemory | None = None
        if earlier is not None:  # Its classifier fits its networks, even if better ones have come since.
            self._backbone = earlier._backbone
            self._memory = earlier._memory and earlier._memory.for_another_pass(keyframes)
        else:
            with self._time("loading"):
                self._backbone = settings.backbone or load_backbone(footage.device)
                if settings.memory and (dino := load_dino(footage.device)):
                    self._memory = SemanticMemory(settings.memory, dino, footage, keyframes)
        objects = len(next(iter(keyframes.values())).speaks_of) - 1
        taught = earlier._trainer if earlier else None
        self._trainer: Trainer = Trainer(settings, footage, self._backbone, self._memory, taught)
        self._prior_model = PriorModel(settings.priors, footage, objects, settings.pixels)
        self._regions = self._prior_model.regions
        self._planner = ViewPlanner(footage, self._trainer.encode, settings.pixels)
        self._pace = Pace()
        self._assessor = Assessor(settings.signs, objects)
        self._shots: Shots | None = None
        self._unlearned: PseudoLabels | None = None  # the newest frame

    def follow(self, seed: Estimate, leg: range) -> Iterator[Estimate]:
        """The estimates of the frames after the seed's."""
        if self._shots is None or leg[0] in self._keyframes:
            self._restart(seed, leg)
        assert self._shots is not None
        last = seed
        with Helper(self._footage.device, threads=_THREADS) as helper:
            for index in self._footage.ahead(leg[1:]):
                previous = index - leg.step
                with helper.doing(
                    self._trainer.learn, self._keyframes, previous, self._unlearned, self._pace
                ):
                    region = self._plan(last, index, leg, helper)
                    observation = self._look(last, previous, index, region, self._shots, helper)
                last = self._decide(observation, self._shots)
                yield last

    def _restart(self, seed: Estimate, leg: range) -> None:
        """At a keyframe, or wherever the pass begins."""
        start = leg[0]
        if self._shots is None:  # A pass that begins midway must go on looking for what is hidden there.
            for frame, keyframe in self._keyframes.items():
                if (start - frame) * leg.step > 0:
                    self._regions.observe(keyframe.seed().areas())
                    self._regions.lose(self._footage.grid.every(8))
        self._shots = Shots(self._footage, start)
        self._pace = Pace()
        self._prior_model.observe(seed, is_given=True)
        self._assessor.restart(self._keyframes.get(start), seed)
        if self._memory:
            self._memory.restart(start, seed)

    def _plan(self, last: Estimate, index: int, leg: range, helper: Helper) -> Patch:
        """Begin the work on later frames. Returns the part of this one that must be looked at."""
        regions = self._regions
        found = None
        if self._memory and self._settings.memory:
            every = self._pace.interval(self._settings.memory.every)
            self._memory.advance(index, leg, every, last, regions.lost, regions.in_doubt, helper)
            found = self._memory.find(regions.lost)
        region = self._prior_model.surroundings(last, found)
        if index + leg.step in leg and self._is_wide(index + leg.step):
            self._planner.begin(index + leg.step, region, regions.usual_area, helper)
        return region

    def _is_wide(self, index: int) -> bool:
        return index % self._pace.interval(self._settings.wide_every) == 0

    def _look(
        self, last: Estimate, previous: int, index: int, region: Patch, shots: Shots, helper: Helper
    ) -> Observation:
        """The features of frame `index`, which other threads make, and its prior."""
        footage = self._footage
        areas = self._regions.usual_area
        with self._time("cues and priors"):
            view = self._planner.view(index, region, areas, is_wide=self._is_wide(index))
            image = self._planner.image_features(index, view, helper)
            flows = Flows.of(footage, view, index)
            warp = Warp.of(footage, flows, last, previous)
            readout = self._read_memory(index, view)
            matched = readout.labels[1:] if readout else None
            coarse = CoarseMotion.of(view, flows, warp.objects, warp.reliability, matched)
            is_cut = self._settings.detects_cuts and shots.is_cut(previous, index, coarse.reliability.mean())
            if is_cut:
                view = self._planner.wide(footage.grid, areas)
                image = self._planner.image_features(index, view, helper)
                flows = Flows.of(footage, view, index, cut_off=previous)
                nothing = warp.objects.new_zeros(len(warp.objects), *view.level(1).size)
                coarse = CoarseMotion.of(view, flows, nothing)
                if self._memory:
                    self._memory.cut(index, is_elsewhere=shots.is_elsewhere)
                readout = self._read_memory(index, view)
            cues = helper.submit(self._cues, view, flows, coarse, readout)
            if is_cut:
                prior = self._prior_model.anywhere(view)
            else:
                back = coarse.flows[flows.frames.index(previous)]
                prior = self._prior_model.expect(last, view, warp, coarse, back)
            if readout:
                prior = with_memory(prior, readout)
        features = self._trainer.features(image.result(), cues.result())
        return Observation(index, view, image.result().picture, features, coarse, prior)

    def _cues(self, view: View, flows: Flows, coarse: CoarseMotion, readout: Readout | None) -> Cues:
        with self._time("cues and priors"):
            semantics = readout.features[:, ::2, ::2] if readout else None
            return Cues.of(self._footage, view, flows, coarse, semantics)

    def _read_memory(self, index: int, view: View) -> Readout | None:
        return self._memory.read(index, view.level(2), self._regions.usual_area) if self._memory else None

    def _decide(self, observation: Observation, shots: Shots) -> Estimate:
        """The estimate of a frame, with its confidence."""
        prior = observation.prior
        regions = self._regions
        with self._time("classifier"):
            part = observation.features.part(prior.box)
            logits = self._trainer.classifier.logits(part.levels)
            prior = sparing_thin_parts(prior, logits)
            logits = prior.added_to(logits)
        with self._time("smoothing"):
            probabilities = mean_field(logits, part.colours, radius=self._settings.smoothing_radius)
            estimate = Estimate(probabilities, prior.patch)
            visible = regions.shares(estimate.areas())
        if self._memory:
            returning = regions.in_doubt & (visible >= LOST)
            estimate = self._memory.without_strangers(
                observation.number, estimate, returning, regions.usual_area
            )
            visible = regions.shares(estimate.areas())
        probabilities = estimate.probabilities
        labels = PseudoLabels(observation._replace(prior=prior), probabilities, visible, regions.usual_area)
        self._unlearned = None if shots.is_elsewhere else labels
        is_noise = (visible > 0) & (visible < np.where(regions.visible > 0, _SPECK, LOST))
        if is_noise.any():
            shares = from_host(np.where(is_noise, _UNSEEN_SHARE, 1)[:, None, None], logits.device)
            estimate = Estimate.of_objects(probabilities[1:] * shares, estimate.patch)
        self._prior_model.observe(estimate)
        with self._time("confidence"):
            rows, columns = on_level(prior.box, 2)
            carried = observation.coarse.objects[:, rows, columns] > 0.5
            dissent = 1 - agreement(estimate.masks[:, ::4, ::4], carried)
            scores = self._assessor.rate(estimate, dissent, regions.visible)
            self._pace.observe(dissent, self._assessor.contact, np.where(regions.known, regions.visible, 1))
            return estimate.rated(scores.clip(0, UNSEEN) if shots.is_elsewhere else scores)
