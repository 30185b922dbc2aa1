"""The tokens of a video's frames, and the few of their directions that the classifier gets as features."""

import torch
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.core.devices import with_host_fallback
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.patches import Patch, picture_of
from stv_torch.core.recent import Recent
from stv_torch.memory.crops import box_of, token_grid
from stv_torch.memory.given import MOST_FRAMES, GivenFrame, mask_shares
from stv_torch.memory.matching import TRUSTED_TOKENS, LabelledFrame, look_alikes
from stv_torch.models.dino import PATCH, Tokenizer
from stv_torch.paper.regions.neighbours import leading_axes


class Encoder:
    """Runs DINOv2 on crops of about `tokens`. All passes that go on from one classifier share it."""

    def __init__(self, dino: Tokenizer, footage: Footage, tokens: int, components: int) -> None:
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
        """Find the principal components of the given frames. Once found they stay, as the classifier does."""
        if self._basis is None:
            tokens = torch.cat([frame.tokens for frame in given])
            mean = tokens.mean(0)
            count = self._components if _are_told_apart(given) else 0
            axes = with_host_fallback(leading_axes, tokens - mean, count)
            self._basis = mean, axes * tokens.shape[1] ** 0.5  # So that their spreads are about 1.

    def features(self, frame: LabelledFrame) -> Tensor:
        """(M, K) a frame's tokens along those components."""
        assert self._basis is not None
        mean, axes = self._basis
        return (frame.tokens - mean) @ axes


def _are_told_apart(given: list[LabelledFrame]) -> bool:
    """Whether tokens tell the objects from each other. If not, they would mislead the classifier.

    Those of look-alikes differ mostly by pose and place. Those of a small object show what lies around it.
    """
    sizes = torch.stack([frame.labels[:, 1:].sum(0) for frame in given]).amax(0)
    return len(sizes) == 1 or not (look_alikes(given).triu(1).any() | (sizes.min() < TRUSTED_TOKENS))
