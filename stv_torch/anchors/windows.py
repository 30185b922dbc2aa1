"""Where the anchor model looks: a window around each object, shared by those that lie close."""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from stv_torch.core.boxes import centred, clipped, enclosing, extents, is_present, padded, whole_frame
from stv_torch.core.grids import Size

_MARGIN = 0.2  # Around a box, as a share of its mean side.
_LEAST_SHARE = 0.3  # Of the frame's shorter side, which a window shows however small its objects are.
_LEAST_PIXELS = 72  # Across. In less, the model takes the blur of the enlargement for parts.
_SHARING = 1.6  # Two windows become one if that is at most this many times their area together.
_THICKNESS = 100  # Pixels that an object's parts should be wide in the picture that the model sees.
_MOST_ENLARGEMENT = 3  # More pixels than this show the model nothing new.
_SIDE_STEP = 64
_LEAST_SIDE = 256


@dataclass(frozen=True)
class Sides:
    """How many pixels a side of the picture has, to which a window is stretched."""

    least: int = 448  # for one large, thick object
    alone: int = 640  # the most for one object
    shared: int = 768  # the most for several objects, and for the whole frame


class Window(NamedTuple):
    """A part of a frame, and the objects that are looked for in it."""

    box: np.ndarray  # (4,) in whole pixels
    side: int
    objects: list[int]
    is_search: bool = False  # whether it is the whole frame, because the objects were lost


def windows_around(boxes: np.ndarray, thicknesses: np.ndarray, sides: Sides, size: Size) -> list[Window]:
    """Place windows around the (N, 4) boxes of those objects that have one."""
    groups = [[number] for number in np.flatnonzero(is_present(boxes)).tolist()]
    regions = [_region(boxes[group], size) for group in groups]
    while pair := _pair_to_join(regions):
        first, second = pair
        groups[first] = sorted(groups[first] + groups.pop(second))
        regions.pop(second)
        regions[first] = _region(boxes[groups[first]], size)
    windows = []
    for group, region in zip(groups, regions, strict=True):
        wanted = _THICKNESS * np.sqrt(extents(region).prod()) / thicknesses[group].clip(1).min()
        most = sides.alone if len(group) == 1 else sides.shared
        windows.append(Window(region, _side(np.clip(wanted, sides.least, most), region), group))
    return windows


def whole_window(objects: list[int], sides: Sides, size: Size) -> Window:
    """Return the window in which lost objects are searched for."""
    box = whole_frame(size)
    return Window(box, _side(sides.alone, box), objects, is_search=True)


def _region(boxes: np.ndarray, size: Size) -> np.ndarray:
    box = clipped(enclosing(padded(boxes, _MARGIN, 0.02 * min(size))), size)
    return centred(box, extents(box).clip(max(_LEAST_SHARE * min(size), _LEAST_PIXELS)), size)


def _pair_to_join(regions: list[np.ndarray]) -> tuple[int, int] | None:
    for first, second in combinations(range(len(regions)), 2):
        pair = np.stack([regions[first], regions[second]])
        if extents(enclosing(pair)).prod() <= _SHARING * extents(pair).prod(1).sum():
            return first, second
    return None


def _side(wanted: float, region: np.ndarray) -> int:
    useful = min(wanted, _MOST_ENLARGEMENT * np.sqrt(extents(region).prod()))
    return max(_LEAST_SIDE, _SIDE_STEP * round(useful / _SIDE_STEP))
