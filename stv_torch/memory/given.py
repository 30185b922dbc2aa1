"""The given frames as the memory holds them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.keyframes import Keyframe
from stv_torch.core.patches import Patch
from stv_torch.memory.matching import LabelledFrame, vote

MOST_FRAMES = 6  # Given frames in the memory at once.
_SUBCELLS = 3  # Across a token's cell, on which the mask is sampled.


class GivenFrame(NamedTuple):
    """A keyframe's tokens. In its labels, the objects that it does not speak of are background."""

    frame: LabelledFrame
    speaks_of: Tensor  # (C,) bool, as in `Keyframe`
    is_complete: bool  # whether it speaks of all objects


def mask_shares(keyframe: Keyframe, grid: Patch) -> Tensor:
    """(M, C) the share of each token's cell that each class covers."""
    fine = keyframe.estimate(grid.subdivided(_SUBCELLS))
    return F.avg_pool2d(fine.probabilities, _SUBCELLS).flatten(1).T


def choose_frames(shown: Mapping[int, np.ndarray], frame: int) -> list[int]:
    """The keyframes to hold near `frame`, from the (N,) objects that each shows.

    First come those that are the nearest to show some object, then the nearest of the others.
    """
    by_distance = sorted(shown, key=lambda number: abs(number - frame))
    needed = []
    covered = np.zeros_like(shown[by_distance[0]])
    for number in by_distance:
        if (shown[number] & ~covered).any():
            needed.append(number)
            covered |= shown[number]
    return sorted(list(dict.fromkeys(needed + by_distance))[:MOST_FRAMES])


def overruled(guess: Tensor, given: GivenFrame) -> Tensor:
    """(M, C) a keyframe's own labels, with its background shared out among the other objects by `guess`."""
    background = given.frame.labels[:, :1]
    others = guess[:, 1:] * ~given.speaks_of[1:] * background
    others *= background / torch.maximum(others.sum(1, keepdim=True), background).clamp_min(1e-6)
    return given.frame.labels + torch.cat([-others.sum(1, keepdim=True), others], 1)


def completed(given: GivenFrame, held: list[GivenFrame]) -> LabelledFrame:
    """A keyframe with the objects that it does not speak of, as the keyframes that do would label them."""
    own = given.frame
    others = [other for other in held if other is not given]
    if given.is_complete or not others:
        return own
    weights = torch.stack([other.speaks_of / abs(other.frame.number - own.number) for other in others])
    votes = torch.stack([vote(own.tokens, [other.frame], []) for other in others])
    guess = (votes * F.normalize(weights, p=1, dim=0)[:, None]).sum(0)
    return own._replace(labels=overruled(guess, given))
