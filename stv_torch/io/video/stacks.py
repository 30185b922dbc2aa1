"""The pages of one image file as a video, such as a microscope's TIFF stack."""

import contextlib
import math
from fractions import Fraction
from itertools import accumulate
from pathlib import Path

import numpy as np
from PIL import ImageOps

from stv_torch.errors import InputError
from stv_torch.io.images import (
    array_to_deep_rgb,
    array_to_deep_rgba,
    array_to_rgb,
    icc_profile,
    image_pixels,
    open_image,
)
from stv_torch.io.levels import levels_for, range_of, sampled
from stv_torch.io.limits import check_size
from stv_torch.io.tiff import TIFF_SUFFIXES, deep_pixels, is_deep, open_tiff
from stv_torch.io.video.frames import Video, numbered
from stv_torch.io.video.tags import Tags, rgb_profile
from stv_torch.io.warning import warn

_UNSTATED_MILLISECONDS = 100  # Browsers show a frame for this long if its duration is 0.


class StackVideo(Video):
    """A TIFF stack or an animated image. Channels become colours, and depths are merged by their maximum."""

    def __init__(self, path: Path, *, flat: bool = False) -> None:
        """Open the file. With `flat`, each page is a frame, whatever ImageJ's or OME's axes say."""
        self.path = path.absolute()
        self.files = [path.absolute()]
        self._raw: tuple[int, np.dtype, tuple[int, ...]] | None = None  # where planes follow each other
        pages = None if flat else self._by_axes(path)
        self._pages = np.arange(self._scan_pages(path)).reshape(-1, 1, 1) if pages is None else pages
        self.names = numbered(len(self._pages))  # The pages are (T, C, Z).
        first = self._pixels(0)
        self.size = first.shape[0], first.shape[1]
        self.tags = Tags(is_deep=first.dtype != np.uint8, icc_profile=rgb_profile(icc_profile(path)))
        if self._pages.shape[1] == 1:
            self._find_levels(self._pixels, first)
        elif first.dtype != np.uint8:  # Each channel has a brightness of its own.
            ranges = np.array([[range_of(c) for c in self._pixels(t).T] for t in sampled(len(self))])
            each = [levels_for(ranges[:, c], first.dtype, always=True) or [[0.0], [1.0]] for c in range(3)]
            self.levels = [[levels[end][0] for levels in each] for end in (0, 1)]

    def _decode(self, index: int) -> np.ndarray:
        return array_to_rgb(self._pixels(index), self.path, self.levels)

    def _decode_deep(self, index: int) -> np.ndarray:
        return array_to_deep_rgb(self._pixels(index), self.levels)

    def _decode_rgba(self, index: int) -> np.ndarray | None:
        return array_to_deep_rgba(self._pixels(index), self.levels)

    def _pixels(self, index: int) -> np.ndarray:
        channels = [np.maximum.reduce([self._page(page) for page in depths]) for depths in self._pages[index]]
        if len(channels) == 1:
            return channels[0]
        channels = [np.atleast_3d(channel)[..., 0] for channel in channels]
        if len(channels) == 2:  # Magenta and green.
            return np.dstack([*channels, channels[0]])
        return np.dstack([*channels[:2], np.maximum.reduce(channels[2:])])

    def _page(self, page: int) -> np.ndarray:
        path = self.files[0]
        if self._raw is not None:
            start, dtype, shape = self._raw
            count = math.prod(shape)
            try:
                values = np.fromfile(path, dtype, count, offset=start + int(page) * count * dtype.itemsize)
                return values.reshape(shape).astype(dtype.newbyteorder("="))
            except (OSError, ValueError):
                raise InputError(f"{path}: page {page} is cut off or gone; copy the file again") from None
        if (pixels := deep_pixels(path, int(page))) is not None:
            return pixels
        with open_image(path) as image:
            image.seek(int(page))
            return image_pixels(ImageOps.exif_transpose(image))

    def _scan_pages(self, path: Path) -> int:
        """Check the sizes of the pages, note an animation's timing, and return the number of pages."""
        sizes = []
        durations = []
        if path.suffix.lower() in TIFF_SUFFIXES:
            with contextlib.suppress(InputError), open_tiff(path) as tiff:
                if is_deep(tiff.pages[0]):
                    sizes = [(page.imagelength, page.imagewidth) for page in tiff.pages]
        if not sizes:
            with open_image(path) as image:
                for index in range(getattr(image, "n_frames", 1)):
                    image.seek(index)
                    check_size(image.height, image.width, path)
                    sizes.append(ImageOps.exif_transpose(image).size[::-1])
                    durations.append(image.info.get("duration"))
        if any(durations):
            exact = (Fraction(time or _UNSTATED_MILLISECONDS).limit_denominator(1000) for time in durations)
            self.times = [time / 1000 for time in accumulate(exact, initial=Fraction(0))]
        self._check_sizes(sizes, [f"{path}, page {index}" for index in range(len(sizes))])
        return len(sizes)

    def _by_axes(self, path: Path) -> np.ndarray | None:
        """Return the page numbers as (T, C, Z), or None if the file is a plain run of pages."""
        if path.suffix.lower() not in TIFF_SUFFIXES:
            return None
        axes = None
        with contextlib.suppress(InputError), open_tiff(path) as tiff:
            series = tiff.series[0]
            first = tiff.pages[0]
            stored = len(tiff.pages)
            sides = list(zip(series.axes, series.shape, strict=True))[: -len(first.shape)]
            axes = "".join(a for a, side in sides if side > 1)
            shape = [side for _, side in sides if side > 1]
            count = math.prod(shape)
            others = len(tiff.series) > 1 and tiff.is_ome
            if count > stored and series.dataoffset is not None:  # ImageJ lists one page of a large stack.
                self._raw = series.dataoffset, first.dtype.newbyteorder(tiff.byteorder), first.shape
        if axes is None or (len(axes) < 2 and count <= stored and not others):
            return None
        if count > stored and self._raw is None:
            raise InputError(f"{path}: holds {stored} of its {count} pages; save the whole stack as one file")
        if others:
            warn(f"{path}: holds several series, of which the first is used")
        time = next((axes.index(a) for a in "TZ" if a in axes), 0)
        rest = [index for index in range(len(axes)) if index != time]
        colours = [i for i in rest if axes[i] == "C"] or [
            i for i in rest if axes[i] == "Q" and shape[i] <= 4
        ][-1:]
        colours = colours if len(first.shape) == 2 else []
        depths = [index for index in rest if index not in colours]
        if any(axes[index] not in "ZQC" for index in depths):
            raise InputError(
                f"{path}: has the axes {axes}YX; save one position, with time, depth and channels"
            )
        pages = np.arange(count).reshape(shape or [1]).transpose(time, *colours, *depths)
        pages = pages.reshape(len(pages), shape[colours[0]] if colours else 1, -1)
        if depths:
            warn(f"{path}: has {pages.shape[2]} depths (Z) a frame, whose maximum is used; else save one")
        return pages
