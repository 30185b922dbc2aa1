"""The classifier's frozen image features: the first stages of ResNet-18, trained on ImageNet."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from stv_torch.models.building import Reloadable, normalised, timm_model

_CHANNELS = (32, 64, 64, 64)  # Kept of each level. The classifier's time grows with them.


class ResNetStages(Reloadable):
    """Maps (B, 3, H, W) images, uint8 or in [0, 1], to (B, D, h, w) features at strides 2, 4, 8 and 16.

    Sides must be 16 k + 1. Then the corners of every map lie on the image's corners.

    Only the first of each stage's two blocks runs. A residual network bears that, the masks are as good,
    and it takes half the time.
    """

    def __init__(self, weights: dict[str, Tensor], device: torch.device, dtype: torch.dtype) -> None:
        model = timm_model("resnet18", weights)
        blocks = [stage[0] for stage in (model.layer1, model.layer2, model.layer3)]
        self._projections = [projection.to(device, dtype) for projection in projections(weights)]
        self._stages = nn.ModuleList(
            [
                nn.Sequential(fuse_conv_bn_eval(model.conv1, model.bn1), model.act1),
                nn.Sequential(model.maxpool, _without_norms(blocks[0])),
                _without_norms(blocks[1]),
                _without_norms(blocks[2]),
            ]
        )
        self._stages.to(device, dtype, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._dtype = dtype

    def __call__(self, images: Tensor) -> list[Tensor]:
        maps = normalised(images, self._dtype)
        levels = []
        for stage, projection in zip(self._stages, self._projections, strict=True):
            maps = stage(maps)
            levels.append((maps.permute(0, 2, 3, 1) @ projection).permute(0, 3, 1, 2))
        return levels


def _without_norms(block: Any) -> nn.Module:
    """Fold a residual block's batch norms into its convolutions."""
    block.conv1 = fuse_conv_bn_eval(block.conv1, block.bn1)
    block.conv2 = fuse_conv_bn_eval(block.conv2, block.bn2)
    block.bn1 = block.bn2 = nn.Identity()
    if block.downsample is not None:
        block.downsample = fuse_conv_bn_eval(*block.downsample)
    return block


def projections(weights: dict[str, Tensor]) -> list[Tensor]:
    """Return a (D, K) matrix for each level: the directions that the next convolution weighs most."""
    found = []
    for stage, count in enumerate(_CHANNELS, 1):
        reader = weights[f"layer{stage}.0.conv1.weight"].transpose(0, 1).flatten(1)
        found.append(torch.linalg.eigh(reader @ reader.T).eigenvectors[:, -count:])
    return found
