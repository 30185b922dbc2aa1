"""Videos as frames on demand: the interface, and those held in images or in memory."""

import hashlib
import operator
import os
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps
from typing_extensions import Self

from stv_torch.core.grids import Size
from stv_torch.errors import InputError
from stv_torch.io.images import (
    array_to_deep_rgb,
    array_to_deep_rgba,
    array_to_rgb,
    as_array,
    checked_size,
    exact_pixels,
    file_pixels,
    icc_profile,
    image_pixels,
)
from stv_torch.io.levels import Levels, levels_for, range_of, sampled
from stv_torch.io.limits import check_size
from stv_torch.io.video.tags import Tags, rgb_profile

DEFAULT_FRAME_RATE = 24
_ROUNDING = 0.0011  # Seconds. Matroska rounds times to milliseconds.
_JPEG_SUFFIXES = (".jpg", ".jpeg", ".jfif")
_USUAL_RATES = [
    *map(Fraction, (12, 15, 24, 25, 30, 48, 50, 60, 90, 100, 120, 240)),
    *(Fraction(1000 * rate, 1001) for rate in (24, 30, 48, 60, 120, 240)),
]

# Locks live apart from their videos, which are pickled, and no forked process inherits a held one.
_LOCKS: "weakref.WeakKeyDictionary[Video, threading.Lock]" = weakref.WeakKeyDictionary()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LOCKS.clear)


