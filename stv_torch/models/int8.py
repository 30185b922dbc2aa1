"""Layers in 8-bit integers, for CPUs that have no bfloat16. There they take little more than half the time.

Each input is scaled by its own range, so nothing is calibrated on any pictures. The operators are oneDNN's,
which torch keeps private. Where they are missing, switched off or wrong, the network stays as it is.
"""

import torch
from torch import Tensor, nn

_LEVELS = 127  # Inputs get 7 bits: without VNNI, the sum of two products of 8 bits overflows.
_LEAST_INPUTS = 256  # Of each output. With fewer, rounding the input costs more than it saves.
_MOST_ERROR = 0.1  # Of a layer on a trial input, as a share of its output's length.
_PLAIN_OUTPUT: tuple = (1.0, 0, torch.float32, "none", [], "")  # In float32, with no further operation.


def is_worthwhile(device: torch.device, dtype: torch.dtype) -> bool:
    """Whether integers may be faster than `dtype` on that device."""
    has_onednn = torch.backends.mkldnn.is_available() and bool(torch.backends.mkldnn.enabled)
    return device.type == "cpu" and dtype == torch.float32 and has_onednn


def use_int8_layers(network: nn.Module) -> None:
    """Replace each large layer of a network, if its replacement passes a trial."""
    for parent in list(network.modules()):
        for name, layer in parent.named_children():
            if isinstance(layer, nn.Linear | nn.Conv2d) and layer.weight[0].numel() >= _LEAST_INPUTS:
                setattr(parent, name, _replacement(layer))


def _replacement(layer: nn.Linear | nn.Conv2d) -> nn.Module:
    width = layer.weight.shape[1]
    trial = torch.arange(4.0 * width).sin()
    trial = trial.view(4, width) if isinstance(layer, nn.Linear) else trial.view(1, width, 2, 2)
    try:
        quick = _Int8Linear(layer) if isinstance(layer, nn.Linear) else _Int8Convolution(layer)
        expected = layer(trial)
        is_right = (quick(trial) - expected).norm() <= _MOST_ERROR * expected.norm()
    except (AttributeError, RuntimeError, NotImplementedError):
        return layer
    return quick if is_right else layer


def _rounded(values: Tensor) -> tuple[Tensor, float, int]:
    """uint8 levels, their step and the level of 0."""
    in_memory_order = values.permute(0, 2, 3, 1) if values.ndim == 4 else values
    least, most = (float(bound) for bound in in_memory_order.aminmax())
    least = min(least, 0)
    step = max(most - least, -least, 1e-6) / _LEVELS
    zero = round(-least / step)
    return torch.add(values.new_tensor(zero + 0.5), values, alpha=1 / step).to(torch.uint8), step, zero


class _Int8Layer(nn.Module):
    """The weights in integers, with a step for each output."""

    def __init__(self, layer: nn.Linear | nn.Conv2d) -> None:
        super().__init__()
        rows = layer.weight.detach().flatten(1)
        self.steps = rows.abs().amax(1).clamp_min(1e-8) / _LEVELS
        self.integers = (rows / self.steps[:, None]).round().to(torch.int8).view(layer.weight.shape)
        self.zeros = torch.zeros_like(self.steps, dtype=torch.long)
        self.shift = torch.zeros_like(self.steps) if layer.bias is None else layer.bias.detach()


class _Int8Linear(_Int8Layer):
    def __init__(self, layer: nn.Linear) -> None:
        super().__init__(layer)
        self.integers = torch.ops.onednn.qlinear_prepack(self.integers, None)

    def forward(self, values: Tensor) -> Tensor:
        """Each token has its own scale, since a few of a ViT's are many times as large as the others."""
        rows = values.flatten(0, -2)
        scales = rows.abs().amax(1, keepdim=True).clamp_min_(1e-8)
        weights = self.integers, self.steps, self.zeros, None
        sums = torch.ops.onednn.qlinear_pointwise(*_rounded(rows / scales), *weights, *_PLAIN_OUTPUT)
        return torch.addcmul(self.shift, sums, scales, out=sums).unflatten(0, values.shape[:-1])


class _Int8Convolution(_Int8Layer):
    def __init__(self, layer: nn.Conv2d) -> None:
        super().__init__(layer)
        self.geometry = list(layer.stride), list(layer.padding), list(layer.dilation), layer.groups
        self.integers = torch.ops.onednn.qconv_prepack(
            self.integers, self.steps, 1.0, 0, *self.geometry, None
        )

    def forward(self, values: Tensor) -> Tensor:
        weights = self.integers, self.steps, self.zeros, self.shift
        return torch.ops.onednn.qconv2d_pointwise(*_rounded(values), *weights, *self.geometry, *_PLAIN_OUTPUT)
