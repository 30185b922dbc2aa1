"""A small network that classifies pixels, trained while the video runs."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.devices import fastest_dtype

_RATE = 3e-3
_BETAS = (0.9, 0.999)
_WEIGHT_DECAY = 0.01
_LEAST_SPREAD = 0.05
_DROPOUT = 0.25
_DROPOUT_ROWS = 4096


class Classifier:
    """A perceptron with ReLUs, and its AdamW state.

    Gradients are written out. That needs no gradient mode, and a step this small would otherwise
    spend most of its time in autograd and the optimiser's bookkeeping.
    """

    def __init__(
        self, reference: Tensor, hidden: tuple[int, ...], classes: int, generator: torch.Generator
    ) -> None:
        """Inputs are standardised by the mean and spread of the (M, D) `reference` samples."""
        device, widths = reference.device, (reference.shape[1], *hidden, classes)
        self.dtype = fastest_dtype(device)
        spread, self.mean = torch.std_mean(reference.float(), 0, correction=0)
        self.scale = 1 / (spread + _LEAST_SPREAD)
        self._shapes = [shape for low, high in pairwise(widths) for shape in ((low, high), (1, high))]
        self._sizes = [rows * columns for rows, columns in self._shapes]
        self.parameters = torch.rand(sum(self._sizes), generator=generator, device=device) * 2 - 1
        for weight, bias in self.layers(self.parameters):
            weight.mul_(len(weight) ** -0.5)
            bias.zero_()
        self._moments, self._steps = torch.zeros(2, len(self.parameters), device=device), 0
        # Drawing a fresh dropout mask would take as long as the rest of a step.
        kept = torch.rand(_DROPOUT_ROWS, widths[0], generator=generator, device=device) > _DROPOUT
        self._dropout = kept.to(self.dtype) / (1 - _DROPOUT)

    def layers(self, flat: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Views of a flat parameter vector as each layer's (in, out) weight and (1, out) bias."""
        parts = [part.view(shape) for part, shape in zip(flat.split(self._sizes), self._shapes, strict=True)]
        return list(zip(parts[::2], parts[1::2], strict=True))

    def standardised(self, samples: Tensor) -> Tensor:
        """(M, D) samples as `learn` takes them."""
        return ((samples - self.mean) * self.scale).to(self.dtype)

    def gradient(self, inputs: Tensor, allowed: Tensor) -> Tensor:
        """Of the mean of -log P(one of the (M, C) `allowed` classes), as a flat vector."""
        layers, activations = self.layers(self.parameters.to(inputs.dtype)), [inputs]
        for weight, bias in layers[:-1]:
            activations.append(torch.addmm(bias, activations[-1], weight).relu_())
        logits = torch.addmm(layers[-1][1].T, layers[-1][0].T, activations[-1].T).float()
        wanted = torch.where(allowed.T, logits, -1e4).softmax(0)
        error = ((logits.softmax(0) - wanted) / len(inputs)).to(inputs.dtype).T
        parts: list[Tensor] = []
        for depth in reversed(range(len(layers))):
            parts[:0] = (activations[depth].T @ error).flatten(), error.sum(0)
            if depth:
                error = (error @ layers[depth][0].T).mul_(activations[depth].sign())
        return torch.cat(parts).float()

    def learn(self, inputs: Tensor, allowed: Tensor) -> None:
        """One step of AdamW on standardised inputs."""
        self._steps += 1
        row = self._steps * 61 % (_DROPOUT_ROWS - len(inputs))
        gradient = self.gradient(inputs * self._dropout[row : row + len(inputs)], allowed)
        first, second = self._moments
        first.lerp_(gradient + 1e-12, 1 - _BETAS[0])  # The offsets keep clear of slow denormals.
        second.lerp_(gradient.square_().add_(1e-16), 1 - _BETAS[1])
        size = _RATE * (1 - _BETAS[1] ** self._steps) ** 0.5 / (1 - _BETAS[0] ** self._steps)
        self.parameters.mul_(1 - _RATE * _WEIGHT_DECAY).addcdiv_(first, second.sqrt(), value=-size)

    def logits(self, levels: list[Tensor]) -> Tensor:
        """(C, h, w) from (h, w, D) feature maps, finest first, whose corners coincide.

        The first layer is linear, so it runs on each map at its own resolution and is then enlarged.
        """
        (weight, bias), *rest = self.layers(self.parameters)
        weight = weight * self.scale[:, None]
        hidden = (bias - self.mean @ weight).to(self.dtype)
        weights = weight.to(self.dtype).split([level.shape[2] for level in levels])
        for level, part in zip(levels[::-1], weights[::-1], strict=True):
            size = level.shape[:2]
            if hidden.ndim == 3:
                hidden = F.interpolate(
                    hidden[None].permute(0, 3, 1, 2), size, mode="bilinear", align_corners=True
                )
                hidden = hidden[0].flatten(1).T.addmm_(level.flatten(0, 1), part)
            else:
                hidden = torch.addmm(hidden, level.flatten(0, 1), part)
            hidden = hidden.unflatten(0, size)
        hidden = hidden.flatten(0, 1)
        for weight, bias in rest:
            hidden = torch.addmm(bias[0].to(self.dtype), hidden.relu_(), weight.to(self.dtype))
        return hidden.T.to(torch.float32, memory_format=torch.contiguous_format).unflatten(1, size)
