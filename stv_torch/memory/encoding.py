"""The tokens of a video's frames, and the few of their directions that the classifier gets as features."""

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.clip.footage import Footage, Recent
from stv_torch.core.devices import with_host_fallback
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.patches import Patch, picture_of
from stv_torch.memory.crops import box_of, token_grid
from stv_torch.memory.given import MOST_FRAMES, GivenFrame, mask_shares
from stv_torch.memory.matching import LabelledFrame
from stv_torch.models.dino import PATCH, Dino
from stv_torch.regions.neighbours import leading_axes

_LOOK_ALIKE = 0.5  # The cosine of two objects' mean tokens: 0 for a person and a bicycle, 0.8 for two people.


class Encoder:
    """Runs DINOv2 on crops of about `tokens`. All passes that go on from one classifier share it."""

    def __init__(self, dino: Dino, footage: Footage, tokens: int, components: int) -> None:
        self._dino = dino
        self._footage = footage
        self._tokens = tokens
        self._components = components
        self._given: Recent[GivenFrame] = Recent(2 * MOST_FRAMES)
        self._basis: tuple[Tensor, Tensor] | None = None

    def tokens(self, number: int, grid: Patch) -> Tensor:
        """(M, D) those of a frame's cells. Any thread may ask for them."""
        with self._footage.stopwatch("tokens"):
            picture = picture_of(self._footage.frame(number), grid.subdivided(PATCH))
            return self._dino(picture[None])[0].flatten(0, 1)

    def given_frame(self, number: int, keyframe: Keyframe) -> GivenFrame:
        """A keyframe's tokens and labels."""

        def encode(_: Keyframe) -> GivenFrame:
            grid = token_grid(box_of(keyframe.seed()), self._footage.size, self._tokens)
            frame = LabelledFrame(number, grid, self.tokens(number, grid), mask_shares(keyframe, grid))
            return GivenFrame(frame, keyframe.speaks_of, bool(keyframe.speaks_of.all()))

        return self._given.get(keyframe, encode)

    def fit_features(self, given: list[LabelledFrame]) -> None:
        """Find the principal components of the given frames. Once found they stay, as the classifier does.

        Look-alikes get none. Their tokens differ mostly by pose and place, and a classifier that learned
        those would swap them when they cross.
        """
        if self._basis is None:
            tokens = torch.cat([frame.tokens for frame in given])
            mean = tokens.mean(0)
            shares = torch.cat([frame.labels[:, 1:] for frame in given])
            looks = F.normalize(shares.T @ (tokens - mean), dim=1)
            has_look_alikes = bool((looks @ looks.T).triu(1).max() > _LOOK_ALIKE)
            axes = with_host_fallback(leading_axes, tokens - mean, 0 if has_look_alikes else self._components)
            self._basis = mean, axes * tokens.shape[1] ** 0.5  # So that their spreads are about 1.

    def features(self, frame: LabelledFrame) -> Tensor:
        """(M, K) a frame's tokens along those components."""
        assert self._basis is not None
        mean, axes = self._basis
        return (frame.tokens - mean) @ axes