class Video(ABC):
    """Upright RGB frames of one size. Threads may share one: a subclass decodes for one at a time.

    A frame's index counts from 0. Its number, by which the caller knows it, differs in a range of a video.
    """

    size: Size
    names: list[str]  # the stem of each frame's outputs
    first = 0  # the number of the frame at index 0
    path: Path | None = None  # the file or folder, if there is one
    files: Sequence[Path] = ()  # what outputs must not replace
    levels: Levels | None = None  # of deep pixels that do not fill their scale
    _stated_rate: Fraction | None = None  # by a header, which may be wrong
    remembered = 1  # how many of the frames that were decoded last are kept for other readers
    _recent: Mapping[int, np.ndarray] = {}  # Replaced, never changed, so that it is read without the lock.

    def __len__(self) -> int:
        return len(self.names)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_recent": {}}

    @property
    def whole(self) -> "Video":
        """The video that this one is a range of, or else this video itself."""
        return self

    @property
    def numbers(self) -> range:
        """The number of each frame."""
        return range(self.first, self.first + len(self))

    def index_of(self, number: Any, name: str = "frame") -> int:
        """Check a frame's number and return its index. Negative numbers count from the end."""
        try:
            number = operator.index(number)
        except TypeError:
            raise InputError(f"{name} {number!r} is not a whole number; count frames from 0") from None
        if -len(self) <= number < 0:
            return len(self) + number
        if number not in self.numbers:
            place = "the video" if self.whole is self else "the chosen range"
            span = f"{self.first} to {self.first + len(self) - 1}"
            raise InputError(f"{name} {number} is not in {place}; its {len(self)} frames are {span}")
        return number - self.first

    @property
    def has_frame_files(self) -> bool:
        """Whether each frame has a file of its own, whose stem is the frame's name."""
        return len(self.files) == len(self) and [path.stem for path in self.files] == self.names

    def read(self, index: int) -> np.ndarray:
        """Return a frame as (H, W, 3) uint8. The array is shared, and must not be modified."""
        if (pixels := self._recent.get(index)) is not None:
            return pixels
        with self._lock():
            if (pixels := self._recent.get(index)) is None:
                pixels = self._decode(index)
                self._recent = dict([*self._recent.items(), (index, pixels)][-self.remembered :])
            return pixels

    def read_deep(self, index: int) -> np.ndarray:
        """Return a frame as (H, W, 3) uint16, with all the bits that the source has."""
        with self._lock():
            return self._decode_deep(index)

    def read_rgba(self, index: int) -> np.ndarray | None:
        """Return a frame with transparency as (H, W, 4) uint16, not premultiplied, and None for any other."""
        with self._lock():
            return self._decode_rgba(index)

    def for_browsing(self) -> Self:
        """Return a reader for random access, which keeps no frames for stepping backwards."""
        return self

    def start_for(self, index: int) -> int:
        """Return the first frame that a reader from `for_browsing` would decode to get to `index`."""
        return index

    def release(self) -> None:
        """Give back the memory that reading has taken. The video can still be read."""
        with self._lock():
            self._recent = {}
            self.remembered = 1
            self._stop_decoding()

    @abstractmethod
    def _decode(self, index: int) -> np.ndarray:
        """Decode a frame into memory that is not shared with the user's arrays."""

    def _decode_deep(self, index: int) -> np.ndarray:
        return array_to_deep_rgb(self._decode(index))

    def _decode_rgba(self, index: int) -> np.ndarray | None:
        return None

    def _stop_decoding(self) -> None:  # noqa: B027
        """Drop any state that `_decode` keeps."""

    def _lock(self) -> threading.Lock:
        return _LOCKS.setdefault(self, threading.Lock())

    @cached_property
    def times(self) -> list[Fraction]:
        """When each frame begins, in seconds, and then when the last one ends."""
        return [Fraction(index, DEFAULT_FRAME_RATE) for index in range(len(self) + 1)]

    @cached_property
    def rate(self) -> Fraction:
        """The nominal frames a second, which rounded times and dropped frames do not change."""
        steps = np.array([float(end - start) for start, end in pairwise(self.times)])
        middle = np.sort(steps)[len(steps) // 2]
        # A dropped frame makes a step of twice the length. Rounding makes a smaller difference.
        tolerance = min(max(middle / 4, _ROUNDING), 0.9 * middle)
        measured = 1 / steps[np.abs(steps - middle) < tolerance].mean()
        if self._stated_rate and abs(self._stated_rate - measured) < 0.01 * measured:
            measured = float(self._stated_rate)
        if measured < 1:  # A time lapse is stated in seconds a frame.
            return 1 / Fraction(1 / measured).limit_denominator(1001)
        usual = min(_USUAL_RATES, key=lambda rate: abs(rate - measured))
        return usual if abs(usual - measured) < 0.002 * usual else Fraction(measured).limit_denominator(1001)

    @cached_property
    def tags(self) -> Tags:
        """The source's colours, depth and timecode."""
        return Tags()

    @cached_property
    def pixel_aspect(self) -> Fraction:
        """A pixel's width over its height, as a player shows it."""
        return Fraction(1)

    @cached_property
    def fingerprint(self) -> str:
        """The SHA-256 of the SHA-256 of each file, or of the pixels if the video has no files."""
        if not self.files:
            return self.pixel_fingerprint()
        digest = hashlib.sha256()
        for path in self.files:
            with path.open("rb") as file:
                contents = hashlib.sha256()
                while block := file.read(2**20):
                    contents.update(block)
                digest.update(contents.digest())
        return digest.hexdigest()

    def pixel_fingerprint(self) -> str:
        """Return the SHA-256 of all frames' RGB bytes."""
        digest = hashlib.sha256()
        for index in range(len(self)):
            digest.update(self.read(index).tobytes())
        return digest.hexdigest()

    def _find_levels(
        self, pixels: Callable[[int], np.ndarray], first: np.ndarray, used: range | None = None
    ) -> None:
        if first.dtype != np.uint8 and first.dtype.kind in "iuf":
            used = used or range(len(self))
            self.tags = self.tags._replace(is_deep=True)
            ranges = [range_of(pixels(used[place])) for place in sampled(len(used))]
            has_scale = first.dtype.name == "uint16" or (first.dtype.kind == "f" and np.isfinite(first).all())
            self.levels = levels_for(ranges, first.dtype, always=not has_scale)

    def _check_sizes(self, sizes: Sequence[Size], names: Sequence[object]) -> None:
        self.size = max(set(sizes), key=lambda size: (sizes.count(size), -sizes.index(size)))
        for (height, width), name in zip(sizes, names, strict=True):
            check_size(height, width, name)
            if (height, width) != self.size:
                raise InputError(
                    f"{name}: is {width}x{height} but other frames are {self.size[1]}x{self.size[0]}; "
                    "remove it or resize it"
                )


def numbered(count: int) -> list[str]:
    """Return the names 00000, 00001 and so on, for frames that have none."""
    return [f"{index:05d}" for index in range(count)]


class FrameFiles(Video):
    """A video with one file for each frame."""

    def __init__(self, files: Sequence[Path], folder: Path | None) -> None:
        self.files = [path.absolute() for path in files]
        self.path = folder and folder.absolute()
        stems = [path.stem for path in files]
        self.names = stems if len(set(stems)) == len(stems) else numbered(len(files))


class ImageVideo(FrameFiles):
    """A video of ordinary image files, such as JPEG or PNG."""

    def __init__(self, files: Sequence[Path], folder: Path | None = None, used: range | None = None) -> None:
        """Check the files of the frames that will be `used`, and no others."""
        super().__init__(files, folder)
        used = used or range(len(files))
        checked = files[used.start : used.stop]
        self._check_sizes([checked_size(path) for path in checked], checked)
        is_deep = exact_pixels(checked[0]).dtype != np.uint8
        self.tags = Tags(is_deep=is_deep, icc_profile=rgb_profile(icc_profile(checked[0])))
        self._find_levels(lambda index: file_pixels(files[index]), file_pixels(checked[0]), used)

    def _decode(self, index: int) -> np.ndarray:
        return array_to_rgb(file_pixels(self.files[index]), self.files[index], self.levels)

    def _decode_deep(self, index: int) -> np.ndarray:
        return array_to_deep_rgb(exact_pixels(self.files[index]), self.levels)

    def _decode_rgba(self, index: int) -> np.ndarray | None:
        path = self.files[index]
        if path.suffix.lower() in _JPEG_SUFFIXES:  # They have no alpha, so decoding them again is spared.
            return None
        return array_to_deep_rgba(exact_pixels(path), self.levels)


class MemoryVideo(Video):
    """A video of arrays, tensors or Pillow images, with channels first or last."""

    def __init__(self, frames: Any, used: range | None = None) -> None:
        """Check the frames that will be `used`, and no others."""
        self._frames = frames
        self.names = numbered(len(frames))
        used = used or range(len(frames))
        sizes = [frame_size(frames[index], f"frame {index}") for index in used]
        self._check_sizes(sizes, [f"frame {index}" for index in used])
        first = self._pixels(used.start)
        if isinstance(frames[used.start], Image.Image):
            self.tags = Tags(icc_profile=rgb_profile(frames[used.start].info.get("icc_profile")))
        # Colours of another type or range are more likely a network's input than a camera's counts.
        if np.atleast_3d(first).shape[2] == 1 or first.dtype == np.uint16:
            self._find_levels(self._pixels, first, used)
        self._decode(used.start)

    def _decode(self, index: int) -> np.ndarray:
        return array_to_rgb(self._pixels(index), f"frame {index}", self.levels)

    def _decode_deep(self, index: int) -> np.ndarray:
        return array_to_deep_rgb(self._pixels(index), self.levels)

    def _decode_rgba(self, index: int) -> np.ndarray | None:
        return array_to_deep_rgba(self._pixels(index), self.levels)

    def _pixels(self, index: int) -> np.ndarray:
        return frame_pixels(self._frames[index])


def frame_pixels(frame: Any) -> np.ndarray:
    """Return an array, tensor or Pillow image as an upright array with channels last."""
    if isinstance(frame, Image.Image):
        return image_pixels(ImageOps.exif_transpose(frame))
    pixels = as_array(frame)
    return pixels.transpose(1, 2, 0) if _channels_first(pixels.shape) else pixels


def frame_size(frame: Any, name: str) -> Size:
    """Check a frame's shape, and return its upright (H, W)."""
    if isinstance(frame, Image.Image):
        return ImageOps.exif_transpose(frame).size[::-1]
    shape = tuple(getattr(frame, "shape", ()))
    if _channels_first(shape):
        return shape[1], shape[2]
    if len(shape) == 2 or (len(shape) == 3 and shape[2] in (1, 3, 4)):
        return shape[0], shape[1]
    raise InputError(f"{name}: must be (H, W, 3), (3, H, W) or (H, W), got {shape or type(frame).__name__}")


def _channels_first(shape: tuple[int, ...]) -> bool:
    return (
        len(shape) == 3 and shape[0] in (1, 3, 4) and (shape[2] not in (1, 3, 4) or shape[0] == 3 != shape[2])
    )
