"""Layers in 8-bit integers, which take a CPU about half the time of floating point.

The operators are oneDNN's, which torch keeps private. `is_worthwhile` tries them. Where they are missing,
switched off or wrong, the plain networks run.
"""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

TOP = 255  # The highest level of an input.
MIDDLE = 128  # The level of 0, for values of either sign.
_WEIGHT_LEVELS = 63  # Weights get 7 bits: without VNNI, the sum of two products of 8 bits overflows.
_MOST_ERROR = 0.05  # What an operator may be off by on a trial input, as a share of its output's norm.
_NO_ARGUMENTS: tuple = ([], "")  # The arguments of an activation that takes none.


def is_worthwhile(device: torch.device) -> bool:
    """Return whether the networks should run in integers on that device."""
    has_onednn = torch.backends.mkldnn.is_available() and bool(torch.backends.mkldnn.enabled)
    return device.type == "cpu" and has_onednn and _passes_trial()


class _Weights:
    """A layer's weights in integers, with a step for each output."""

    def __init__(self, weight: Tensor) -> None:
        rows = weight.flatten(1)
        self.steps = rows.abs().amax(1).clamp_min(1e-12) / _WEIGHT_LEVELS
        levels = rows / self.steps[:, None]
        if weight[0, 0].numel() > 1:
            # Neighbouring pixels are alike, so an error that is passed on to the next weight mostly cancels.
            levels = F.pad(levels, (1, 0)).cumsum(1).round().diff()
        self.integers = levels.round().to(torch.int8).view(weight.shape)
        self.zeros = torch.zeros_like(self.steps, dtype=torch.long)


class Linear:
    """A linear layer from (M, D) to (M, K) float32 values.

    Each row is rounded on its own scale, so nothing is calibrated. One scale for all would not do: a few
    of a transformer's tokens are many times as large as the others.
    """

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        weights = _Weights(weight)
        packed = torch.ops.onednn.qlinear_prepack(weights.integers, None)
        self._weights = packed, weights.steps, weights.zeros
        self._bias = bias
        self._middle = bias.new_tensor(MIDDLE + 0.5)  # The conversion to integers rounds down.

    def __call__(self, rows: Tensor) -> Tensor:
        scales = torch.maximum(rows.amax(1, keepdim=True), -rows.amin(1, keepdim=True)).clamp_min_(1e-8)
        levels = torch.addcmul(self._middle, rows, (TOP - MIDDLE) / scales).to(torch.uint8)
        output = 1.0, 0, torch.float32, "none", *_NO_ARGUMENTS
        sums = torch.ops.onednn.qlinear_pointwise(
            levels, 1 / (TOP - MIDDLE), MIDDLE, *self._weights, None, *output
        )
        return torch.addcmul(self._bias, sums, scales, out=sums)


class Convolution:
    """A convolution of (B, D, H, W) uint8 levels that have their channels last in memory."""

    def __init__(self, weight: Tensor, bias: Tensor | None = None, stride: int = 1, padding: int = 0) -> None:
        weights = _Weights(weight)
        geometry = [stride] * 2, [padding] * 2, [1, 1], 1
        packed = torch.ops.onednn.qconv_prepack(weights.integers, weights.steps, 1.0, 0, *geometry, None)
        self._layer = packed, weights.steps, weights.zeros, bias, *geometry

    def values(self, levels: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the output without rounding it."""
        return self._run(levels, 0, dtype, "none")

    def rectified(self, levels: Tensor) -> Tensor:
        """Return the output after a ReLU, as levels."""
        return self._run(levels, 0, None, "relu")

    def signed(self, levels: Tensor) -> Tensor:
        """Return the output as levels around `MIDDLE`."""
        return self._run(levels, MIDDLE, None, "none")

    def added_and_rectified(self, levels: Tensor, shortcut: Tensor, zero: int) -> Tensor:
        """Add the output to `shortcut`, whose 0 is at level `zero`, and apply a ReLU, both in place."""
        packed, steps, zeros, *rest = self._layer
        output = 1.0, 0, None, 1.0, zero, "sum", None, "relu", *_NO_ARGUMENTS
        return torch.ops.onednn.qconv2d_pointwise.binary(
            levels, 1.0, 0, packed, steps, zeros, shortcut, *rest, *output
        )

    def _run(self, levels: Tensor, zero: int, dtype: torch.dtype | None, activation: str) -> Tensor:
        output = 1.0, zero, dtype, activation, *_NO_ARGUMENTS
        return torch.ops.onednn.qconv2d_pointwise(levels, 1.0, 0, *self._layer, *output)


@functools.cache
def _passes_trial() -> bool:
    """Return whether each operator runs, and gives what the plain one does."""
    width = 32
    weight = torch.arange(float(width * width)).square().sin().view(width, width) / 8
    rows = torch.arange(4.0 * width).cos().view(4, width)
    levels = ((rows + 1) * (TOP / 2)).to(torch.uint8).view(1, 2, 2, width).permute(0, 3, 1, 2)
    sums = F.conv2d(levels.float(), weight[..., None, None])
    try:
        convolution = Convolution(weight[..., None, None])
        pairs = [
            (Linear(weight, rows[0])(rows), F.linear(rows, weight, rows[0])),
            (convolution.values(levels, torch.float32), sums),
            (convolution.rectified(levels), sums.clamp(0, TOP)),
            (convolution.signed(levels), (sums + MIDDLE).clamp(0, TOP)),
            (
                convolution.added_and_rectified(levels, levels.clone(), MIDDLE),
                (sums + levels - MIDDLE).clamp(0, TOP),
            ),
        ]
        return all((found - expected).norm() <= _MOST_ERROR * expected.norm() for found, expected in pairs)
    except (AttributeError, RuntimeError, NotImplementedError):
        return False
