"""The colours of object ids."""

from collections.abc import Sequence
from itertools import product

import numpy as np

UNLABELLED = 255  # In the indexed masks of DAVIS 2017 and Pascal VOC.
_CHANNEL_WEIGHTS = np.sqrt([2, 4, 3]) / 3  # They bring distances in RGB nearer to what the eye sees.
_LEAST_DISTANCE = 80  # Two objects' colours differ by at least this, for as long as there are such colours.
_LEVELS = np.linspace(0, 255, 11).round()  # of each channel, among the colours that stand in


def davis_palette() -> np.ndarray:
    """Return the (256, 3) uint8 palette of DAVIS and Pascal VOC."""
    ids = np.arange(256)[:, None]
    channels = np.arange(3)
    return np.sum([(ids >> (3 * turn + channels) & 1) << (7 - turn) for turn in range(3)], 0).astype(np.uint8)


def distinct_colours(palette: np.ndarray, ids: Sequence[int]) -> np.ndarray:
    """Return (N + 1, 3) uint8 colours that are bright and easy to tell apart: black, then one for each id.

    An object has its palette's colour at full brightness, unless that is too like an earlier object's.
    It then gets the colour that is farthest from all earlier ones.
    """
    spare = np.array([colour for colour in product(_LEVELS, repeat=3) if max(colour) == 255])
    spare_distances = np.full(len(spare), np.inf)
    colours = np.zeros((len(ids) + 1, 3))
    for place, key in enumerate(ids, 1):
        colour = _brightened(palette[(key - 1) % 255 + 1], 255)
        if _distances(colours[:place], colour).min() < _LEAST_DISTANCE:
            colour = spare[spare_distances.argmax()]
        colours[place] = colour
        spare_distances = np.minimum(spare_distances, _distances(spare, colour))
    return colours.round().astype(np.uint8)


def _distances(colours: np.ndarray, colour: np.ndarray) -> np.ndarray:
    return np.linalg.norm((colours - colour) * _CHANNEL_WEIGHTS, axis=1)


def _brightened(colours: np.ndarray, white: float) -> np.ndarray:
    return colours * (white / np.maximum(colours.max(-1, keepdims=True), 1))


def tinted(pixels: np.ndarray, ids: np.ndarray, palette: np.ndarray, white: float = 255) -> np.ndarray:
    """Tint and outline the objects of (H, W) `ids` on a copy of (H, W, 3) `pixels`, as bright as `white`."""
    padded = np.pad(ids, 1, mode="edge")
    inside = ids > 0
    outline = (padded[:-2, 1:-1] != padded[2:, 1:-1]) | (padded[1:-1, :-2] != padded[1:-1, 2:])
    bright = _brightened(palette, white)
    strength = np.where(outline[inside], 1.0, 0.45)[:, None]
    result = pixels.copy()
    result[inside] = (
        pixels[inside] * (1 - strength) + bright[(ids[inside].astype(int) - 1) % 255 + 1] * strength
    )
    return result
