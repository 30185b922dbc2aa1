"""`ResNetStages` for a CPU, in 8 bits from the picture to the last map.

Each channel of a map has a fixed step. It comes from the checkpoint's own batch norms, which state the mean
and the spread of what they put out, so no pictures are needed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from stv_torch.models.building import IMAGENET, Reloadable
from stv_torch.models.int8 import MIDDLE, TOP, Convolution
from stv_torch.models.resnet import projections

_SPREADS = 8  # A channel's levels end this many standard deviations above its mean.
_EPSILON = 1e-5  # What the batch norms add to a variance.


class _Layer(NamedTuple):
    """A convolution with its batch norm folded in, and the (K,) mean and spread of its output."""

    weight: Tensor
    bias: Tensor
    mean: Tensor
    spread: Tensor

    @classmethod
    def of(cls, weights: dict[str, Tensor], convolution: str, norm: str) -> "_Layer":
        gain = weights[f"{norm}.weight"]
        mean = weights[f"{norm}.bias"]
        scale = gain / (weights[f"{norm}.running_var"] + _EPSILON).sqrt()
        weight = weights[f"{convolution}.weight"] * scale[:, None, None, None]
        return cls(weight, mean - scale * weights[f"{norm}.running_mean"], mean, gain.abs())

    def between(
        self, input_steps: Tensor, output_steps: Tensor, stride: int = 1, *, pads: bool = True
    ) -> Convolution:
        """Return the layer from levels with (D,) `input_steps` to levels with (K,) `output_steps`."""
        weight = self.weight * input_steps[:, None, None] / output_steps[:, None, None, None]
        return Convolution(weight, self.bias / output_steps, stride, weight.shape[3] // 2 if pads else 0)


def _steps(mean: Tensor, spread: Tensor) -> Tensor:
    return (mean.clamp_min(0) + _SPREADS * spread).clamp_min(1e-6) / TOP


class _Block:
    """A residual block. `steps` holds the size of one level for each channel of its output."""

    def __init__(self, weights: dict[str, Tensor], name: str, input_steps: Tensor) -> None:
        first = _Layer.of(weights, f"{name}.conv1", f"{name}.bn1")
        second = _Layer.of(weights, f"{name}.conv2", f"{name}.bn2")
        self._shortcut = None
        if f"{name}.downsample.0.weight" in weights:
            shortcut = _Layer.of(weights, f"{name}.downsample.0", f"{name}.downsample.1")
            self.steps = _steps(second.mean + shortcut.mean, second.spread + shortcut.spread)
            self._shortcut = shortcut.between(input_steps, self.steps, stride=2)
        else:
            self.steps = input_steps
        inner_steps = _steps(first.mean, first.spread)
        self._first = first.between(input_steps, inner_steps, stride=2 if self._shortcut else 1)
        self._second = second.between(inner_steps, self.steps)

    def __call__(self, levels: Tensor) -> Tensor:
        """Run the block, which may overwrite `levels`."""
        inner = self._first.rectified(levels)
        if self._shortcut is None:
            return self._second.added_and_rectified(inner, levels, 0)
        return self._second.added_and_rectified(inner, self._shortcut.signed(levels), MIDDLE)


class Int8ResNetStages(Reloadable):
    """Maps images to features of `dtype`, as `ResNetStages` does."""

    def __init__(self, weights: dict[str, Tensor], device: torch.device, dtype: torch.dtype) -> None:
        stem = _Layer.of(weights, "conv1", "bn1")
        mean, spread = (torch.tensor(IMAGENET[name]) for name in ("mean", "std"))
        stem = stem._replace(bias=stem.bias - stem.weight.sum((2, 3)) @ (mean / spread))
        # The first block adds to the stem's output in place, so the two have the same steps.
        added = _Layer.of(weights, "layer1.0.conv2", "layer1.0.bn2")
        steps = [_steps(stem.mean + added.mean.clamp_min(0), stem.spread + added.spread)]
        self._stem = stem.between(1 / (TOP * spread), steps[0], stride=2, pads=False)
        self._border = stem.weight.shape[3] // 2
        self._grey = (mean * TOP).round().to(torch.uint8)
        self._blocks = []
        for stage in (1, 2, 3):
            self._blocks.append(_Block(weights, f"layer{stage}.0", steps[-1]))
            steps.append(self._blocks[-1].steps)
        self._projections = [
            Convolution((projection.T * own)[..., None, None])
            for projection, own in zip(projections(weights), steps, strict=True)
        ]
        self._dtype = dtype

    def __call__(self, images: Tensor) -> list[Tensor]:
        levels = self._stem.rectified(self._framed(images))
        maps = [self._projections[0].values(levels, self._dtype)]
        levels = _pooled(levels)
        for block, projection in zip(self._blocks, self._projections[1:], strict=True):
            levels = block(levels)
            maps.append(projection.values(levels, self._dtype))
        return maps

    def _framed(self, images: Tensor) -> Tensor:
        """Return the images in uint8, padded with ImageNet's mean colour as the plain stem pads them."""
        if images.dtype != torch.uint8:
            images = (images * TOP).round_().clamp_(0, TOP)
        border = self._border
        count, _, height, width = images.shape
        row = self._grey.repeat(width + 2 * border, 1)
        framed = row.repeat(count, height + 2 * border, 1, 1).permute(0, 3, 1, 2)
        framed[..., border:-border, border:-border] = images
        return framed


def _pooled(levels: Tensor) -> Tensor:
    """Max-pool maps of odd sides over 3 x 3 with a stride of 2. torch's own pooling refuses uint8."""
    for axis in (2, 3):
        lines = levels.transpose(0, axis)
        between = lines[1::2]
        largest = lines[::2].clone(memory_format=torch.preserve_format)
        largest[1:].clamp_min_(between)
        largest[:-1].clamp_min_(between)
        levels = largest.transpose(0, axis)
    return levels.contiguous(memory_format=torch.channels_last)
