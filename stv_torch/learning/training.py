"""What the classifier is taught, and when: the given frames first, then each frame that it has labelled."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from stv_torch.clip.footage import Footage, Recent
from stv_torch.core.keyframes import Keyframe
from stv_torch.learning.augmentation import Example, ReferenceFrame
from stv_torch.learning.classifier import Classifier
from stv_torch.learning.cues import Cues
from stv_torch.learning.features import Features, Seen
from stv_torch.learning.learner import Learner
from stv_torch.learning.likeness import likeness, mean_features
from stv_torch.learning.pseudo_labels import PseudoLabels
from stv_torch.learning.samples import Samples, concatenate, pick
from stv_torch.models.foreign_backbone import ForeignBackbone

_BUILT_REFERENCES = 32  # Kept from first training, at a few megabytes each.
_REFERENCES = 4  # The latest keyframes, whose objects are pasted in turn.
_KEYFRAME_SAMPLES, _COPY_SAMPLES = 9, 4.5  # In batches.
_CORRECTION_SHARE = 0.3  # Of first training's steps, for a keyframe that comes after it.
_CROWD_RATE = 0.5  # Of the learning rate, with several objects: what tells them apart is often slight.


@dataclass(frozen=True, kw_only=True)
class Training:
    """The classifier and its training. The defaults are those of `accurate`."""

    backbone: ForeignBackbone | None = None  # in place of the built-in one
    pixels: int = 480 * 854  # of the backbone's picture
    cues: bool = True  # whether motion and position are among its inputs
    hidden: tuple[int, ...] = (128, 64)
    copies: int = 4  # altered ones of a given frame
    first_steps: int = 200
    steps: int = 8  # for each later frame
    batch: int = 1408
    rate: float = 4e-3
    seed: int = 0
    paste_every: int = 2  # frames
    paste_side: int = 257  # of the crop that the objects are pasted into; 0 for none


class Trainer:
    """Keeps one pass's classifier up to date. It may go on from what an `earlier` one has learned."""

    def __init__(self, settings: Training, footage: Footage, earlier: "Trainer | None" = None) -> None:
        self._settings, self._footage, self._earlier = settings, footage, earlier
        self._random = np.random.default_rng(settings.seed)
        self._built: Recent[ReferenceFrame] = Recent(_BUILT_REFERENCES)
        self._references: list[ReferenceFrame] = []
        self._learned: dict[int, Keyframe] = {}
        self._learner: Learner | None = None
        self._looks = np.zeros((1, 1))  # each object's features, summed over the given frames
        self.likeness = 1.0  # how far some objects look alike

    @property
    def classifier(self) -> Classifier:
        """As it is after the last call of `learn`."""
        assert self._learner is not None
        return self._learner.classifier

    @property
    def _rate(self) -> float:
        return self._settings.rate * (_CROWD_RATE if self.classifier.classes > 2 else 1)

    def see(self, picture: Tensor) -> Seen:
        """The costly part of the classifier's inputs. Any thread may ask for it."""
        with self._footage.stopwatch("backbone"):
            return Seen.of(picture, self._settings.backbone)

    def features(self, seen: Seen, cues: Cues) -> Features:
        """The classifier's inputs."""
        with self._footage.stopwatch("backbone"):
            cues = cues if self._settings.cues else Cues(*map(torch.zeros_like, cues))
            return Features.of(seen, cues)

    def learn(self, keyframes: Mapping[int, Keyframe], frame: int, labels: PseudoLabels | None) -> None:
        """Take in any keyframes that are new, and then the `frame` that the pass has reached."""
        if self._learner is None or (frame in keyframes and self._learned.get(frame) is not keyframes[frame]):
            with self._footage.stopwatch("first training"):
                self._learn_keyframes(keyframes)
        if frame in keyframes:
            reference = self._reference(frame, keyframes[frame])
            # Pastes are there to show true boundaries, which a mended mask does not have.
            if reference.areas.any() and not reference.keyframe.is_mended:
                self._references = [*self._references, reference][-_REFERENCES:]
        elif labels is not None:
            with self._footage.stopwatch("training"):
                self._learn_frame(labels)

    def _learn_keyframes(self, keyframes: Mapping[int, Keyframe]) -> None:
        settings, earlier, self._earlier = self._settings, self._earlier, None
        classes = len(next(iter(keyframes.values())).speaks_of)
        if earlier and earlier._learner and earlier.classifier.classes == classes:
            self._learner, self._learned = copy.deepcopy(earlier._learner), dict(earlier._learned)
            self._built, self._references = earlier._built, earlier._references
            self._looks, self.likeness = earlier._looks, earlier.likeness
        new = {
            index: keyframe
            for index, keyframe in keyframes.items()
            if self._learned.get(index) is not keyframe
        }
        copies = min(settings.copies, 2 * settings.copies // len(keyframes)) if self._learner is None else 1
        given = {}
        for index, keyframe in new.items():
            reference, parts = self._reference(index, keyframe), []
            for number, example in enumerate(reference.copies(copies)):
                count = int((_COPY_SAMPLES if number else _KEYFRAME_SAMPLES) * settings.batch)
                features = self.features(self.see(example.picture), example.cues)
                parts.append(self._pick(example, features, reference.speaks_of, count))
                if not number and classes > 2:
                    self._looks = self._looks + mean_features(features.levels[3], example.labels, classes)
                    self.likeness = likeness(self._looks)
            given[index] = concatenate(parts)
        steps = settings.first_steps
        if self._learner is None:
            self._learner = Learner(
                concatenate([*given.values()]),
                features,
                settings.hidden,
                settings.batch,
                self._random,
            )
        else:
            steps = int(_CORRECTION_SHARE * steps) * bool(new)
            self._learner.forget_frames()
        self._learner.set_given(given, keep=keyframes.keys())
        self._learner.train(steps, self._rate)
        self._learned = dict(keyframes)

    def _learn_frame(self, frame: PseudoLabels) -> None:
        settings, observation, learner = self._settings, frame.observation, self._learner
        assert learner is not None
        (labels, usable), known = frame.labels(), np.array([True, *(frame.usual_area > 0)])
        learner.add_frame(
            pick(observation.features, labels, usable, known, learner.frame_samples, self._random)
        )
        turn, wait = divmod(observation.number, settings.paste_every)
        if settings.paste_side and self._references and not wait:
            reference = self._references[turn % len(self._references)]
            example = reference.pasted(observation, labels, frame.usual_area, settings.paste_side)
            features = self.features(self.see(example.picture), example.cues)
            learner.add_paste(self._pick(example, features, known, learner.paste_samples))
        learner.train(settings.steps, self._rate)

    def _reference(self, index: int, keyframe: Keyframe) -> ReferenceFrame:
        return self._built.get(
            keyframe,
            lambda _: ReferenceFrame(
                self._footage, index, keyframe, self._settings.pixels, self._settings.seed
            ),
        )

    def _pick(self, example: Example, features: Features, speaks_of: np.ndarray, count: int) -> Samples:
        return pick(features, example.labels, example.usable, speaks_of, count, self._random)
