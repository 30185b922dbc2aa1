"""Two guesses at the alpha of a band's open pixels, which keep closed-form matting from leaking.

One is from the shape: how soft the picture's edge is around here. The other is from the colour.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from stv_torch.matting.band import Band, blurred

_PROFILE_CELLS = 1.0  # How far along the edge colours are averaged, so that textures cancel.
_SHARPNESS_CELLS = 3.0  # And how far the sharpness is.
_FAINT = 0.02  # An edge of less contrast shows nothing of its softness, and is taken to be hard.
_TEXTURE_SHARE = 0.5  # So is one whose squared contrast is under this share of the variance beside it.
_BLUR_OF_A_STEP = 1.0  # In pixels: a Gaussian edge of that deviation has about 0.7 of its rise within two.
_COLOUR_CELLS = 0.8
_COLOUR_NOISE = 2.5e-5  # A variance.
_LEAST_FIT = 0.5  # A fit that explains less of alpha's variance is not stretched to its full range.
_MOST_FIT = 0.995
_STRETCH = 0.5  # How much of a poor fit's scatter about 0 and 1 is cut off.
_TINY = 1e-9


class Guess(NamedTuple):
    """For each open pixel, an alpha and how much it counts."""

    alpha: Tensor
    weight: Tensor


def edge_blur(band: Band, colours: Tensor) -> Tensor:
    """(U,) how blurred the picture's edge is: the deviation of a Gaussian, in pixels. 0 is a hard edge.

    The (3, M) colours are averaged along the edge, by their distance from it. The sharpness is the share of
    that profile's whole rise that falls within its steepest two pixels.
    """
    bins = 2 * band.reach + 2
    place = (band.distance + band.reach + 1).clamp_(1, bins - 2).long()
    place[band.open_count :] = band.inside[band.open_count :].long() * (bins - 1)
    values = torch.cat([colours, colours.square().sum(0, keepdim=True), torch.ones_like(colours[:1])])
    sums = values.new_zeros(5, bins * band.grid[0] * band.grid[1])
    sums.index_add_(1, place * (band.grid[0] * band.grid[1]) + band.cells, values)
    sums = blurred(sums.view(-1, *band.grid), _PROFILE_CELLS).view(5, bins, *band.grid)
    counts = sums[4]
    profile = sums[:3] / (counts + _TINY)
    near = max(2, band.reach // 4)  # The mask may be that far off the picture's edge.
    before = slice(bins // 2 - near - 1, bins // 2 + near - 1)
    after = slice(bins // 2 - near + 1, bins // 2 + near + 1)
    is_seen = torch.minimum(counts[before], counts[after]) > 1
    steepest = ((profile[:, after] - profile[:, before]).square().sum(0).sqrt() * is_seen).amax(0)
    rise = (profile[:, -1] - profile[:, 0]).square().sum(0).sqrt().maximum(steepest)
    weight = torch.minimum(counts[0], counts[-1]).minimum(counts[bins // 2])
    variances = sums[3] / (counts + _TINY) - profile.square().sum(0)
    doubt = _FAINT**2 + _TEXTURE_SHARE * torch.minimum(variances[0], variances[-1]).clamp_min_(0)
    moments = weight * (torch.stack([steepest * rise, rise * rise]) + doubt)
    moments = band.at_open_pixels(blurred(moments, _SHARPNESS_CELLS)) + _TINY
    sharpness = (moments[0] / moments[1]).clamp_(0.01, 1)
    return _BLUR_OF_A_STEP * (sharpness**-2 - 1).sqrt_()


def by_colour(band: Band, colours: Tensor, alpha: Tensor, trust: Tensor) -> Guess:
    """Fits the (M,) `alpha` by a linear function of the (3, M) colours, in each cell, and reads it off.

    That is a guided filter (He, Sun and Tang, 2010) in which each pixel counts by its `trust`.
    The weight is the ratio of the variance that the fit explains to the rest.
    """
    values = torch.cat([colours, alpha[None]])
    weighted = values * trust
    pairs = [(first, second) for first in range(4) for second in range(first + 1)]
    products = [weighted[first] * values[second] for first, second in pairs]
    sums = blurred(band.sums(torch.stack([trust, *weighted, *products])), _COLOUR_CELLS)
    means = sums[1:] / (sums[0] + _TINY)
    moments = {pair: means[4 + place] - means[pair[0]] * means[pair[1]] for place, pair in enumerate(pairs)}
    covariance = torch.stack(
        [
            torch.stack([moments[max(i, j), min(i, j)] + _COLOUR_NOISE * (i == j) for j in range(3)])
            for i in range(4)
        ]
    )
    slopes = _solved(covariance[:3], covariance[3])
    fit = ((slopes * covariance[3]).sum(0) / (moments[3, 3] + 1e-4)).clamp_(0, _MOST_FIT)
    slopes /= fit.clamp_min(_LEAST_FIT)
    offset = means[3] - (slopes * means[:3]).sum(0)
    model = band.at_open_pixels(torch.stack([*slopes, offset, fit]))
    guess = (model[:3] * colours[:, : band.open_count]).sum(0) + model[3]
    unexplained = 1 - model[4]
    guess = (guess - 0.5) * (1 + _STRETCH * unexplained.sqrt()) + 0.5
    return Guess(guess.clamp_(0, 1), model[4] / unexplained)


def _solved(matrices: Tensor, vectors: Tensor) -> Tensor:
    """(3, ...) x with matrices x = vectors, for (3, 3, ...) positive definite ones, by elimination."""
    rows = torch.cat([matrices, vectors[:, None]], 1)
    for index in range(3):
        pivot = rows[index] / rows[index, index].clamp_min(_COLOUR_NOISE)
        rows = rows - rows[:, index, None] * pivot
        rows[index] = pivot
    return rows[:, 3]
