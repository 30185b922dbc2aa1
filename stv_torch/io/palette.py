"""The colours of object ids."""

import numpy as np

UNLABELLED = 255  # In the indexed masks of DAVIS 2017 and Pascal VOC.


def davis_palette() -> np.ndarray:
    """(256, 3) uint8, as in Pascal VOC: an id's bits are dealt out to the channels from the top down."""
    ids = np.arange(256)[:, None]
    channels = np.arange(3)
    return np.sum([(ids >> (3 * turn + channels) & 1) << (7 - turn) for turn in range(3)], 0).astype(np.uint8)


def tinted(pixels: np.ndarray, ids: np.ndarray, palette: np.ndarray, white: float = 255) -> np.ndarray:
    """(H, W, 3) `pixels` with each object of the (H, W) `ids` tinted and outlined, as bright as `white`."""
    padded = np.pad(ids, 1, mode="edge")
    inside = ids > 0
    outline = (padded[:-2, 1:-1] != padded[2:, 1:-1]) | (padded[1:-1, :-2] != padded[1:-1, 2:])
    bright = palette * (white / np.maximum(palette.max(1, keepdims=True), 1))
    strength = np.where(outline[inside], 1.0, 0.45)[:, None]
    result = pixels.copy()
    result[inside] = (
        pixels[inside] * (1 - strength) + bright[(ids[inside].astype(int) - 1) % 255 + 1] * strength
    )
    return result
