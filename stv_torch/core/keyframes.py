"""Given masks, in classes: 0 is the background and 1 to N are the objects."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.grids import bounded_size, size_of
from stv_torch.core.patches import Estimate, Patch, extent, union

_MARGIN = 0.04  # Of the frame's longer side.
_SEED_POINTS = 2**17


@dataclass(frozen=True, eq=False)
class Keyframe:
    """A given mask. Where it has 0, there may still be an object that has no mark on this frame."""

    labels: Tensor  # (H, W) uint8 classes
    is_marked: Tensor  # (C,) bool: whether each class has a mark here; true for the background
    unlabelled: Tensor | None = None  # (H, W) bool: nothing is learned from these pixels
    is_mended: bool = False  # whether it is a tracked mask after clicks, whose outline is still the tracker's

    def estimate(self, patch: Patch) -> Estimate:
        """Return the mask on a grid."""
        return Estimate.of_labels(self.labels, len(self.is_marked), patch)

    def seed(self, carried: Estimate | None = None) -> Estimate:
        """Return the mask on a grid around it. Objects without a mark here are taken from `carried`."""
        size = size_of(self.labels)
        rows, columns = extent(self.labels > 0) or (slice(0, size[0]), slice(0, size[1]))
        margin = math.ceil(max(size) * _MARGIN)
        top = max(0, rows.start - margin)
        left = max(0, columns.start - margin)
        area = min(size[0], rows.stop + margin) - top, min(size[1], columns.stop + margin) - left
        given = self.estimate(Patch.covering(area, bounded_size(area, _SEED_POINTS), left, top))
        if carried is None or self.is_marked.all():
            return given
        patch = union(given.patch, carried.patch)
        own = given.on(patch).probabilities
        others = carried.on(patch).probabilities[1:] * own[0]
        joined = Estimate.of_objects(torch.where(self.is_marked[1:, None, None], own[1:], others), patch)
        if carried.confidence is None:
            return joined
        return joined.rated(np.where(self.is_marked[1:].cpu().numpy(), 1, carried.confidence))

    def imposed_on(self, labels: Tensor) -> Tensor:
        """Return (H, W) `labels`, overruled wherever the mask has a say."""
        return torch.where((self.labels > 0) | self.is_marked[labels.long()], self.labels, labels)
