"""Growing, shrinking and feathering a matte, as a compositor does by hand."""

import math
from numbers import Real

import torch
from torch import Tensor
from torch.nn import functional

from stv_torch.errors import InputError

_MOST_PIXELS = 500


def check_edge(grow: float, feather: float) -> None:
    """Raise InputError unless both are numbers of pixels that can be applied."""
    for name, value, least in (("grow", grow, -_MOST_PIXELS), ("feather", feather, 0)):
        if not isinstance(value, Real) or not least <= float(value) <= _MOST_PIXELS:
            raise InputError(
                f"{name} must be a number of pixels from {least} to {_MOST_PIXELS}, got {value!r}"
            )


def grown(alpha: Tensor, pixels: float) -> Tensor:
    """Move the edge of (H, W) alpha outward, or inward if `pixels` is negative, and keep its softness.

    Where an object leaves the picture it has no edge, so it does not shrink from there.
    """
    if pixels < 0:
        return 1 - grown(1 - alpha, -pixels)
    whole = math.floor(pixels)
    if whole == pixels:
        return _dilated(alpha, whole)
    return _dilated(alpha, whole).lerp(_dilated(alpha, whole + 1), pixels - whole)


def feathered(alpha: Tensor, pixels: float) -> Tensor:
    """Fade the edge of (H, W) alpha over `pixels` more on each side, without moving it."""
    if not pixels:
        return alpha
    radius = math.ceil(pixels)
    # A Hann window, which ends at 0.
    weights = [1 + math.cos(math.pi * offset / (pixels + 1)) for offset in range(-radius, radius + 1)]
    total = sum(weights)
    alpha = functional.pad(alpha[None, None], (radius,) * 4, mode="replicate")[0, 0]
    for axis in (1, 0):  # Shifted copies are added up, since a GPU may round a convolution to TF32.
        length = alpha.shape[axis] - 2 * radius
        sums = torch.zeros_like(alpha.narrow(axis, 0, length))
        for start, weight in enumerate(weights):
            sums.add_(alpha.narrow(axis, start, length), alpha=weight / total)
        alpha = sums
    return alpha.clamp_(0, 1)


def _dilated(alpha: Tensor, radius: int) -> Tensor:
    """Take the largest value within a disc, going through its rows from the shortest to the longest."""
    if not radius:
        return alpha
    height = len(alpha)
    result = alpha
    widened = functional.pad(alpha, (1, 1, radius, radius))
    half_width = 0
    for row in range(radius, -1, -1):
        while half_width < math.isqrt(radius * radius + radius // 2 - row * row):
            widened[:, 1:-1] = torch.maximum(widened[:, :-2], widened[:, 2:]).maximum(widened[:, 1:-1])
            half_width += 1
        for top in {radius - row, radius + row}:
            result = result.maximum(widened[top : top + height, 1:-1])
    return result
