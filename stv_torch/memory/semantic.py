"""The memory on one pass through a video: what it holds, and when it matches."""

from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from stv_torch.clip.carrying import trace
from stv_torch.clip.footage import Footage
from stv_torch.core.devices import Helper
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.patches import Estimate, Patch
from stv_torch.memory.crops import box_around, box_of, extrapolated, token_grid
from stv_torch.memory.encoding import Encoder
from stv_torch.memory.given import choose_frames, completed, overruled
from stv_torch.memory.matching import (
    LEAST_TOKENS,
    TRUSTED_TOKENS,
    LabelledFrame,
    look_alikes,
    rebalanced,
    resemblance,
    vote,
)
from stv_torch.memory.readout import BROKEN, FOUND, Match, Readout, read_matches
from stv_torch.memory.recognition import recognised
from stv_torch.models.dino import Tokenizer

_RECENT_FRAMES = 4


@dataclass(frozen=True, kw_only=True)
class MemorySettings:
    """How much the memory looks at. The defaults are those of `accurate`."""

    tokens: int = 600  # of a matched frame
    every: int = 4  # frames
    components: int = 48  # of the tokens, which the classifier gets as features


class SemanticMemory:
    """Holds a few given frames and the last few matched ones, whatever the video's length.

    It matches ahead of the classifier, but only within the leg that it is given. So a tracker's, whose legs
    are one step long, carries its labels forward only. The classifier's masks only say where to look.
    """

    def __init__(
        self,
        settings: MemorySettings,
        dino: Tokenizer,
        footage: Footage,
        keyframes: Mapping[int, Keyframe],
        encoder: Encoder | None = None,
    ) -> None:
        self._settings = settings
        self._dino = dino
        self._footage = footage
        self._keyframes = keyframes
        self._encoder = encoder or Encoder(dino, footage, settings.tokens, settings.components)
        self._shown = WeakKeyDictionary[Keyframe, np.ndarray]()  # the (N,) objects on each
        self._given: list[LabelledFrame] = []
        self._knows = np.zeros(0, bool)  # (N,) the objects on those
        self._look_alikes: Tensor  # (N, N) among those
        self._recent: deque[LabelledFrame] = deque(maxlen=_RECENT_FRAMES)
        self._sightings: dict[int, LabelledFrame] = {}  # of each object, from shortly before it was lost
        self._matches: deque[Match] = deque(maxlen=2)  # around the frame that the pass has reached
        self._begun: dict[int, tuple[Patch, Future[Tensor]]] = {}
        self._boxes: deque[np.ndarray | None] = deque(maxlen=_RECENT_FRAMES)  # of the last estimates
        self._newest_labels: np.ndarray | None = None  # on the host, once they have been asked for
        self._is_elsewhere = False

    def for_another_pass(self, keyframes: Mapping[int, Keyframe]) -> "SemanticMemory":
        """An empty memory with the same features, which need not encode the same keyframes again."""
        return SemanticMemory(self._settings, self._dino, self._footage, keyframes, self._encoder)

    def restart(self, number: int, seed: Estimate) -> None:
        """Hold the keyframes near a frame, and go on from it. A keyframe outdates the recent frames."""
        for keyframe in self._keyframes.values():
            if keyframe not in self._shown:
                self._shown[keyframe] = keyframe.seed().areas() > 0
        shown = {frame: self._shown[keyframe] for frame, keyframe in self._keyframes.items()}
        chosen = choose_frames(shown, number)
        held = [self._encoder.given_frame(frame, self._keyframes[frame]) for frame in chosen]
        self._knows = np.any([shown[frame] for frame in chosen], 0)
        self._given = [completed(given, held) for given in held]
        self._look_alikes = look_alikes(self._given)
        self._encoder.fit_features(self._given)
        self._is_elsewhere = False
        if number not in chosen:
            self._begin_at(number, box_of(seed))
            return
        place = chosen.index(number)
        if self._recent and not held[place].is_complete:
            others = self._given[:place] + self._given[place + 1 :]
            guess = vote(held[place].frame.tokens, others, list(self._recent))
            self._given[place] = held[place].frame._replace(labels=overruled(guess, held[place]))
        self._recent.clear()
        self._sightings.clear()
        self._forget_course()
        self._publish(self._given[place])

    def cut(self, number: int, *, is_elsewhere: bool) -> None:
        """Search all of the frame after a cut. Nothing is remembered of another scene."""
        self._is_elsewhere = is_elsewhere
        self._begin_at(number, None)

    def advance(
        self,
        number: int,
        leg: range,
        every: int,
        last: Estimate,
        lost: np.ndarray,
        in_doubt: np.ndarray,
        helper: Helper,
    ) -> None:
        """Get ready to read frame `number`, with a match on the multiples of `every`.

        Those look around the `last` estimate, or at the whole frame if any of the (N,) objects is `lost`.
        One that is `in_doubt` keeps its last sighting.
        """
        self._boxes.append(None if lost.any() else box_of(last))
        if self._recent:
            self._sightings |= dict.fromkeys(np.flatnonzero(~in_doubt).tolist(), self._recent[0])
        newest = self._matches[-1].frame.number
        latest = next(reversed(self._begun), newest)
        # A frame's tokens are begun half an interval before they are needed, to run beside other work.
        while (lead := (latest - number) * leg.step) < (self._settings.every + 1) // 2:
            after = number * leg.step + max(lead, -1)
            latest = (after // every + 1) * every * leg.step
            if latest not in leg:
                break
            box = extrapolated(list(self._boxes), abs(latest - number) + 1)
            grid = token_grid(box, self._footage.size, self._settings.tokens)
            self._begun[latest] = grid, helper.submit(self._tokens_in_turn, latest, leg.step, grid)
        if (number - newest) * leg.step > 0 and self._begun:
            following = next(iter(self._begun))
            grid, tokens = self._begun.pop(following)
            self._match(following, grid, tokens.result())

    def find(self, lost: np.ndarray) -> np.ndarray | None:
        """(4,) the box in which the newest match shows any of the (N,) `lost` objects, if it does."""
        if not lost.any():
            return None
        frame = self._matches[-1].frame
        if self._newest_labels is None:
            self._newest_labels = frame.maps(frame.labels[:, 1:]).cpu().numpy()
        return box_around((self._newest_labels[lost] > FOUND).any(0), frame.grid)

    def read(self, number: int, grid: Patch, areas: np.ndarray) -> Readout:
        """What it says of a grid on frame `number`, whose objects usually have those (N,) areas."""
        newest = self._matches[-1]
        step = newest.frame.number - self._matches[0].frame.number
        is_between = (newest.frame.number - number) * step > 0
        trust = self._trust(areas, newest.frame.grid)
        with self._footage.stopwatch("carrying"):
            return read_matches(
                self._footage, [*self._matches] if is_between else [newest], number, grid, trust
            )

    def without_strangers(
        self, number: int, estimate: Estimate, returning: np.ndarray, areas: np.ndarray
    ) -> Estimate:
        """The estimate of a frame, with no more of the (N,) `returning` objects than is recognised."""
        is_judged = returning & (self._trust(areas, self._given[0].grid) > 0)
        if not is_judged.any():
            return estimate
        objects = estimate.probabilities[1:].clone()
        for place in np.flatnonzero(is_judged).tolist():
            sightings = self._given + ([self._sightings[place]] if place in self._sightings else [])
            objects[place] *= recognised(
                self._encoder, sightings, number, estimate, place, self._footage.size
            )
        return Estimate.of_objects(objects, estimate.patch)

    def given_features(self, number: int, grid: Patch) -> Tensor:
        """(K, h, w) a keyframe's features on a grid, as `read` gives those of other frames."""
        footage = self._footage
        frame = self._encoder.given_frame(number, self._keyframes[number]).frame
        features = frame.maps(self._encoder.features(frame))
        return frame.grid.read(features, grid.places(footage.size, footage.device), footage.size)

    def _trust(self, areas: np.ndarray, grid: Patch) -> np.ndarray:
        """(N,) in [0, 1], how well a grid's tokens show objects of those areas; 0 for one it has not seen."""
        tokens = areas / (grid.step_x * grid.step_y)
        return np.interp(tokens, (LEAST_TOKENS, TRUSTED_TOKENS), (0, 1)) * self._knows

    def _tokens_in_turn(self, number: int, step: int, grid: Patch) -> Tensor:
        """Waits for the flow to reach the frame. Read before those on its way, it would make a file seek."""
        self._footage.flow_between(number - step, number)
        return self._encoder.tokens(number, grid)

    def _forget_course(self) -> None:
        self._matches.clear()
        self._begun.clear()
        self._boxes.clear()

    def _begin_at(self, number: int, box: np.ndarray | None) -> None:
        """Match a frame to which no trajectory leads."""
        self._forget_course()
        grid = token_grid(box, self._footage.size, self._settings.tokens)
        self._match(number, grid, self._encoder.tokens(number, grid))

    def _match(self, number: int, grid: Patch, tokens: Tensor) -> None:
        footage = self._footage
        with footage.stopwatch("matching"):
            labels = vote(tokens, self._given, list(self._recent))
            if self._matches:  # A token's trajectory has a say too, as far as it holds.
                before = self._matches[-1].frame
                places = grid.places(footage.size, footage.device)
                there, reliability = trace(footage, places, number, before.number)
                carried = before.grid.read(before.maps(before.labels), there, footage.size)
                support = carried.add_(BROKEN).pow_(reliability / 2)
                labels = F.normalize(labels * support.flatten(1).T, p=1, dim=1)
            frame = LabelledFrame(number, grid, tokens, rebalanced(labels))
            if not self._is_elsewhere:
                self._recent.append(frame)
            self._publish(frame)

    def _publish(self, frame: LabelledFrame) -> None:
        resembles = resemblance(frame, self._given, self._look_alikes)
        self._matches.append(Match.of(frame, resembles, self._encoder.features(frame)))
        self._newest_labels = None
