"""An object's own colours, where its edge lets the background show through."""

import torch
from torch import Tensor
from torch.nn import functional

_PURITY = 16  # The power of alpha by which a pixel counts as a sample of the object's colour.
_COARSER = 0.1  # What a coarser level counts for, against a cell that is full of samples.
_TINY = 1e-12


def unmixed(picture: Tensor, alpha: Tensor, wanted: Tensor, cell: int) -> Tensor:
    """Give the `wanted` pixels of a (3, H, W) picture in [0, 1] the object's own colour F.

    A pixel is I = alpha F + (1 - alpha) B. F and B are first taken from the nearest pure pixels, on a grid
    of `cell` pixels, and then moved as little as makes that hold (after Forte and Pitié, 2021).
    """
    rows, columns = wanted.nonzero().T
    if not len(rows):
        return picture
    step = max(1, cell // 2)
    sample = picture[:, ::step, ::step]
    sample = torch.cat([sample, torch.ones_like(sample[:1])])
    share = alpha[::step, ::step]
    sums = torch.cat([sample * share**_PURITY, sample * (1 - share) ** _PURITY])
    sums = _filled(functional.avg_pool2d(sums[None], 2, ceil_mode=True))
    x = (columns / step + 0.5) / sums.shape[3] - 1
    y = (rows / step + 0.5) / sums.shape[2] - 1
    places = torch.stack([x, y], 1).clamp_(-1, 1)[None, None]
    near = functional.grid_sample(sums, places, align_corners=False)[0, :, 0]
    own = picture[:, rows, columns]
    front = (near[:3] + _TINY * own) / (near[3] + _TINY)
    back = (near[4:7] + _TINY * own) / (near[7] + _TINY)
    share = alpha[rows, columns]
    gain = share / (share.square() + (1 - share).square())
    result = picture.clone()
    result[:, rows, columns] = (front + gain * (own - back.lerp(front, share))).clamp_(0, 1)
    return result


def _filled(sums: Tensor) -> Tensor:
    """Fill the cells of (1, C, h, w) weighted sums that have no samples from ever larger surroundings."""
    if max(sums.shape[2:]) == 1:
        return sums
    coarser = _filled(functional.avg_pool2d(functional.pad(sums, (0, 1, 0, 1)), 2))
    spread = functional.interpolate(coarser, scale_factor=2, mode="bilinear")
    return sums + _COARSER * spread[..., : sums.shape[2], : sums.shape[3]]
