"""The prior of one frame, and how it joins the classifier's logits."""

from typing import NamedTuple

import torch
from torch import Tensor

from stv_torch.core.patches import Patch
from stv_torch.learning.features.pyramid import Box


class FramePrior(NamedTuple):
    """Maps on `patch`, outside which nothing is looked for. Logits are against the background's 0."""

    box: Box  # the patch's place on level 0 of the view
    patch: Patch
    logits: Tensor  # (N, h, w) that count against the background and between objects
    presence: Tensor  # (N, h, w) or (N, 1, 1) logits that count only against the background
    identity: Tensor | None = None  # (N, h, w) logits that count only between objects
    place: Tensor | None = None  # (N, h, w) the same, as far as appearance cannot tell the objects apart
    likeness: Tensor | None = None  # (h, w) in [0, 1], how far that is; without it, fully
    carried: Tensor | None = None  # (N, h, w) in [0, 1], how surely the flow brought each object here
    opinion: Tensor | None = None  # (N, h, w) the memory's logits, which have yet to join `presence`
    plausible: Tensor | None = None  # (C, h, w) bool, the labels that the memory would let be learned

    def added_to(self, logits: Tensor) -> Tensor:
        """The classifier's (C, h, w) logits with the prior, in place: first object or not, then which."""
        objects = logits[1:].add_(self.logits)
        if self.identity is None:
            objects.add_(self.presence)
            return logits
        contest = objects + self.identity
        if self.place is not None:
            contest.add_(self.place if self.likeness is None else self.place * self.likeness)
        best = (objects + self.presence).amax(0)
        torch.add(contest, best.sub_(contest.amax(0)), out=objects)
        return logits
