"""One object's matte on one frame."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.grids import from_host
from stv_torch.core.opencv import cv2
from stv_torch.matting.alpha import band_alpha
from stv_torch.matting.band import RING, find_band
from stv_torch.matting.colours import unmixed
from stv_torch.matting.edges import check_edge, feathered, grown

_REACH = 1 / 60  # Of the frame's shorter side: how far from the mask's edge a matte may be soft.
_LEAST_REACH = 4  # In pixels.
_VISIBLE = 0.5 / 255  # Less alpha is rounded to nothing in 8 bits.


@dataclass(frozen=True, eq=False)
class Matte:
    """How much of each pixel an object covers. Outside of `window` it covers nothing."""

    window: tuple[slice, slice]  # rows and columns
    _picture: Tensor  # (3, H, W) uint8
    _alpha: Tensor  # (h, w) in the window, as it was asked for
    _coverage: Tensor  # (h, w) the share of the picture's colour that is to be kept

    @property
    def alpha(self) -> Tensor:
        """(H, W) from 0 to 1."""
        alpha = self._alpha.new_zeros(self._picture.shape[1:])
        alpha[self.window] = self._alpha
        return alpha

    def foreground(self) -> Tensor:
        """(3, H, W) the picture in [0, 1], with the background's colour taken out of the object's edge."""
        colours = self._picture / 255
        window = colours[:, self.window[0], self.window[1]]
        window.copy_(self.unmixed(window))
        return colours

    def unmixed(self, colours: Tensor) -> Tensor:
        """The same for the window's (3, h, w) colours in [0, 1], which may be deeper than the picture."""
        is_mixed = (self._alpha >= _VISIBLE) & (self._coverage < 1)
        return unmixed(colours, self._coverage, is_mixed, _reach(self._picture) // 2)


def pull_matte(picture: Tensor, mask: Tensor, *, grow: float = 0, feather: float = 0) -> Matte:
    """The matte of the object with the (H, W) bool `mask` in a (3, H, W) uint8 picture, on that one's device.

    It is solid inside, clear outside, and soft where the picture's edge is soft. It depends on nothing but
    the picture and the mask, so a frame whose mask was given looks like its neighbours.
    `grow` moves the edge outward, or inward if negative, and `feather` softens it; both are in pixels.

    >>> picture = torch.zeros(3, 40, 60, dtype=torch.uint8)
    >>> picture[:, :, 30:] = 200
    >>> pull_matte(picture, picture[0] > 0, grow=1).alpha[20, 27:31].tolist()
    [0.0, 0.0, 1.0, 1.0]
    """
    check_edge(grow, feather)
    reach = _reach(picture)
    on_host = mask.cpu().numpy()
    window = _window(on_host, reach + RING + math.ceil(max(grow, 0)) + math.ceil(feather))
    inside = np.ascontiguousarray(on_host[window])
    alpha = from_host(inside, picture.device)
    if inside.any() and not inside.all():
        band = find_band(inside, reach, picture.device)
        colours = picture[:, window[0], window[1]].permute(1, 2, 0).reshape(-1, 3)[band.pixels]
        alpha.view(-1)[band.pixels[: band.open_count]] = band_alpha(band, colours.T.contiguous() / 255)
    moved = grown(alpha, grow)
    # What growing takes in is shown as it is. What feathering adds takes the object's colour.
    return Matte(window, picture, feathered(moved, feather), torch.maximum(alpha, moved))


def _reach(picture: Tensor) -> int:
    return max(_LEAST_REACH, round(_REACH * min(picture.shape[1:])))


def _window(mask: np.ndarray, margin: int) -> tuple[slice, slice]:
    left, top, width, height = cv2.boundingRect(np.ascontiguousarray(mask).view(np.uint8))
    return slice(max(0, top - margin), top + height + margin), slice(
        max(0, left - margin), left + width + margin
    )
