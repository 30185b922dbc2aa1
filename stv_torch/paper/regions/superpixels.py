"""SLIC superpixels (Achanta et al., 2012) as batched tensor operations.

scikit-image's `slic` is the reference, but it takes longer than the rest of the pipeline together.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.grids import pixel_grid, size_of

_CORNERS = ((0, 0), (0, 1), (1, 0), (1, 1))


def slic(
    lab: Tensor, *, count: int = 2000, compactness: float = 10, iterations: int = 4
) -> tuple[Tensor, int]:
    """Labels (B, H, W) of about `count` superpixels in each of (B, 3, H, W) Lab frames, and their number.

    A pixel chooses among the four centres that began nearest to it, which is SLIC's 2S x 2S search
    area held still. A superpixel need not be connected, and may be empty.
    """
    height, width = size_of(lab)
    step = max(2, round(math.sqrt(height * width / count)))
    rows, columns = -(-height // step), -(-width // step)
    # Blocks lie between the centres, so that all pixels of a block have the same four candidates.
    edge = step // 2
    padding = (edge, (columns + 1) * step - width - edge, edge, (rows + 1) * step - height - edge)
    position = pixel_grid((height, width), lab.device).permute(2, 0, 1) * (compactness / step)
    features = torch.cat([lab, position.expand(len(lab), -1, -1, -1), torch.ones_like(lab[:, :1])], 1)
    start = F.avg_pool2d(features[:, :5], step, ceil_mode=True)
    pixels = F.pixel_unshuffle(F.pad(features, padding), step).unflatten(1, (6, step * step))

    centres = start
    for _ in range(iterations - 1):
        sums = lab.new_zeros(len(lab), 6, rows + 2, columns + 2)
        for (dy, dx), chosen in zip(_CORNERS, _choose(pixels, centres), strict=True):
            sums[..., dy : dy + rows + 1, dx : dx + columns + 1] += (pixels * chosen[:, None]).sum(2)
        sums = sums[..., 1:-1, 1:-1]
        centres = torch.where(sums[:, 5:] > 0, sums[:, :5] / sums[:, 5:].clamp_min(1), centres)

    names = torch.arange(rows * columns, device=lab.device).view(1, 1, rows, columns).float()
    pairs = zip(_candidates(names), _choose(pixels, centres), strict=True)
    labels = F.pixel_shuffle(torch.stack([name * mask for name, mask in pairs]).sum(0), step)
    return labels[:, 0, edge : edge + height, edge : edge + width].long(), rows * columns


def _candidates(centres: Tensor) -> list[Tensor]:
    """For each block, the (B, C, rows + 1, columns + 1) centre at each of its corners."""
    rows, columns = size_of(centres)
    padded = F.pad(centres, (1, 1, 1, 1), mode="replicate")
    return [padded[..., dy : dy + rows + 1, dx : dx + columns + 1].contiguous() for dy, dx in _CORNERS]


def _choose(pixels: Tensor, centres: Tensor) -> list[Tensor]:
    """Four masks of 0 and 1: the pixels that are nearest to each corner's centre."""
    distances = []
    for corner, centre in zip(_CORNERS, _candidates(centres), strict=True):
        # The squared distance, less the pixel's own squared norm, which no choice changes.
        own = centre.square().sum(1, keepdim=True)
        own[:, :, -corner[0]] = own[:, :, :, -corner[1]] = torch.inf  # No centre lies outside the frame.
        distance = own.addcmul(pixels[:, 0], centre[:, :1], value=-2)
        for channel in range(1, 5):
            distance.addcmul_(pixels[:, channel], centre[:, channel, None], value=-2)
        distances.append(distance)
    top = torch.minimum(*distances[:2])
    bottom = torch.minimum(*distances[2:])
    upper = top.le_(bottom)
    lower = 1 - upper
    upper_left = distances[0].le_(distances[1]) * upper
    lower_left = distances[2].le_(distances[3]) * lower
    return [upper_left, upper - upper_left, lower_left, lower - lower_left]
