"""Estimates held in a few kilobytes each, so that those of a long video fit in memory."""

import zlib
from typing import NamedTuple

import numpy as np
import torch
from typing_extensions import Self

from stv_torch.core.grids import from_host
from stv_torch.core.patches import Estimate, Patch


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
        return cls(zlib.compress(estimate.levels.tobytes(), 1), estimate.patch, estimate.confidence)

    def levels(self) -> np.ndarray:
        """(N, h, w) uint8."""
        return np.frombuffer(bytearray(zlib.decompress(self.content)), np.uint8).reshape(-1, *self.patch.size)

    def unpack(self, device: torch.device) -> Estimate:
        """The estimate on `device`."""
        objects = from_host(self.levels(), device, np.uint8).float() / 255
        return Estimate(Estimate.of_objects(objects, self.patch).probabilities, self.patch, self.confidence)
