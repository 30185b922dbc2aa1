"""Closed-form matting (Levin, Lischinski and Weiss, 2008) on a band.

Within each 3x3 window, alpha should be a linear function of the colour. The matting Laplacian L measures
how far it is not. pymatting solves the same system exactly, but on the host and in seconds.
"""

from itertools import product

import torch
from torch import Tensor
from torch.nn import functional

from stv_torch.matting.band import Band, gathered

_EPSILON = 1e-5  # As in the paper. Colours that differ by less than its root cannot make an edge.
_TINY = 1e-12


class Laplacian:
    """The rows of L for a band's open pixels. Each has an entry for the 5x5 pixels around."""

    def __init__(self, band: Band, colours: Tensor) -> None:
        """`colours` is (3, M), in [0, 1]."""
        count = band.open_count
        windows, is_whole = band.windows()
        whitened = _whitened(gathered(colours, windows)) * is_whole
        entries = colours.new_zeros(5, 5, count)
        for place, (row, column) in enumerate(product(range(3), repeat=2)):
            # Equation 12, for the window that has the open pixel at that row and column.
            affinities = (is_whole / 9).addcmul(whitened[0], whitened[0, place])
            affinities.addcmul_(whitened[1], whitened[1, place]).addcmul_(whitened[2], whitened[2, place])
            centres = band.neighbours[3 - row, 3 - column, :count]
            is_there = centres != windows[4, :count] if place != 4 else 1
            part = gathered(affinities, centres).mul_(is_there).view(3, 3, count)
            entries[2 - row : 5 - row, 2 - column : 5 - column] -= part
        entries[2, 2] -= entries.sum((0, 1))  # Each row sums to 0.
        self._entries = entries.view(25, count)
        self._columns = band.neighbours[..., :count].reshape(25, count).contiguous()

    def times(self, alpha: Tensor) -> Tensor:
        """Multiply L by the (M,) alpha, giving (U,)."""
        return gathered(alpha, self._columns).mul_(self._entries).sum(0)

    def solve(self, alpha: Tensor, targets: Tensor, weights: Tensor, steps: int) -> Tensor:
        """Move the open pixels of the (M,) alpha a towards the minimum of aᵀLa + Σ weights (a - targets)².

        It takes a fixed number of conjugate gradient steps from `alpha`, so that it never waits for a GPU.
        """
        count = len(targets)
        alpha = alpha.clone()
        diagonal = self._entries[12] + weights
        residual = weights * (targets - alpha[:count]) - self.times(alpha)
        padded = functional.pad(residual / diagonal, (0, len(alpha) - count))
        direction = padded[:count]
        size = residual.dot(direction)
        for _ in range(steps):
            change = self.times(padded).addcmul_(weights, direction)
            length = size / direction.dot(change).clamp_min(_TINY)
            alpha[:count].addcmul_(direction, length)
            residual.addcmul_(change, length, value=-1)
            scaled = residual / diagonal
            new_size = residual.dot(scaled)
            direction.mul_(new_size / size.clamp_min(_TINY)).add_(scaled)
            size = new_size
        return alpha.clamp_(0, 1)


def _whitened(windows: Tensor) -> Tensor:
    """Whiten the (3, 9, M) colours of windows, so that a dot product of two is their affinity less 1/9.

    That is Gram-Schmidt on the centred channels, each lengthened by an axis of its own for epsilon.
    """
    centred = windows - windows.mean(1, keepdim=True)
    own_axes = _EPSILON**0.5 * torch.eye(3, device=windows.device)[..., None].expand(-1, -1, windows.shape[2])
    channels = torch.cat([centred, own_axes], 1)
    for index, channel in enumerate(channels):
        for earlier in channels[:index]:
            channel.addcmul_(earlier, (channel * earlier).sum(0), value=-1)
        channel.mul_(channel.square().sum(0).rsqrt_())
    return channels[:, :9]
