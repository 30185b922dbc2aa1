"""What the classifier is taught, and when: the given frames first, then each frame that it has labelled."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.recent import Recent
from stv_torch.learning.features.cues import Cues
from stv_torch.learning.features.pyramid import Features, ImageFeatures
from stv_torch.learning.features.view import USUAL_PIXELS
from stv_torch.learning.pace import Pace
from stv_torch.learning.training.augmentation import Example, ReferenceFrame
from stv_torch.learning.training.classifier import Classifier
from stv_torch.learning.training.pseudo_labels import PseudoLabels
from stv_torch.learning.training.replay import ReplayBuffer
from stv_torch.learning.training.samples import Samples, concatenate, pick
from stv_torch.memory.semantic import SemanticMemory
from stv_torch.models.loading import Backbone

_BUILT_REFERENCES = 32  # Kept from first training, at a few megabytes each.
_PASTED_REFERENCES = 4  # The latest keyframes, whose objects are pasted in turn.
_KEYFRAME_SAMPLES = 9  # In batches. An altered copy gives half as many.
_CORRECTION_SHARE = 0.3  # Of first training's steps, for a keyframe that comes after it.


@dataclass(frozen=True, kw_only=True)
class TrainerSettings:
    """The classifier and its training. The defaults are those of `accurate`."""

    pixels: int = USUAL_PIXELS  # of the backbone's picture
    cues: bool = True  # whether motion and position are among its inputs
    hidden: tuple[int, ...] = (128, 64)
    copies: int = 4  # altered ones of a given frame
    first_steps: int = 140
    steps: int = 4  # for each later frame
    batch: int = 2048  # large, since a GPU pays for each step and hardly for each sample
    rate: float = 6e-3  # halved for several objects, since what tells them apart is often slight
    seed: int = 0
    paste_every: int = 2  # frames
    paste_side: int = 257  # of the crop that the objects are pasted into; 0 for none


class Trainer:
    """Keeps one pass's classifier up to date. It may go on from what an `earlier` one has learned."""

    def __init__(
        self,
        settings: TrainerSettings,
        footage: Footage,
        backbone: Backbone,
        memory: SemanticMemory | None,
        earlier: "Trainer | None" = None,
    ) -> None:
        self._settings = settings
        self._footage = footage
        self._backbone = backbone
        self._memory = memory
        self._earlier = earlier
        self._random = np.random.default_rng(settings.seed)
        self._built: Recent[ReferenceFrame] = Recent(_BUILT_REFERENCES)
        self._pasted: list[ReferenceFrame] = []
        self._learned: dict[int, Keyframe] = {}
        self._replay: ReplayBuffer | None = None

    @property
    def classifier(self) -> Classifier:
        """As it is after the last call of `learn`."""
        assert self._replay is not None
        return self._replay.classifier

    @property
    def _rate(self) -> float:
        return self._settings.rate / (2 if self.classifier.classes > 2 else 1)

    def encode(self, picture: Tensor) -> ImageFeatures:
        """The costly part of the classifier's inputs. Any thread may ask for it."""
        with self._footage.stopwatch("backbone"):
            return ImageFeatures.of(picture, self._backbone)

    def features(self, image: ImageFeatures, cues: Cues) -> Features:
        """The classifier's inputs."""
        with self._footage.stopwatch("features"):
            if not self._settings.cues:
                cues = Cues(*map(torch.zeros_like, cues))._replace(semantics=cues.semantics)
            return Features.of(image, cues)

    def learn(
        self, keyframes: Mapping[int, Keyframe], frame: int, labels: PseudoLabels | None, pace: Pace
    ) -> None:
        """Take in any keyframes that are new, and then the `frame` that the pass has reached."""
        if self._replay is None or (frame in keyframes and self._learned.get(frame) is not keyframes[frame]):
            with self._footage.stopwatch("first training"):
                self._learn_keyframes(keyframes)
        if frame in keyframes:
            reference = self._reference(frame, keyframes[frame])
            # Pastes are there to show true boundaries, which a mended mask does not have.
            if reference.areas.any() and not reference.keyframe.is_mended:
                self._pasted = [*self._pasted, reference][-_PASTED_REFERENCES:]
        elif labels is not None and frame % pace.interval(1) == 0:
            with self._footage.stopwatch("training"):
                self._learn_frame(labels, pace.interval(self._settings.paste_every))

    def _inherit(self, classes: int) -> None:
        """Copy what the earlier trainer has learned, if that was of as many classes, and let go of it."""
        earlier = self._earlier
        self._earlier = None
        if earlier and earlier._replay and earlier.classifier.classes == classes:
            self._replay = copy.deepcopy(earlier._replay)
            self._learned = dict(earlier._learned)
            self._built = earlier._built
            self._pasted = earlier._pasted

    def _learn_keyframes(self, keyframes: Mapping[int, Keyframe]) -> None:
        settings = self._settings
        self._inherit(len(next(iter(keyframes.values())).speaks_of))
        copies = 1 if self._replay else min(settings.copies, 2 * settings.copies // len(keyframes))
        given = {}
        for index, keyframe in keyframes.items():
            if self._learned.get(index) is not keyframe:
                given[index], layout = self._keyframe_samples(self._reference(index, keyframe), copies)
        steps = settings.first_steps
        if self._replay is None:
            everything = concatenate([*given.values()])
            self._replay = ReplayBuffer(everything, layout, settings.hidden, settings.batch, self._random)
        else:
            steps = int(_CORRECTION_SHARE * steps) if given else 0
            self._replay.forget_frames()
        self._replay.set_given(given, keep=keyframes.keys())
        self._replay.train(steps, self._rate)
        self._learned = dict(keyframes)

    def _keyframe_samples(self, reference: ReferenceFrame, copies: int) -> tuple[Samples, Features]:
        """Samples of a keyframe and its altered copies, and the last features that they were taken from."""
        count = _KEYFRAME_SAMPLES * self._settings.batch
        parts: list[Samples] = []
        for example in reference.copies(copies):
            features = self.features(self.encode(example.picture), example.cues)
            parts.append(self._pick(example, features, reference.speaks_of, count // 2 if parts else count))
        return concatenate(parts), features

    def _learn_frame(self, frame: PseudoLabels, paste_every: int) -> None:
        settings = self._settings
        observation = frame.observation
        replay = self._replay
        assert replay is not None
        labels, usable = frame.labels()
        known = np.array([True, *(frame.usual_area > 0)])
        samples = pick(observation.features, labels, usable, known, replay.frame_samples, self._random)
        replay.add_frame(samples)
        turn, wait = divmod(observation.number, paste_every)
        if settings.paste_side and self._pasted and not wait:
            reference = self._pasted[turn % len(self._pasted)]
            example = reference.pasted(observation, labels, frame.usual_area, settings.paste_side)
            features = self.features(self.encode(example.picture), example.cues)
            replay.add_paste(self._pick(example, features, known, replay.paste_samples))
        replay.train(settings.steps, self._rate)

    def _reference(self, index: int, keyframe: Keyframe) -> ReferenceFrame:
        def build(_: Keyframe) -> ReferenceFrame:
            settings = self._settings
            return ReferenceFrame(
                self._footage, index, keyframe, settings.pixels, settings.seed, self._memory
            )

        return self._built.get(keyframe, build)

    def _pick(self, example: Example, features: Features, speaks_of: np.ndarray, count: int) -> Samples:
        return pick(features, example.labels, example.usable, speaks_of, count, self._random)
