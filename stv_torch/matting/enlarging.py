"""A large frame's alpha from that of a smaller copy, as in the coarse-to-fine scheme of Levin et al.

What is enlarged is not alpha, but the linear functions that give alpha from colour. So the detail is the
full-size picture's.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from stv_torch.core.opencv import cv2
from stv_torch.matting.alpha import BandAlpha
from stv_torch.matting.band import Band, gathered
from stv_torch.matting.cues import solve_three

_COLOUR_NOISE = 3e-4  # A variance. Weaker detail does not become alpha.


def shrunk(picture: Tensor, mask: np.ndarray, factor: int) -> tuple[Tensor, np.ndarray]:
    """Shrink a (3, H, W) uint8 picture to (3, h, w) floats up to 255, and its bool mask to (h, w)."""
    colours = functional.avg_pool2d(picture[None].float(), factor, ceil_mode=True)[0]
    padded = np.pad(mask, [(0, -side % factor) for side in mask.shape], mode="edge")
    share = cv2.resize(padded * np.uint8(200), colours.shape[:0:-1], interpolation=cv2.INTER_AREA)
    return colours, (share > 100) | ((share == 100) & padded[::factor, ::factor])


def enlarge(
    alpha: Tensor, picture: Tensor, band: Band, colours: Tensor, found: BandAlpha, factor: int
) -> None:
    """Fill in the (H, W) `alpha`, which holds the mask, under the open pixels of a `shrunk` picture's band.

    `picture` is the full-size one, and `colours` are the band's.
    """
    height, width = alpha.shape
    count = band.open_count
    small = -(-height // factor), -(-width // factor)
    models = alpha.new_zeros(5, small[0] * small[1])
    models[:4, band.pixels] = _linear_models(band, colours, torch.cat([found.alpha, band.inside[count:]]))
    models[4, band.pixels[:count]] = found.mask_share
    steps = torch.arange(factor, device=alpha.device)
    rows = (band.pixels[:count] // small[1] * factor + steps[:, None, None]).clamp_max(height - 1)
    columns = (band.pixels[:count] % small[1] * factor + steps[:, None]).clamp_max(width - 1)
    rows, columns = (places.flatten() for places in torch.broadcast_tensors(rows, columns))
    x = ((2 * columns + 1) / factor).clamp_(1, 2 * small[1] - 1) / small[1] - 1
    y = ((2 * rows + 1) / factor).clamp_(1, 2 * small[0] - 1) / small[0] - 1
    places = torch.stack([x, y], 1)[None, None]
    model = functional.grid_sample(models.view(1, 5, *small), places, align_corners=False)[0, :, 0]
    values = (model[:3] * picture[:, rows, columns]).sum(0) / 255 + model[3]
    alpha[rows, columns] = values.clamp_(0, 1).lerp_(alpha[rows, columns], model[4])


def _linear_models(band: Band, colours: Tensor, alpha: Tensor) -> Tensor:
    """Fit alpha to colour in each pixel's 3x3 window, giving (4, M): three slopes and an offset."""
    windows = gathered(torch.cat([colours, alpha[None]]), band.windows()[0])
    windows -= windows.mean(1, keepdim=True)
    covariance = torch.stack([(windows[:3] * channel).mean(1) for channel in windows])
    noise = _COLOUR_NOISE * torch.eye(3, device=alpha.device)[..., None]
    slopes = solve_three(covariance[:3] + noise, covariance[3])
    return torch.cat([slopes, (alpha - (slopes * colours).sum(0))[None]])
