"""Finding the few flat colours of a painted mask under soft edges and compression noise."""

import numpy as np

from stv_torch.core.opencv import cv2
from stv_torch.errors import InputError

_WINDOW = np.ones((3, 3), np.uint8)
_NOISE = 12  # Levels of 255 within which pixels have one colour.
SAME_COLOUR = 40  # Flat colours this close are one object's.
_MOST_SAMPLES = 2**18


def has_soft_edges(pixels: np.ndarray) -> bool:
    """Return whether the edges of an (H, W, C) uint8 or uint16 picture pass through values in between."""
    low, high = (np.atleast_3d(bound(pixels, _WINDOW)) for bound in (cv2.erode, cv2.dilate))
    edges = (low < high).any(2)
    between = ((low < pixels) & (pixels < high)).any(2)
    if np.count_nonzero(between) <= 0.1 * np.count_nonzero(edges):
        return False
    # Many small objects side by side also lie between each other, but each of them has an inside.
    return not np.isin(pack(pixels[between]), pack(pixels[~edges])).all()


def pack(colours: np.ndarray) -> np.ndarray:
    """Pack each of (..., C) colours into one integer."""
    codes = colours[..., 0].astype(np.int32)
    for channel in range(1, colours.shape[-1]):
        codes = codes << 8 | colours[..., channel]
    return codes


def exact_colours(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (K, C) colours of (..., C) uint8 pixels, and the index of each pixel's colour."""
    codes = pack(pixels)
    values = np.unique(codes)
    colours = values[:, None] >> 8 * np.arange(pixels.shape[-1])[::-1] & 255
    return colours, np.searchsorted(values, codes)


def flat_colours(pixels: np.ndarray, name: object) -> tuple[np.ndarray, np.ndarray]:
    """Return a painted mask's (K, C) flat colours, and the (H, W) index of the one nearest each pixel.

    Raise InputError if the picture looks like a photograph.
    """
    spread = np.atleast_3d(cv2.morphologyEx(pixels, cv2.MORPH_GRADIENT, _WINDOW)).max(2)
    flat = spread <= _NOISE
    colours = _plateaus(pixels[flat])
    if len(colours) == 1:  # An object too small or too blurred to have a flat inside.
        gaps = _gaps(pixels, colours[0])
        if gaps.max() > SAME_COLOUR:
            colours.append(pixels.reshape(-1, pixels.shape[2])[gaps.argmax()].astype(int))
    choice = np.zeros(flat.shape, np.int32)
    least = np.full(flat.shape, np.inf, np.float32)
    explained = np.zeros_like(flat)
    for index, colour in enumerate(colours):
        cost = _gaps(pixels, colour).astype(np.float32)
        explained |= cost <= SAME_COLOUR
        if len(colours) > 2:  # A blend of two colours may look like a third, which lies elsewhere.
            outside = ~(flat & (cost <= SAME_COLOUR))
            cost += np.clip(10 * (cv2.distanceTransform(outside.view(np.uint8), cv2.DIST_L2, 3) - 4), 0, 140)
        choice[cost < least] = index
        least = np.minimum(least, cost)
    if explained.mean() < 0.7 or (spread == 0).mean() < 0.25:
        raise InputError(
            f"{name}: looks like a photograph, not a mask; paint each object in one flat colour on black "
            "(or are the video and the mask swapped?)"
        )
    return np.array(colours), choice


def _plateaus(pixels: np.ndarray) -> list[np.ndarray]:
    """Return the peaks of the colour histogram of (M, C) pixels. A gradient makes no peak."""
    pixels = remaining = pixels[:: len(pixels) // _MOST_SAMPLES + 1]
    colours: list[np.ndarray] = []
    for _ in range(256):
        if len(remaining) < 2:
            break
        _, first, counts = np.unique(pack(remaining), return_index=True, return_counts=True)
        colour = remaining[first[counts.argmax()]].astype(int)
        gaps = _gaps(pixels, colour)
        close = np.count_nonzero(gaps <= _NOISE)
        if close > 1.5 * (np.count_nonzero(gaps <= 3 * _NOISE) - close):
            colours.append(colour)
        remaining = remaining[_gaps(remaining, colour) > SAME_COLOUR]
    return colours


def _gaps(pixels: np.ndarray, colour: np.ndarray) -> np.ndarray:
    return np.abs(pixels - colour.astype(np.int16)).max(-1)
