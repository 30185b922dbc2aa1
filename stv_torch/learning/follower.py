"""Following objects from frame to frame with a classifier that keeps learning."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from stv_torch.clip.footage import Footage
from stv_torch.clip.shots import Shots
from stv_torch.clip.windows import Windows
from stv_torch.core.devices import Helper
from stv_torch.core.grids import from_host
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.patches import Estimate
from stv_torch.learning.cues import Cues
from stv_torch.learning.features import on_level
from stv_torch.learning.lookout import Lookout
from stv_torch.learning.mean_field import mean_field
from stv_torch.learning.priors import PriorModel, Priors
from stv_torch.learning.pseudo_labels import Observation, PseudoLabels
from stv_torch.learning.survey import Survey
from stv_torch.learning.training import Trainer, Training
from stv_torch.learning.warp import Flows, Warp
from stv_torch.models.loading import load_backbone
from stv_torch.propagation.confidence import UNSEEN, Assessor, Signs, agreement

_SPECK = 0.005  # Less than this share of an object's usual area is noise.
_COMEBACK = 0.1  # The share that an object needs to be found again once it is lost.
_UNSEEN_SHARE = 0.3  # Of its probability, an object that is not seen keeps too little to win a pixel.
# Near the fit. Real clips seldom lose half an object at once, so the weight of a jolt is set by hand.
_SIGNS = Signs(doubt=3.1, settled_doubt=8.0, dissent=0.1, contact=0.25, change=0.12, jolt=0.5)
_SMOOTHED_SHARE = 0.12  # Of the searched pixels.


@dataclass(frozen=True, kw_only=True)
class Learned(Training):
    """Appearance learned from the video itself. The defaults are those of `accurate`."""

    needs_trajectories = False

    wide_every: int = 2  # frames; on the others only the objects' surroundings are looked at
    smoothing_radius: int = 3
    priors: Priors = field(default_factory=Priors)
    signs: Signs = _SIGNS  # the weights of confidence

    def follower(
        self, windows: Windows, keyframes: Mapping[int, Keyframe], earlier: object = None
    ) -> "LearnedFollower":
        """A follower for one pass through the video."""
        return LearnedFollower(
            self, windows.footage, keyframes, earlier if isinstance(earlier, LearnedFollower) else None
        )


class LearnedFollower:
    """Classifies each frame near where the objects are expected, then learns from it."""

    def __init__(
        self,
        settings: Learned,
        footage: Footage,
        keyframes: Mapping[int, Keyframe],
        earlier: "LearnedFollower | None",
    ) -> None:
        self._settings, self._footage, self._keyframes = settings, footage, keyframes
        self._time = footage.stopwatch
        with self._time("loading"):
            load_backbone(self._footage.device)
        objects = len(next(iter(keyframes.values())).speaks_of) - 1
        self._prior_model = PriorModel(settings.priors, self._footage, objects, settings.pixels)
        self._trainer: Trainer = Trainer(settings, footage, None if earlier is None else earlier._trainer)
        self._lookout = Lookout(
            footage, self._prior_model, self._trainer.see, settings.pixels, settings.wide_every
        )
        # The newest frame: it is learned while the next is looked at.
        self._unlearned: PseudoLabels | None = None
        self._assessor = Assessor(settings.signs, objects)
        self._shots: Shots | None = None

    def follow(self, seed: Estimate, leg: range) -> Iterator[Estimate]:
        """The estimates of the frames after the seed's."""
        if self._shots is None:
            self._recall([frame for frame in self._keyframes if (leg[0] - frame) * leg.step > 0])
        if self._shots is None or leg[0] in self._keyframes:
            self._shots = Shots(self._footage, leg[0])
            self._prior_model.observe(seed, anew=True)
            self._assessor.restart(self._keyframes.get(leg[0]), seed)
        with Helper(self._footage.device, threads=2) as helper:
            for index in self._footage.ahead(leg[1:]):
                if index + leg.step in leg:
                    self._lookout.begin(index + leg.step, seed, helper)
                unlearned, self._unlearned = self._unlearned, None
                with helper.doing(self._trainer.learn, self._keyframes, index - leg.step, unlearned):
                    observation = self._look(seed, index - leg.step, index, self._shots)
                seed = self._decide(observation, self._shots)
                yield seed

    def _recall(self, passed: list[int]) -> None:
        """A pass that begins midway must go on looking for the objects that are hidden there."""
        for frame in passed:
            self._prior_model.regions.observe(self._keyframes[frame].seed().areas())
            self._prior_model.regions.lose(self._footage.grid.every(8))

    def _look(self, last: Estimate, previous: int, index: int, shots: Shots) -> Observation:
        footage, model, lookout = self._footage, self._prior_model, self._lookout
        with self._time("cues and priors"):
            view = lookout.view(index, last)
            flows = Flows.of(footage, view, index)
            warp = Warp.of(footage, flows, last, previous)
            survey = Survey.of(view, flows, warp.objects, warp.reliability)
            if shots.is_cut(previous, index, float(survey.reliability.mean())):
                view = lookout.wide(footage.grid)
                flows, prior = Flows.of(footage, view, index, cut_off=previous), model.anywhere(view)
                survey = Survey.of(
                    view, flows, warp.objects.new_zeros(len(warp.objects), *view.level(1).size)
                )
            else:
                prior = model.expect(last, view, warp, survey, survey.flows[flows.frames.index(previous)])
            cues = Cues.of(footage, view, flows, survey)
        seen = lookout.seen(index, view)
        return Observation(index, view, seen.picture, self._trainer.features(seen, cues), survey, prior)

    def _decide(self, observation: Observation, shots: Shots) -> Estimate:
        prior, regions = observation.prior, self._prior_model.regions
        with self._time("classifier"):
            part = observation.features.part(prior.box)
            logits = self._trainer.classifier.logits(part.levels)
            logits = prior.decide(logits, self._trainer.likeness)
        with self._time("smoothing"):
            pixels = int(_SMOOTHED_SHARE * logits[0].numel())
            probabilities = mean_field(
                logits, part.colours, radius=self._settings.smoothing_radius, pixels=pixels
            )
            estimate = Estimate(probabilities, prior.patch)
            visible = estimate.areas() / np.maximum(regions.usual_area, 1e-6)
        if not shots.is_elsewhere:
            self._unlearned = PseudoLabels(observation, probabilities, visible, regions.usual_area)
        is_noise = (visible > 0) & (visible < np.where(regions.visible > 0, _SPECK, _COMEBACK))
        if is_noise.any():
            shares = from_host(np.where(is_noise, _UNSEEN_SHARE, 1)[:, None, None], logits.device)
            estimate = Estimate.of_objects(probabilities[1:] * shares, estimate.patch)
        self._prior_model.observe(estimate)
        return self._rated(estimate, observation, shots)

    def _rated(self, estimate: Estimate, observation: Observation, shots: Shots) -> Estimate:
        with self._time("confidence"):
            rows, columns = on_level(observation.prior.box, 2)
            carried = observation.survey.objects[:, rows, columns] > 0.5
            dissent = 1 - agreement(estimate.levels[:, ::4, ::4] > 127, carried)
            scores = self._assessor.rate(estimate, dissent, self._prior_model.regions.visible)
            return estimate.rated(scores.clip(0, UNSEEN) if shots.is_elsewhere else scores)
