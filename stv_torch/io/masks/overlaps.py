"""Painting objects over each other, without losing one that was given before the object around it."""

from collections.abc import Collection

import numpy as np

from stv_torch.io.masks.legend import Legend
from stv_torch.io.warning import warn

_INSIDE = 0.8  # An object with this share of its pixels under another lies inside it,
_SMALLER = 0.8  # if it has at most this share of the other's area.


def paint(
    ids: np.ndarray, inside: np.ndarray, number: int, earlier: Collection[int], legend: Legend, name: object
) -> None:
    """Set the (H, W) `ids` to `number` where `inside` is true, in place.

    An object among the `earlier` ids that lies inside the new one stays in front of it. One that is
    only mostly covered loses those pixels, with a warning.
    """
    area = np.count_nonzero(inside)
    for other, covered in zip(*np.unique(ids[inside], return_counts=True), strict=True):
        if other == number or other not in earlier:
            continue
        own = ids == other
        own_area = np.count_nonzero(own)
        if covered >= _INSIDE * own_area and own_area <= _SMALLER * area:
            inside = inside & ~own
        elif 2 * covered > own_area:
            front, back = (legend.names.get(key) or f"object {key}" for key in (number, int(other)))
            warn(f"{name}: {front!r} covers most of {back!r}; to have that in front, give it last")
    ids[inside] = number
