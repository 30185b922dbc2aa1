"""RAFT's recurrent units, with the work that is the same in every step done once."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor


class Gru:
    """One of torchvision's `ConvGRU`s, for a fixed (B, C, h, w) context.

    Its gates are linear in the hidden state, the context and the motion, so each has its own convolution.
    """

    def __init__(self, unit: Any, context: Tensor) -> None:
        gates = unit.convz, unit.convr, unit.convq
        self._padding = unit.convz.padding
        width = unit.convz.out_channels
        weight = torch.cat([gate.weight for gate in gates]).to(context.dtype)
        hidden, fixed, self._motion = (
            part.contiguous(memory_format=torch.channels_last)
            for part in weight.tensor_split([width, width + context.shape[1]], 1)
        )
        self._gating, self._proposing = hidden.split(2 * width)
        self._fixed = F.conv2d(
            context, fixed, torch.cat([gate.bias for gate in gates]), padding=self._padding
        )

    def __call__(self, hidden: Tensor, motion: Tensor) -> Tensor:
        """The next hidden state."""
        gates, proposal = self._convolved(motion, self._motion).add_(self._fixed).split(len(self._gating), 1)
        update, reset = self._convolved(hidden, self._gating).add_(gates).sigmoid_().chunk(2, 1)
        # tanh, through the sigmoid, which a CPU works out several times faster.
        proposal = (
            self._convolved(reset * hidden, self._proposing).add_(proposal).mul_(2).sigmoid_().mul_(2).sub_(1)
        )
        return hidden.lerp(proposal, update)

    def _convolved(self, maps: Tensor, weight: Tensor) -> Tensor:
        return F.conv2d(maps.contiguous(memory_format=torch.channels_last), weight, padding=self._padding)
