"""A small network that classifies pixels, trained while the video runs."""

from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.optim.adamw import adamw

from stv_torch.core.devices import bands, fastest_dtype
from stv_torch.core.grids import enlarge, from_host

_BETAS = (0.9, 0.999)
_WEIGHT_DECAY = 0.01
_GRADIENT_OFFSET = 1e-12  # Keeps the moments of dead units clear of slow denormals.
_SCALE_SAMPLES = 4096  # Enough to find the mean and the spread of the inputs.
_ROW = 16  # Matrix products are fastest on rows of a multiple of this.


class Classifier:
    """A perceptron with ReLUs, and its AdamW state. Its one bias is an input that is always 1.

    Gradients are written out, since torch refuses autograd in a fork of a process that has a GPU and has
    trained. That is what a DataLoader's worker usually is.
    """

    def __init__(
        self,
        reference: Tensor,
        least_spreads: np.ndarray,
        hidden: tuple[int, ...],
        classes: int,
        random: np.random.Generator,
    ) -> None:
        """Inputs are standardised by the mean and spread of the (M, D) `reference` samples."""
        device = reference.device
        self.inputs = reference.shape[1]
        self.classes = classes
        self.dtype = fastest_dtype(device)
        self.width = (self.inputs // _ROW + 1) * _ROW
        spread, mean = torch.std_mean(
            reference[:: len(reference) // _SCALE_SAMPLES + 1].float(), 0, correction=0
        )
        self._scale = F.pad(1 / (spread + from_host(least_spreads, device)), (0, self.width - self.inputs))
        self._shift = F.pad(-mean * self._scale[: self.inputs], (0, self.width - self.inputs))
        self._shift[self.inputs] = 1
        self._shapes = list(pairwise((self.width, *hidden, classes)))
        first = [random.uniform(-1, 1, rows * columns) / rows**0.5 for rows, columns in self._shapes]
        self.parameters = from_host(np.concatenate(first), device)
        self._gradient, *self._moments = torch.zeros(3, len(self.parameters), device=device)
        self._steps = torch.zeros((), device=device)
        # A step works on these, in the fast number type.
        self._working, self._slope = torch.zeros(2, len(self.parameters), dtype=self.dtype, device=device)

    def layers(self, flat: Tensor) -> list[Tensor]:
        """Return views of a flat parameter vector as each layer's (in, out) weight."""
        parts = flat.split([rows * columns for rows, columns in self._shapes])
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def standardised(self, samples: Tensor) -> Tensor:
        """Return (M, D) samples in the form that `learn` takes."""
        return self._shift.addcmul(F.pad(samples, (0, self.width - self.inputs)), self._scale).to(self.dtype)

    def gradient(self, inputs: Tensor, allowed: Tensor) -> Tensor:
        """Return the flat gradient of the sum of -log P(any class that the (C, M) logits allow)."""
        self._working.copy_(self.parameters)
        weights = self.layers(self._working)
        slopes = self.layers(self._slope)
        activations = [inputs]
        for weight in weights[:-1]:
            activations.append((activations[-1] @ weight).relu_())
        logits = weights[-1].T @ activations[-1].T
        error = logits.softmax(0, torch.float32).sub_((logits + allowed).softmax(0)).to(self.dtype).T
        for depth in reversed(range(len(activations))):
            torch.mm(activations[depth].T, error, out=slopes[depth])
            if depth:  # ReLU's own backward pass.
                error = torch.ops.aten.threshold_backward(error @ weights[depth].T, activations[depth], 0)
        return torch.add(self._slope, _GRADIENT_OFFSET, out=self._gradient)

    def learn(self, inputs: Tensor, allowed: Tensor, rate: float) -> None:
        """Take one step of AdamW on standardised inputs."""
        adamw(
            [self.parameters],
            [self.gradient(inputs, allowed)],
            [self._moments[0]],
            [self._moments[1]],
            max_exp_avg_sqs=[],
            state_steps=[self._steps],
            fused=True,
            amsgrad=False,
            beta1=_BETAS[0],
            beta2=_BETAS[1],
            lr=rate,
            weight_decay=_WEIGHT_DECAY,
            eps=1e-8,
            maximize=False,
        )

    def logits(self, levels: list[Tensor]) -> Tensor:
        """Return (B, C, h, w) logits from (B, h, w, D) feature maps, finest first, whose corners coincide.

        The first layer is linear, so it runs on each map at its own resolution and is then enlarged.
        """
        _, *rest = self.layers(self.parameters.to(self.dtype))
        first = self.layers(self.parameters)[0]
        weights = (first * self._scale[:, None])[: self.inputs].to(self.dtype)
        parts = weights.split([level.shape[3] for level in levels])
        coarse = torch.addmm((self._shift @ first).to(self.dtype), levels[-1].flatten(0, 2), parts[-1])
        coarse = coarse.unflatten(0, levels[-1].shape[:3])
        for level, part in zip(levels[-2:0:-1], parts[-2:0:-1], strict=True):
            coarse = _refined(coarse, level, part)
        finest = levels[0]
        rows = []
        row_bytes = 2 * len(finest) * finest.shape[2] * coarse.shape[3] * coarse.element_size()
        for band in bands(coarse.shape[1], row_bytes, coarse.device):
            own = finest[:, 2 * band.start : 2 * band.stop + 1]
            hidden = _refined(coarse[:, band.start : band.stop + 1], own, parts[0])[:, : 2 * len(band)]
            for weight in rest:
                hidden = hidden.relu_() @ weight
            rows.append(hidden.permute(0, 3, 1, 2))
        return torch.cat(rows, 2).float().contiguous()


def _refined(coarse: Tensor, level: Tensor, weight: Tensor) -> Tensor:
    """Return (B, h, w, K): a coarser level's sums, enlarged, plus a (B, h, w, D) level times its weight."""
    sums = enlarge(coarse.permute(0, 3, 1, 2), (level.shape[1], level.shape[2]))
    rows = sums.permute(0, 2, 3, 1).flatten(0, 2)
    return rows.addmm_(level.flatten(0, 2), weight).unflatten(0, level.shape[:3])
