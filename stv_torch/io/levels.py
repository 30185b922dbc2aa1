"""Black and white levels for video of more than 8 bits. All frames of a video share them."""

from collections.abc import Iterable

import numpy as np

Levels = list[list[float]]  # black, then white: one value for all channels, or one for each

_NARROW = 0.25  # Of the full scale. A video that fills less of it is stretched.
_OUTLIERS = 1e-4  # The share of a frame's pixels, at each end, that may be hot or dead.
_MOST_FRAMES, _MOST_VALUES = 32, 2**20


def sampled(count: int) -> list[int]:
    """Return the indices of a few evenly spaced frames among `count`."""
    return np.unique(np.linspace(0, count - 1, _MOST_FRAMES).round().astype(int)).tolist()


def range_of(pixels: np.ndarray) -> np.ndarray:
    """Return a frame's least and greatest finite values, followed by the same without outliers."""
    values = pixels[..., :3] if pixels.ndim == 3 else pixels
    values = values.ravel()[:: values.size // _MOST_VALUES * 2 + 1].astype(float)
    values = values[np.isfinite(values)]
    if not values.size:
        return np.array([np.inf, -np.inf] * 2)
    return np.quantile(values, [0, 1, _OUTLIERS, 1 - _OUTLIERS], method="nearest")


def levels_for(ranges: Iterable[np.ndarray], dtype: np.dtype, *, always: bool = False) -> Levels | None:
    """Choose levels from each frame's `range_of`. Return None if the dtype's own scale will do."""
    table = np.array(list(ranges))
    least, low = table[:, ::2].min(0)
    most, high = table[:, 1::2].max(0)
    low, high = (low, high) if low < high else (least, most)
    full = 1 if dtype.kind == "f" else 65535
    fits = least >= -0.01 and most <= full + 0.01
    if not np.isfinite(low) or (fits and not always and (high == low or high - low >= _NARROW * full)):
        return None
    return [[float(low)], [float(high if high > low else low + 1)]]


def stretched(pixels: np.ndarray, levels: Levels, dtype: type[np.unsignedinteger] = np.uint8) -> np.ndarray:
    """Map `levels` to the whole range of `dtype`, as (H, W, 1 | 3). NaN becomes black."""
    low, high = np.array(levels)
    white = np.iinfo(dtype).max
    values = np.atleast_3d(pixels)[..., :3]
    exact = np.float32 if values.dtype.itemsize <= 2 else np.float64
    values = (values - low.astype(exact)) * (white / (high - low)).astype(exact)
    return np.rint(np.nan_to_num(values, copy=False).clip(0, white)).astype(dtype)
