"""Estimates held in a few kilobytes each, so that those of a long video fit in memory."""

import zlib
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from typing_extensions import Self

from stv_torch.core.grids import Size, from_host
from stv_torch.core.opencv import cv2
from stv_torch.core.patches import Estimate, Patch
from stv_torch.core.scores import own_confidence

_BENEATH = 200  # The level above which an object was there, and only covered by another.
BOTH = 0  # The direction of an estimate that is finished. One that only a sweep has reached has 1 or -1.


class Packed(NamedTuple):
    """The objects' probabilities in 8 bits, compressed on the host."""

    content: bytes
    patch: Patch
    confidence: np.ndarray | None = None
    is_anchor: bool = False  # whether the anchor model ran on the frame
    # zlib's stream of the (H, W) uint8 classes, where those are settled and must not be worked out again.
    outlines: bytes | None = None

    @classmethod
    def of(cls, estimate: Estimate) -> Self:
        """Pack an estimate."""
        return cls.of_levels(estimate.levels, estimate.patch, estimate.confidence)

    @classmethod
    def of_levels(
        cls, levels: np.ndarray, patch: Patch, confidence: np.ndarray | None, *, is_anchor: bool = False
    ) -> Self:
        """Pack (N, h, w) uint8 probabilities."""
        return cls(zlib.compress(levels.tobytes(), 1), patch, confidence, is_anchor)

    @property
    def scores(self) -> np.ndarray:
        """The (N,) confidence that the estimate's maker gave, or else the one that its probabilities give."""
        return own_confidence(self.levels()) if self.confidence is None else self.confidence

    def labels(self, size: Size, rows: Collection[int] | None = None) -> np.ndarray:
        """Return the `outlines` as (H, W) uint8 classes.

        With `rows`, only those objects are kept, and they get back the pixels that the others covered.
        """
        assert self.outlines is not None
        labels = np.frombuffer(zlib.decompress(self.outlines), np.uint8).reshape(size)
        if rows is None or len(rows) == len(self.scores):
            return labels
        is_freed = ~np.isin(np.arange(256), [0, *(row + 1 for row in rows)])[labels]
        labels = labels * ~is_freed
        window = self.patch.pixels(size)
        part = labels[window]
        levels = self.levels()
        for row in rows if is_freed.any() else ():
            part[is_freed[window] & (cv2.resize(levels[row], part.shape[::-1]) > _BENEATH)] = row + 1
        return labels

    def levels(self) -> np.ndarray:
        """Return the (N, h, w) uint8 probabilities."""
        return np.frombuffer(bytearray(zlib.decompress(self.content)), np.uint8).reshape(-1, *self.patch.size)

    def unpack(self, device: torch.device) -> Estimate:
        """Return the estimate on `device`."""
        objects = from_host(self.levels(), device, np.uint8).float() / 255
        return Estimate(Estimate.of_objects(objects, self.patch).probabilities, self.patch, self.confidence)


class Step(NamedTuple):
    """One frame that tracking has come to."""

    frame: int
    direction: int
    estimate: Packed | None  # None while other objects have yet to be tracked there
