"""The part of a frame that SAM 2 looks at for a prompt.

There are few different crops, so that prompts share their encodings: the whole frame, and overlapping tiles
of a half, a quarter and so on of its sides.
"""

from typing import NamedTuple

from stv_torch.core.grids import Size

_MOST_FILL = 0.3  # A smaller crop is taken if the object spans no more than this share of its sides.
_LEAST_LENGTH = 400  # In pixels. A crop that is shorter than this shows no more detail.
_SIDES = (256, 512, 1024)  # Of the square picture that a crop is stretched to.
_ENLARGEMENT = 1.4  # A crop is stretched by at least this, as far as the largest side allows.


class Crop(NamedTuple):
    """The pixels from (`top`, `left`) up to, but without, (`bottom`, `right`)."""

    top: int
    left: int
    bottom: int
    right: int

    @property
    def slices(self) -> tuple[slice, slice]:
        """Its rows and columns in an (H, W) array."""
        return slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def size(self) -> Size:
        """Its height and width."""
        return self.bottom - self.top, self.right - self.left

    @property
    def side(self) -> int:
        """The side of the square picture in which SAM 2 sees it."""
        return next((side for side in _SIDES if side >= _ENLARGEMENT * max(self.size)), _SIDES[-1])

    def holds(self, row: int, column: int) -> bool:
        """Return whether a pixel of the frame lies in it."""
        return self.top <= row < self.bottom and self.left <= column < self.right

    def grown(self, margin: int, size: Size) -> "Crop":
        """Return it with a margin all round, as far as a frame of `size` allows."""
        top, left = max(self.top - margin, 0), max(self.left - margin, 0)
        return Crop(top, left, min(self.bottom + margin, size[0]), min(self.right + margin, size[1]))


def whole_frame(size: Size) -> Crop:
    """Return the crop that holds all of a frame of `size`."""
    return Crop(0, 0, *size)


def crop_around(extent: Crop, size: Size) -> Crop:
    """Return the smallest tile that holds an object's `extent` with room to spare."""
    share = max(extent.size[0] / size[0], extent.size[1] / size[1])
    tiles = 1
    while 2 * tiles * share <= _MOST_FILL and max(size) / (2 * tiles) >= _LEAST_LENGTH:
        tiles *= 2
    top, bottom = _nearest_tile((extent.top + extent.bottom) / 2, size[0], tiles)
    left, right = _nearest_tile((extent.left + extent.right) / 2, size[1], tiles)
    return Crop(top, left, bottom, right)


def _nearest_tile(centre: float, length: int, tiles: int) -> tuple[int, int]:
    """Return the start and stop of the tile that is best centred on `centre`. Tiles overlap by half."""
    tile = -(-length // tiles)
    start = round(round(2 * centre / tile - 1) * tile / 2)
    start = min(max(start, 0), length - tile)
    return start, start + tile
