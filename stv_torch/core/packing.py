"""Estimates held in a few kilobytes each, so that those of a long video fit in memory."""

import zlib
from typing import NamedTuple

import numpy as np
import torch
from typing_extensions import Self

from stv_torch.core.patches import Estimate, Patch


class Packed(NamedTuple):
    """The objects' probabilities in 8 bits, compressed on the host."""

    content: bytes
    patch: Patch

    @classmethod
    def of(cls, estimate: Estimate) -> Self:
        """Pack an estimate."""
        levels = (estimate.probabilities[1:] * 255).round_().to(torch.uint8).cpu().numpy()
        return cls(zlib.compress(levels.tobytes(), 1), estimate.patch)

    def unpack(self, device: torch.device) -> Estimate:
        """The estimate on `device`."""
        levels = np.frombuffer(bytearray(zlib.decompress(self.content)), np.uint8).reshape(
            -1, *self.patch.size
        )
        return Estimate.of_objects(torch.from_numpy(levels).to(device).float() / 255, self.patch)
