"""Image features that need no weights, for a machine that has none."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.grids import from_host
from stv_torch.models.building import normalised

_LEVELS = 4
_ORIENTATIONS = 4


class FilterBank:
    """A stand-in for `ResNetStages`: a pyramid of colours and of the energy of oriented edges.

    Each level has its own colours and edges, and the averaged edges of all finer levels, which are texture.
    """

    def __init__(self, dtype: torch.dtype) -> None:
        self._dtype = dtype

    def __call__(self, images: Tensor) -> list[Tensor]:
        colours = normalised(images, torch.float32)
        kernels = from_host(_edge_kernels(), images.device)
        texture = colours[:, :0]
        levels = []
        for _ in range(_LEVELS):
            edges = F.conv2d(F.pad(colours, (1, 1, 1, 1), mode="replicate"), kernels).abs_().sqrt_()
            texture = _halved(torch.cat([texture, edges], 1))
            colours = _halved(colours)
            levels.append(torch.cat([colours, texture], 1).to(self._dtype, memory_format=torch.channels_last))
        return levels


def _halved(maps: Tensor) -> Tensor:
    return F.avg_pool2d(maps, 3, 2, 1, count_include_pad=False)


def _edge_kernels() -> np.ndarray:
    """Return (K, 3, 3, 3) kernels: Sobel's on the lightness at each angle, and a Laplacian on each colour."""
    across = np.outer([1, 2, 1], [-1, 0, 1]) / 8
    angles = np.arange(_ORIENTATIONS)[:, None, None] * np.pi / _ORIENTATIONS
    oriented = np.cos(angles) * across + np.sin(angles) * across.T
    laplacian = np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]]) / 4
    return np.concatenate([oriented[:, None].repeat(3, 1) / 3, np.eye(3)[..., None, None] * laplacian])
