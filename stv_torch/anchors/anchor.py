"""The objects' masks at one end of an interval, and what makes them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor
from typing_extensions import Self

from stv_torch.clip.footage import Footage
from stv_torch.core.boxes import boxes_of, clipped, padded, patch_over
from stv_torch.core.grids import bounded_size, from_host
from stv_torch.core.opencv import cv2
from stv_torch.core.patches import Estimate, Patch

_MOST_POINTS = 2**18  # Of an anchor's grid.
_MOST_VALUES = 2**23  # Of all its objects together.
_BORDER = 2  # Pixels of background that are kept around the objects.


@dataclass(frozen=True, eq=False)
class Anchor:
    """The masks of a group of N objects on one frame, from the anchor model or from the user."""

    frame: int
    estimate: Estimate
    quality: np.ndarray  # (N,) the J that each mask probably has
    is_given: bool = False  # whether the masks are the user's
    unlabelled: Tensor | None = None  # (H, W) bool, the pixels that nothing is to be learned from

    @classmethod
    def of_labels(
        cls,
        footage: Footage,
        frame: int,
        labels: np.ndarray,
        quality: np.ndarray,
        *,
        is_given: bool = False,
        unlabelled: Tensor | None = None,
    ) -> Self:
        """Make an anchor from a frame's (H, W) uint8 classes, where 0 is the background."""
        box = boxes_of(labels[None] > 0, Patch.covering(footage.size, footage.size))[0]
        patch = grid_over(clipped(padded(np.nan_to_num(box), 0, _BORDER), footage.size), len(quality))
        estimate = Estimate.of_labels(from_host(labels, footage.device, np.uint8), len(quality) + 1, patch)
        return cls(frame, estimate, quality, is_given, unlabelled)

    @cached_property
    def boxes(self) -> np.ndarray:
        """The (N, 4) box of each object."""
        return boxes_of(self.estimate.masks, self.estimate.patch)

    @cached_property
    def areas(self) -> np.ndarray:
        """The (N,) area of each object, in pixels of the frame."""
        return self.estimate.areas()

    @cached_property
    def thicknesses(self) -> np.ndarray:
        """The (N,) mean width of each object's parts in pixels of the frame, from its area and outline."""
        cross = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
        masks = self.estimate.masks.view(np.uint8)
        outlines = np.array([np.count_nonzero(mask > cv2.erode(mask, cross)) for mask in masks])
        return 2 * self.areas / (self.estimate.patch.step_x * outlines.clip(1))


def grid_over(box: np.ndarray, objects: int, step: float = 1) -> Patch:
    """Return a grid over a (4,) box whose points are `step` pixels apart, or further if memory demands."""
    left, top, right, bottom = box.tolist()
    size = max(1, round((bottom - top) / step)), max(1, round((right - left) / step))
    return patch_over(box, bounded_size(size, min(_MOST_POINTS, _MOST_VALUES // objects)))


class AnchorModel(Protocol):
    """Follows one group of objects from anchor to anchor, in one direction."""

    @property
    def runs_in_any_thread(self) -> bool:
        """Whether it may work in a second thread, beside the carrier."""

    def look(self, frame: int, expected: np.ndarray) -> Anchor:
        """Find the objects on a frame. They are `expected` in (N, 4) boxes, or anywhere if a box is NaN."""


class Brief(NamedTuple):
    """All that an anchor model is told at the start of a pass."""

    footage: Footage
    ids: Sequence[Hashable]  # of the N objects that it follows
    all_ids: Sequence[Hashable]  # of every object in the run
    given: Sequence[Anchor]  # the user's masks of the N objects, the furthest from the start first
    start: Anchor  # where the pass begins: one of those, or a frame that was tracked before


# Makes the anchor model of one pass. It returns None where the weights cannot be had.
AnchorSource = Callable[[Brief], AnchorModel | None]
