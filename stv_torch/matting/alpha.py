"""The alpha of the pixels near a mask's edge."""

import torch
from torch import Tensor

from stv_torch.matting.band import Band
from stv_torch.matting.cues import by_colour, edge_blur
from stv_torch.matting.laplacian import Laplacian

_ROUNDS = 2  # The colours are fitted anew to each round's alpha.
_STEPS = 8  # of the solver, in a round
_LEAST_BLUR = 0.3  # In pixels. Even a hard edge covers parts of pixels.
_HARD_BLUR = 0.95  # In pixels. Under it, an edge counts as more and more hard.
_SMOOTH_BLURS = (0.2, 0.36)  # In reaches. Between these an edge turns from detailed, as hair is, to smooth.
_OPEN_TRUST = 0.3  # How much an open pixel teaches of colours in the first round.
# What the guesses count for, against a Laplacian whose diagonal is about 5.
_SHAPE_WEIGHT = 0.003
_SMOOTH_SHAPE_WEIGHT = 0.02
_HARD_SHAPE_WEIGHT = 40.0
_RIM_SHARE = 0.005  # Of that, where a hard edge runs through a pixel: its colour tells how much is covered.
_FAR_SHAPE_WEIGHT = 0.007
_COLOUR_WEIGHT = 0.006
_SMOOTH_COLOUR_SHARE = 0.2
_COLOUR_HEAD_START = 5  # The solver begins nearer the colour's guess, since it is slow to find detail.
_HAZE = 0.06  # On a detailed edge, alpha so near to 0 or 1 is the texture's doing.


def band_alpha(band: Band, colours: Tensor) -> Tensor:
    """(U,) alpha of the open pixels, from the band's (3, M) colours in [0, 1].

    A hard edge stays where the mask has it. A smooth one, out of focus or in motion, is a ramp that the
    colours bend. On a detailed one the colours decide.
    """
    count = band.open_count
    distance = band.distance[:count]
    blur = edge_blur(band, colours)
    hardness = (1 - blur / _HARD_BLUR).clamp_(0, 1)
    low, high = _SMOOTH_BLURS
    smoothness = ((blur / band.reach - low) / (high - low)).clamp_(0, 1)
    deviations = distance / blur.minimum(band.room / 2).clamp_min_(_LEAST_BLUR)
    ramp = torch.special.ndtr(deviations)
    near_weight = (
        _SHAPE_WEIGHT * (1 + deviations.square() / 3)
        + _SMOOTH_SHAPE_WEIGHT * smoothness
        + _HARD_SHAPE_WEIGHT
        * hardness.square()
        * (_RIM_SHARE + (distance.abs() - 0.5).clamp_min_(0).square())
    )
    laplacian = Laplacian(band, _denoised(band, colours, smoothness))
    alpha = torch.cat([ramp, band.inside[count:]])
    for turn in range(_ROUNDS):
        trust = (2 * alpha - 1).square_()
        trust[:count] *= 1 if turn else _OPEN_TRUST
        guess = by_colour(band, colours, alpha, trust)
        weight = _COLOUR_WEIGHT * guess.weight * (1 - (1 - _SMOOTH_COLOUR_SHARE) * smoothness)
        # Far out on the ramp, only colours that tell the object from its background well may overrule it.
        ramp_weight = (
            near_weight + _FAR_SHAPE_WEIGHT * deviations.square().square() / (1 + guess.weight).square()
        )
        if not turn:
            head_start = _COLOUR_HEAD_START * weight
            alpha[:count] = ramp.lerp(guess.alpha, head_start / (head_start + ramp_weight))
        targets = ramp.lerp(guess.alpha, weight / (weight + ramp_weight))
        alpha = laplacian.solve(alpha, targets, weight + ramp_weight, _STEPS)
    # Where the picture shows no edge at all, the mask is all that is known.
    alpha = alpha[:count].lerp(band.inside[:count], hardness / (1 + guess.weight))
    haze = _HAZE * (1 - smoothness)
    return ((alpha - haze) / (1 - 2 * haze)).clamp_(0, 1)


def _denoised(band: Band, colours: Tensor, smoothness: Tensor) -> Tensor:
    """(3, M) colours, blurred where the edge is smooth: what is sharp there is noise or the background."""
    around = [band.neighbours[1:4, 2], band.neighbours[2, 1:4]] * 2
    blurred = colours
    for places in around:
        blurred = torch.stack([row.index_select(0, places.flatten()).view(3, -1).mean(0) for row in blurred])
    result = colours.clone()
    result[:, : band.open_count].lerp_(blurred[:, : band.open_count], smoothness)
    return result
