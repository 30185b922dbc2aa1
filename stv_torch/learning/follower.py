"""Following objects from frame to frame with a classifier that keeps learning."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.clip.footage import Recent
from stv_torch.clip.windows import Windows
from stv_torch.core.devices import Helper
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.patches import Estimate
from stv_torch.learning.augmentation import Example, ReferenceFrame
from stv_torch.learning.backbone import load_backbone
from stv_torch.learning.cues import Cues
from stv_torch.learning.features import Features
from stv_torch.learning.learner import Learner
from stv_torch.learning.mean_field import mean_field
from stv_torch.learning.priors import PriorModel, Priors
from stv_torch.learning.pseudo_labels import Observation, PseudoLabels
from stv_torch.learning.samples import Samples, concatenate, pick
from stv_torch.learning.view import View

_OUTPUT_THRESHOLD = 0.5  # In logits. It cuts halos.
_SPECK = 0.005  # Less than this share of an object's usual area is noise.
_COMEBACK = 0.1  # The share that an object needs to be found again once it is lost.
_UNSEEN_SHARE = 0.3  # Of its probability, an object that is not seen keeps too little to win a pixel.
_BUILT_REFERENCES = 32  # Kept from first training, at a few megabytes each.
_REFERENCES = 4  # The latest keyframes, whose objects are pasted in turn.
# Pixels to learn from, in batches.
_KEYFRAME_SAMPLES, _COPY_SAMPLES, _FRAME_SAMPLES, _PASTE_SAMPLES = 16, 8, 7 / 6, 2
# Inputs are standardised by their spread on the given frames, plus a floor. Where nothing moves there, later
# motion would dwarf every other input. Shrinking the flow cues raises their floor.
_MOTION_SCALE = 0.2


@dataclass(frozen=True, kw_only=True)
class Learned:
    """Appearance learned from the video itself. The defaults are those of `accurate`."""

    needs_trajectories = False

    pixels: int = 480 * 854  # of the backbone's picture
    hidden: tuple[int, ...] = (128, 64)
    copies: int = 4  # altered ones of a given frame
    first_steps: int = 250
    steps: int = 16  # for each later frame
    batch: int = 768
    wide_every: int = 2  # frames; on the others only the objects' surroundings are looked at
    paste_side: int = 257  # of the crop of a wide frame that the objects are pasted into; 0 for none
    smoothing_radius: int = 3
    cues: bool = True
    priors: Priors = field(default_factory=Priors)

    def follower(self, windows: Windows, keyframes: Mapping[int, Keyframe]) -> "LearnedFollower":
        """A follower for one pass through the video."""
        return LearnedFollower(self, windows, keyframes)


class LearnedFollower:
    """Classifies each frame near where the objects are expected, then learns from it."""

    def __init__(self, settings: Learned, windows: Windows, keyframes: Mapping[int, Keyframe]) -> None:
        self._settings, self._footage = settings, windows.footage
        self._keyframes, self._time = keyframes, windows.footage.stopwatch
        self._generator = torch.Generator(self._footage.device).manual_seed(0)
        with self._time("loading"):
            load_backbone(self._footage.device)
        objects = len(next(iter(keyframes.values())).speaks_of) - 1
        self._prior_model = PriorModel(settings.priors, self._footage, objects, settings.pixels)
        self._built: Recent[ReferenceFrame] = Recent(_BUILT_REFERENCES)
        self._references: list[ReferenceFrame] = []
        self._unlearned: PseudoLabels | None = (
            None  # The newest frame. It is learned while the next is looked at.
        )

    def follow(self, seed: Estimate, leg: range) -> Iterator[Estimate]:
        """The estimates of the frames after the seed's."""
        if leg[0] in self._keyframes:
            self._prior_model.observe(seed, anew=True)
            if (reference := self._reference(leg[0])).area:
                self._references = [*self._references, reference][-_REFERENCES:]
        with Helper(self._footage.device) as helper:
            for index in self._footage.ahead(leg[1:]):
                with helper.doing(self._learn, self._unlearned):
                    observation = self._look(seed, index - leg.step, index)
                seed = self._decide(observation)
                yield seed

    def _look(self, last: Estimate, previous: int, index: int) -> Observation:
        settings = self._settings
        with self._time("cues and priors"):
            area = float(self._prior_model.regions.usual_area.sum())
            view = View.around(last.patch, area, self._footage.size, settings.pixels)
            view = view.narrowed(last.patch, self._footage.size) if index % settings.wide_every else view
            prior = self._prior_model.expect(last, view, previous, index)
            cues = Cues.of(self._footage, view, index, prior.objects)
        picture = view.look(self._footage, index)
        return Observation(index, view, picture, self._features(picture, cues), prior)

    def _decide(self, observation: Observation) -> Estimate:
        prior, regions = observation.prior, self._prior_model.regions
        with self._time("classifier"):
            part = observation.features.part(prior.box)
            logits = self._learner.classifier.logits(part.levels)
            logits = prior.decide(logits)
            logits[0] += _OUTPUT_THRESHOLD
        with self._time("smoothing"):
            probabilities = mean_field(logits, part.colours, radius=self._settings.smoothing_radius)
            estimate = Estimate(probabilities, prior.patch)
            visible = estimate.areas() / regions.usual_area.clamp_min(1e-6)
        self._unlearned = PseudoLabels(observation, probabilities, visible, regions.usual_area)
        is_seen = visible > torch.where(regions.visible > 0, _SPECK, _COMEBACK)
        doubt = torch.where(is_seen, 1.0, _UNSEEN_SHARE)[:, None, None]
        estimate = Estimate.of_objects(probabilities[1:] * doubt, estimate.patch)
        self._prior_model.observe(estimate)
        return estimate

    def _first_learner(self) -> Learner:
        settings, parts = self._settings, []
        copies = min(settings.copies, 2 * settings.copies // len(self._keyframes))
        with self._time("first training"):
            for index, keyframe in self._keyframes.items():
                for number, example in enumerate(self._reference(index).copies(copies)):
                    count = (_COPY_SAMPLES if number else _KEYFRAME_SAMPLES) * settings.batch
                    parts.append(self._pick(example, keyframe.speaks_of, count))
            learner = Learner(concatenate(parts), settings.hidden, settings.batch, self._generator)
            learner.train(settings.first_steps)
        return learner

    def _learn(self, pseudo_labels: PseudoLabels | None) -> None:
        """From the last frame; or, before the first one, from the keyframes."""
        if pseudo_labels is None:
            self._learner = self._first_learner()
            return
        settings, observation = self._settings, pseudo_labels.observation
        with self._time("training"):
            labels, usable = pseudo_labels.labels()
            known = F.pad(pseudo_labels.usual_area > 0, (1, 0), value=True)
            self._learner.add_frame(
                pick(
                    observation.features,
                    labels,
                    usable,
                    known,
                    int(_FRAME_SAMPLES * settings.batch),
                    self._generator,
                )
            )
            turn, is_narrow = divmod(observation.number, settings.wide_every)
            if settings.paste_side and self._references and not is_narrow:
                reference = self._references[turn % len(self._references)]
                usual = float((pseudo_labels.usual_area * reference.keyframe.speaks_of[1:]).sum())
                example = reference.pasted(
                    observation.picture, observation.view, labels > 0, usual, settings.paste_side
                )
                self._learner.add_paste(self._pick(example, known, _PASTE_SAMPLES * settings.batch))
            self._learner.train(settings.steps)

    def _reference(self, index: int) -> ReferenceFrame:
        return self._built.get(
            index,
            lambda _: ReferenceFrame(self._footage, index, self._keyframes[index], self._settings.pixels),
        )

    def _features(self, picture: Tensor, cues: Cues) -> Features:
        cues = cues._replace(motion=cues.motion * _MOTION_SCALE)
        with self._time("backbone"):
            return Features.of(picture, cues if self._settings.cues else Cues(*map(torch.zeros_like, cues)))

    def _pick(self, example: Example, speaks_of: Tensor, count: int) -> Samples:
        features = self._features(example.picture, example.cues)
        return pick(features, example.labels, example.usable, speaks_of, count, self._generator)
