"""Region descriptors: colour histograms, HOG and position."""

import functools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.grids import nearest_pixel, pixel_grid, size_of, xy
from stv_torch.core.ragged import group_mean

_COLOUR_BINS = 20
_ORIENTATIONS = 6
_HOG_CELL = 5
_MOST_CHROMA = 60
_HOG_WEIGHT = 0.45
_POSITION_WEIGHT = 1.5


def describe_regions(colours: Tensor, lab: Tensor, labels: Tensor, count: int) -> Tensor:
    """Descriptors (B, count, 176) of the regions in (B, H, W) `labels`.

    `colours` and `lab` are the (B, 3, H, W) frames as RGB in [0, 1] and as Lab. The parts are
    6 x 20 colour bins, 9 x 6 HOG bins and the centre's (x, y), each with its weight.
    """
    height, width = size_of(labels)
    regions = (labels + count * torch.arange(len(labels), device=labels.device)[:, None, None]).flatten()
    points = pixel_grid((height, width), labels.device).flatten(0, 1).repeat(len(labels), 1)
    centres = group_mean(points, regions, len(labels) * count).view(-1, count, 2)
    channels = torch.cat([colours, lab[:, :1] / 100, lab[:, 1:] / (2 * _MOST_CHROMA) + 0.5], 1)
    # Blurred over bins and under a root, histograms of nearly equal colours are near each other.
    bins = torch.arange(_COLOUR_BINS, dtype=torch.float32, device=labels.device)
    blur = (-0.5 * (bins[:, None] - bins).square()).clamp_min(-30).softmax(1)
    parts = [
        (colour_histograms(channels, labels, count) @ blur).sqrt_().flatten(2),
        oriented_gradients(channels[:, 3:4], centres) * _HOG_WEIGHT,
        centres * xy(_POSITION_WEIGHT / width, _POSITION_WEIGHT / height, labels.device),
    ]
    return torch.cat(parts, 2)


def colour_histograms(channels: Tensor, labels: Tensor, count: int) -> Tensor:
    """Each region's normalised histograms (B, count, C, 20) of (B, C, H, W) values in [0, 1]."""
    bins = (channels * _COLOUR_BINS).clamp_(0, _COLOUR_BINS - 1).long().add_(labels[:, None] * _COLOUR_BINS)
    counts = channels.new_zeros(*channels.shape[:2], count * _COLOUR_BINS)
    counts.scatter_add_(2, bins.flatten(2), channels.new_ones(()).expand(bins.flatten(2).shape))
    counts = counts.unflatten(2, (count, _COLOUR_BINS)).transpose(1, 2).contiguous()
    return counts / counts.sum(3, keepdim=True).clamp_min(1)


def oriented_gradients(grey: Tensor, centres: Tensor) -> Tensor:
    """HOG (B, R, 54) of the 15 x 15 patch of (B, 1, H, W) `grey` around each of (B, R, 2) `centres`."""
    padded = F.pad(grey, (1, 1, 1, 1), mode="replicate")[:, 0] / 2
    dx, dy = padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2], padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]
    orientation = (torch.atan2(dy, dx) * (_ORIENTATIONS / math.pi) + _ORIENTATIONS).long() % _ORIENTATIONS
    votes = grey.new_zeros(*dx.shape, _ORIENTATIONS)
    votes.scatter_(3, orientation[..., None], torch.hypot(dx, dy)[..., None])
    edge = _HOG_CELL // 2
    cells = F.pad(votes, (0, 0, edge, edge, edge, edge)).unfold(1, _HOG_CELL, 1).sum(-1)
    shifted = (cells[:, :, shift : shift + dx.shape[2]] for shift in range(_HOG_CELL))
    cells = functools.reduce(torch.add, shifted)
    offsets = (pixel_grid((3, 3), grey.device).flatten(0, 1) - 1) * _HOG_CELL
    pixels = nearest_pixel(centres[:, :, None] + offsets, size_of(grey)).flatten(1)
    hog = cells.flatten(1, 2).gather(1, pixels[..., None].expand(-1, -1, _ORIENTATIONS))
    hog = hog.view(*centres.shape[:2], -1) / _HOG_CELL**2
    return hog / (hog.norm(dim=2, keepdim=True) + 0.05)
