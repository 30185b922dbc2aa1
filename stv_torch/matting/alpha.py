"""The alpha of the pixels near a mask's edge."""

from typing import NamedTuple

import torch
from torch import Tensor

from stv_torch.matting.band import Band, gathered
from stv_torch.matting.cues import Edge, Guess, by_colour
from stv_torch.matting.laplacian import Laplacian

_ROUNDS = 2  # The colours are fitted anew to each round's alpha.
_STEPS = 8  # of the solver, in a round
_LEAST_BLUR = 0.3  # In pixels. Even a hard edge covers parts of pixels.
_HARD_BLUR = 0.95  # In pixels. Under it, an edge counts as more and more hard.
_HAIRY_DETAIL = (0.005, 0.018)  # Between these an edge turns hairy.
_SMOOTH_BLURS = (1.0, 1.8)  # In pixels. Between these one that is not hairy turns smooth.
_RAMP_END = (3, 1.5)  # So many deviations and pixels from an edge without hair, the mask is right.
_OPEN_TRUST = 0.3  # How much an open pixel teaches of colours in the first round.
# What the guesses count for, against a Laplacian whose diagonal is about 5.
_SHAPE_WEIGHT = 0.003
_SMOOTH_SHAPE_WEIGHT = 0.02
_HARD_SHAPE_WEIGHT = 40.0
_RIM_SHARE = 0.005  # Of that, where a hard edge runs through a pixel: its colour tells how much is covered.
_UNAIDED_WEIGHT = 1.0  # The shape's, where the colours tell nothing and there is no hair.
_FAR_SHAPE_WEIGHT = 0.007  # The same far out on the ramp, hair or not.
_COLOUR_WEIGHT = 0.006
_SMOOTH_COLOUR_SHARE = 0.2
_COLOUR_HEAD_START = 5  # The solver begins nearer the colour's guess, since it is slow to find detail.
_STRAND_SCORES = (1.5, 2.5)  # In standard errors of the colours' guess. Between these, a hair becomes sure.
_HAZE = 0.06  # On an edge that is not smooth, alpha so near to 0 or 1 is the texture's doing.


class BandAlpha(NamedTuple):
    """Two values from 0 to 1 for each of a band's open pixels."""

    alpha: Tensor
    mask_share: Tensor  # 1 where the picture shows no edge, so that the mask is all that is known


def band_alpha(band: Band, colours: Tensor, edge: Edge) -> BandAlpha:
    """Solve for the alpha of a band's open pixels, given its (3, M) colours in [0, 1].

    A hard edge stays where the mask has it. A smooth one, out of focus or in motion, is a ramp that the
    colours bend. On a hairy one the colours decide.
    """
    count = band.open_count
    distance = band.distance[:count]
    blur, detail = edge
    hairiness = _between(detail, _HAIRY_DETAIL)
    hardness = (1 - blur / _HARD_BLUR).clamp_(0, 1) * (1 - hairiness)
    smoothness = _between(blur, _SMOOTH_BLURS) * (1 - hairiness)
    deviations = distance / blur.minimum(band.room / 2).clamp_min_(_LEAST_BLUR)
    ramp = torch.special.ndtr(deviations)
    loose_weight = _SHAPE_WEIGHT * (1 + deviations.square() / 3) + _SMOOTH_SHAPE_WEIGHT * smoothness
    hard_weight = _HARD_SHAPE_WEIGHT * hardness.square()
    hard_weight *= _RIM_SHARE + (distance.abs() - 0.5).clamp_min_(0).square()
    unaided_weight = _UNAIDED_WEIGHT * (1 - hairiness) * (1 / 3 + deviations.square())
    unaided_weight += _FAR_SHAPE_WEIGHT * deviations**4
    laplacian = Laplacian(band, _denoised(band, colours, smoothness))
    alpha = torch.cat([ramp, band.inside[count:]])
    for turn in range(_ROUNDS):
        trust = (2 * alpha - 1).square_()
        trust[:count] *= 1 if turn else _OPEN_TRUST
        guess = by_colour(band, colours, alpha, trust)
        weight = _COLOUR_WEIGHT * guess.weight * (1 - (1 - _SMOOTH_COLOUR_SHARE) * smoothness)
        # Only colours that tell the object from its background well may overrule the ramp.
        firm_weight = hard_weight + unaided_weight / (1 + guess.weight).square()
        holds = 1 - _strands(guess, ramp)
        ramp_weight = loose_weight + holds.square() * firm_weight
        if not turn:
            head_start = _COLOUR_HEAD_START * weight
            alpha[:count] = ramp.lerp(guess.alpha, head_start / (head_start + ramp_weight))
        targets = ramp.lerp(guess.alpha, weight / (weight + ramp_weight))
        alpha = laplacian.solve(alpha, targets, weight + ramp_weight, _STEPS)
    is_beyond = (distance.abs() - _RAMP_END[0] * blur - _RAMP_END[1]).clamp_(0, 1)
    may_be_hair = hairiness * (distance < 0)
    mask_share = torch.maximum(holds * hardness / (1 + guess.weight), is_beyond * (1 - may_be_hair))
    alpha = alpha[:count].lerp(band.inside[:count], mask_share)
    haze = _HAZE * (1 - smoothness + is_beyond * may_be_hair)
    return BandAlpha(((alpha - haze) / (1 - 2 * haze)).clamp_(0, 1), mask_share)


def _strands(guess: Guess, ramp: Tensor) -> Tensor:
    """Score from 0 to 1 whether each open pixel has so clearly the object's colour that it is a hair."""
    return _between(2 * (guess.alpha - ramp) * (1 + guess.weight).sqrt(), _STRAND_SCORES)


def _between(values: Tensor, ends: tuple[float, float]) -> Tensor:
    """Map `values` linearly to 0 at the first of `ends` and 1 at the second, and clamp them."""
    return ((values - ends[0]) / (ends[1] - ends[0])).clamp_(0, 1)


def _denoised(band: Band, colours: Tensor, smoothness: Tensor) -> Tensor:
    """Blur the (3, M) colours where the edge is smooth, since sharp detail there is noise or background."""
    around = [band.neighbours[1:4, 2], band.neighbours[2, 1:4]] * 2
    blurred = colours
    for places in around:
        blurred = gathered(blurred, places).mean(1)
    result = colours.clone()
    result[:, : band.open_count].lerp_(blurred[:, : band.open_count], smoothness)
    return result
