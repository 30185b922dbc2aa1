"""Two guesses at the alpha of a band's open pixels, which keep closed-form matting from leaking.

One is from the shape: how soft the picture's edge is around here. The other is from the colour.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from stv_torch.matting.band import Band, blurred, gathered

_PROFILE_CELLS = 0.65  # How far along the edge colours are averaged, so that textures cancel.
_SHARPNESS_CELLS = 3.0  # And how far the sharpness is.
_OUTLINE_SHARE = 0.7  # What the whole outline counts for, against a stretch of it with typical contrast.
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
    """A guess at each open pixel's alpha, and its weight."""

    alpha: Tensor
    weight: Tensor


class Edge(NamedTuple):
    """The softness and detail of the picture's edge near each open pixel."""

    blur: Tensor  # the deviation of a Gaussian, in pixels; 0 on a hard edge
    detail: Tensor  # the energy of the finest detail just outside it, over the edge's squared contrast


def measure_edge(band: Band, colours: Tensor) -> Edge:
    """Measure the edge from a profile of the (3, M) colours, averaged by their distance from it.

    The sharpness is the share of that profile's whole rise that falls within its steepest two pixels.
    Of the detail, only what the background lacks is counted.
    """
    windows, is_whole = band.windows()
    detail = (colours - gathered(colours, windows).mean(1)).square().sum(0)
    values = torch.stack([*colours, colours.square().sum(0), detail, torch.ones_like(detail)])
    sums = _by_distance(band, values * is_whole)
    counts = sums[5]
    profile = sums[:3] / (counts + _TINY)
    middle = len(counts) // 2
    near = max(2, band.radius // 4)  # The mask may be that far off the picture's edge.
    before = slice(middle - near - 1, middle + near - 1)
    after = slice(middle - near + 1, middle + near + 1)
    is_seen = torch.minimum(counts[before], counts[after]) > 1
    steepest = ((profile[:, after] - profile[:, before]).square().sum(0).sqrt() * is_seen).amax(0)
    rise = (profile[:, -1] - profile[:, 0]).square().sum(0).sqrt().maximum(steepest)
    weight = torch.minimum(counts[0], counts[-1]).minimum(counts[middle])
    variances = sums[3] / (counts + _TINY) - profile.square().sum(0)
    doubt = _FAINT**2 + _TEXTURE_SHARE * torch.minimum(variances[0], variances[-1]).clamp_min_(0)
    fringe = slice(max(1, middle - 1 - max(2, band.radius // 2)), middle - 1)
    more_detail = sums[4, fringe].sum(0) / (counts[fringe].sum(0) + _TINY) - sums[4, 0] / (counts[0] + _TINY)
    moments = weight * torch.stack([steepest * rise + doubt, rise * rise + doubt, more_detail])
    # Where the contrast is poor, the rest of the object's outline says more than this stretch of it.
    typical = moments.sum((1, 2), keepdim=True) / (weight.sum() + _TINY)
    moments = band.at_open_pixels(blurred(moments + _OUTLINE_SHARE * weight * typical, _SHARPNESS_CELLS))
    sharpness = ((moments[0] + _TINY) / (moments[1] + _TINY)).clamp_(0.01, 1)
    return Edge(_BLUR_OF_A_STEP * (sharpness**-2 - 1).sqrt_(), moments[2] / (moments[1] + _TINY))


def _by_distance(band: Band, values: Tensor) -> Tensor:
    """Sum (C, M) values around each cell in B bins of distance, a pixel wide each, giving (C, B, h, w).

    The first bin has the sure background, and the last the sure object.
    """
    bins = 2 * band.radius + 2
    cell_count = band.grid[0] * band.grid[1]
    place = (band.distance + band.radius + 1).clamp_(1, bins - 2).long()
    place[band.open_count :] = band.inside[band.open_count :].long() * (bins - 1)
    sums = values.new_zeros(len(values), bins * cell_count).index_add_(
        1, place * cell_count + band.cells, values
    )
    return blurred(sums.view(-1, *band.grid), _PROFILE_CELLS).view(len(values), bins, *band.grid)


def by_colour(band: Band, colours: Tensor, alpha: Tensor, trust: Tensor) -> Guess:
    """Guess alpha from a linear fit of the (M,) `alpha` to the (3, M) colours in each cell.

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
    slopes = solve_three(covariance[:3], covariance[3])
    fit = ((slopes * covariance[3]).sum(0) / (moments[3, 3] + 1e-4)).clamp_(0, _MOST_FIT)
    slopes /= fit.clamp_min(_LEAST_FIT)
    offset = means[3] - (slopes * means[:3]).sum(0)
    model = band.at_open_pixels(torch.stack([*slopes, offset, fit]))
    guess = (model[:3] * colours[:, : band.open_count]).sum(0) + model[3]
    unexplained = 1 - model[4]
    guess = (guess - 0.5) * (1 + _STRETCH * unexplained.sqrt()) + 0.5
    return Guess(guess.clamp_(0, 1), model[4] / unexplained)


def solve_three(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Solve (3, 3, ...) positive definite systems for (3, ...) right-hand sides, by elimination."""
    rows = torch.cat([matrices, vectors[:, None]], 1)
    for index in range(3):
        pivot = rows[index] / rows[index, index].clamp_min(_COLOUR_NOISE)
        rows = rows - rows[:, index, None] * pivot
        rows[index] = pivot
    return rows[:, 3]
