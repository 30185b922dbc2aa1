"""The ways in which SAM 2 encodes a place or a time. All work in float32, for a grid of any size."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_LONGEST_WAVE = 10_000  # The base of every series of frequencies, as in Vaswani et al. (2017).


def grid_places(side: int, device: torch.device) -> Tensor:
    """Return the (side * side, 2) centres (x, y) of a square grid's cells, as shares of its side."""
    steps = (torch.arange(side, dtype=torch.float32, device=device) + 0.5) / side
    return torch.stack(torch.meshgrid(steps, steps, indexing="xy"), -1).flatten(0, 1)


def sine_encoding(places: Tensor, side: int, channels: int) -> Tensor:
    """Encode (..., 2) `places` of a grid as (..., channels) sines and cosines, those of y first."""
    far_corners = places.flip(-1) + 0.5 / side
    angles = 2 * math.pi * far_corners[..., None] * _frequencies(channels // 4, places.device)
    return torch.stack([angles.sin(), angles.cos()], -1).flatten(-3)


def time_encoding(times: Tensor, channels: int) -> Tensor:
    """Encode (T,) `times` as (T, channels) sines and cosines."""
    angles = times[:, None] * _frequencies(channels // 4, times.device).repeat(2, 1).T.flatten()
    return torch.cat([angles.sin(), angles.cos()], -1)


def fourier_encoding(places: Tensor, directions: Tensor) -> Tensor:
    """Encode (..., 2) `places` as (..., 2 D) waves along the model's (2, D) `directions`."""
    angles = 2 * math.pi * ((2 * places[..., None] - 1) * directions).sum(-2)
    return torch.cat([angles.sin(), angles.cos()], -1)


class Rotation(NamedTuple):
    """Axial RoPE (Heo et al., 2024), which turns pairs of channels by angles that depend on the place."""

    cos: Tensor  # (..., channels / 2)
    sin: Tensor

    @classmethod
    def of(cls, cells: Tensor, channels: int) -> "Rotation":
        """Return the rotation for (..., 2) positions, which count cells from the middle of the first."""
        angles = (cells[..., None] * _frequencies(channels // 4, cells.device)).flatten(-2)
        return cls(angles.cos(), angles.sin())

    @staticmethod
    def unpaired(weight: Tensor) -> Tensor:
        """Reorder a layer's outputs for `turn`: the first channel of every pair, and then the second."""
        return torch.cat([weight[::2], weight[1::2]])

    def turn(self, tokens: Tensor) -> Tensor:
        """Rotate (..., channels) tokens."""
        first, second = tokens.chunk(2, -1)
        turned_first = (first * self.cos).addcmul_(second, self.sin, value=-1)
        turned_second = (second * self.cos).addcmul_(first, self.sin)
        return torch.cat([turned_first, turned_second], -1)


def _frequencies(count: int, device: torch.device) -> Tensor:
    return _LONGEST_WAVE ** -(torch.arange(count, dtype=torch.float32, device=device) / count)
