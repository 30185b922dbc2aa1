"""One object's matte on one frame."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.grids import from_host
from stv_torch.core.opencv import cv2
from stv_torch.matting.alpha import band_alpha
from stv_torch.matting.band import RING, Band, find_band
from stv_torch.matting.colours import unmixed
from stv_torch.matting.cues import Edge, measure_edge
from stv_torch.matting.edges import check_edge, feathered, grown
from stv_torch.matting.enlarging import enlarge, shrunk

_RADIUS = 1 / 60  # Of the frame's shorter side: how far from the mask's edge a matte may be soft.
_LEAST_RADIUS = 5  # In pixels.
_CRAMPED_BLUR = 0.45  # In band radii. An outline that is more blurred gets twice the radius.
_WORKING_SIDE = 500  # A frame whose shorter side is twice this or more is solved on a smaller copy.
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
        """The (H, W) matte of the whole frame, from 0 to 1."""
        alpha = self._alpha.new_zeros(self._picture.shape[1:])
        alpha[self.window] = self._alpha
        return alpha

    def foreground(self) -> Tensor:
        """Return the (3, H, W) picture in [0, 1], with no background colour in the object's edge."""
        colours = self._picture / 255
        window = colours[:, self.window[0], self.window[1]]
        window.copy_(self.unmixed(window))
        return colours

    def unmixed(self, colours: Tensor) -> Tensor:
        """Take the background's colour out of the window's (3, h, w) colours in [0, 1], of any depth."""
        is_mixed = (self._alpha >= _VISIBLE) & (self._coverage < 1)
        return unmixed(colours, self._coverage, is_mixed, _band_radius(self._picture) // 2)


def pull_matte(picture: Tensor, mask: Tensor, *, grow: float = 0, feather: float = 0) -> Matte:
    """Compute the matte of an (H, W) bool `mask` in a (3, H, W) uint8 picture, on the picture's device.

    It is solid inside, clear outside, and soft where the picture's edge is soft. It depends on nothing but
    the picture and the mask, so a frame whose mask was given looks like its neighbours.
    `grow` moves the edge outward, or inward if negative, and `feather` softens it; both are in pixels.

    >>> picture = torch.zeros(3, 40, 60, dtype=torch.uint8)
    >>> picture[:, :, 30:] = 200
    >>> pull_matte(picture, picture[0] > 0, grow=1).alpha[20, 27:31].tolist()
    [0.0, 0.0, 1.0, 1.0]
    """
    check_edge(grow, feather)
    radius = _band_radius(picture)
    factor = max(1, min(picture.shape[1:]) // _WORKING_SIDE)
    on_host = mask.cpu().numpy()
    window = _window(on_host, 2 * radius + RING * factor + math.ceil(max(grow, 0)) + math.ceil(feather))
    alpha = _alpha(picture[:, window[0], window[1]], np.ascontiguousarray(on_host[window]), radius, factor)
    moved = grown(alpha, grow)
    # What growing takes in is shown as it is. What feathering adds takes the object's colour.
    return Matte(window, picture, feathered(moved, feather), torch.maximum(alpha, moved))


def _alpha(picture: Tensor, mask: np.ndarray, radius: int, factor: int) -> Tensor:
    """Solve for the (H, W) alpha of a (3, H, W) picture and its mask, on a copy `factor` times smaller."""
    alpha = from_host(mask, picture.device)
    small, inside = shrunk(picture, mask, factor) if factor > 1 else (picture, mask)
    if not inside.any() or inside.all():
        return alpha
    band, colours, edge = _measured_band(small, inside, round(radius / factor))
    if edge.blur.mean() > _CRAMPED_BLUR * band.radius:
        band, colours, edge = _measured_band(small, inside, 2 * band.radius)
    found = band_alpha(band, colours, edge)
    if factor > 1:
        enlarge(alpha, picture, band, colours, found, factor)
    else:
        alpha.view(-1)[band.pixels[: band.open_count]] = found.alpha
    return alpha


def _measured_band(picture: Tensor, mask: np.ndarray, radius: int) -> tuple[Band, Tensor, Edge]:
    """Return the mask's band, its (3, M) colours in [0, 1], and the measures of its edge."""
    band = find_band(mask, radius, picture.device)
    colours = picture[:, band.pixels // mask.shape[1], band.pixels % mask.shape[1]].contiguous() / 255
    return band, colours, measure_edge(band, colours)


def _band_radius(picture: Tensor) -> int:
    return max(_LEAST_RADIUS, round(_RADIUS * min(picture.shape[1:])))


def _window(mask: np.ndarray, margin: int) -> tuple[slice, slice]:
    left, top, width, height = cv2.boundingRect(np.ascontiguousarray(mask).view(np.uint8))
    return slice(max(0, top - margin), top + height + margin), slice(
        max(0, left - margin), left + width + margin
    )
