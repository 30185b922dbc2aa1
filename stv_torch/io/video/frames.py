"""Videos as frames on demand: the interface, and those held in images or in memory."""

import hashlib
import os
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from stv_torch.core.grids import Size
from stv_torch.errors import InputError
from stv_torch.io.images import array_to_rgb, as_array, checked_size, file_pixels, image_pixels
from stv_torch.io.levels import Levels, levels_for, range_of, sampled
from stv_torch.io.limits import check_size

DEFAULT_FRAME_RATE = 24

# Locks live apart from their videos, which are pickled, and no forked process inherits a held one.
_LOCKS: "weakref.WeakKeyDictionary[Video, threading.Lock]" = weakref.WeakKeyDictionary()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LOCKS.clear)


class Video(ABC):
    """Upright RGB frames of one size. Threads may share one: a subclass decodes for one at a time."""

    size: Size
    names: list[str]  # the stem of each frame's outputs
    path: Path | None = None  # the file or folder, if there is one
    files: Sequence[Path] = ()  # what outputs must not replace
    levels: Levels | None = None  # of deep pixels that do not fill their scale
    remembered = 1  # how many of the frames that were decoded last are kept for other readers
    _recent: Mapping[int, np.ndarray] = {}  # Replaced, never changed, so that it is read without the lock.

    def __len__(self) -> int:
        return len(self.names)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_recent": {}}

    def read(self, index: int) -> np.ndarray:
        """Frame `index` as (H, W, 3) uint8, not to be modified."""
        if (pixels := self._recent.get(index)) is not None:
            return pixels
        with self._lock():
            if (pixels := self._recent.get(index)) is None:
                pixels = self._decode(index)
                self._recent = dict([*self._recent.items(), (index, pixels)][-self.remembered :])
            return pixels

    def release(self) -> None:
        """Give back the memory that reading has taken. The video can still be read."""
        with self._lock():
            self._recent, self.remembered = {}, 1
            self._stop_decoding()

    @abstractmethod
    def _decode(self, index: int) -> np.ndarray:
        """Frame `index`, in memory that the caller of the package does not own."""

    def _stop_decoding(self) -> None:  # noqa: B027
        """Drop any state that `_decode` keeps."""

    def _lock(self) -> threading.Lock:
        return _LOCKS.setdefault(self, threading.Lock())

    @cached_property
    def times(self) -> list[Fraction]:
        """When each frame begins, in seconds, and then when the last one ends."""
        return [Fraction(index, DEFAULT_FRAME_RATE) for index in range(len(self) + 1)]

    @cached_property
    def pixel_aspect(self) -> Fraction:
        """A pixel's width over its height, as a player shows it."""
        return Fraction(1)

    @cached_property
    def fingerprint(self) -> str:
        """SHA-256 of the SHA-256 of each file, which no decoder can change; else of the pixels."""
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
        """SHA-256 of all frames' RGB bytes."""
        digest = hashlib.sha256()
        for index in range(len(self)):
            digest.update(self.read(index).tobytes())
        return digest.hexdigest()

    def _find_levels(self, pixels: Callable[[int], np.ndarray], first: np.ndarray) -> None:
        if first.dtype != np.uint8 and first.dtype.kind in "iuf":
            ranges = [range_of(pixels(index)) for index in sampled(len(self))]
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
    """The names of frames that have none."""
    return [f"{index:05d}" for index in range(count)]


class ImageVideo(Video):
    """One image file for each frame."""

    def __init__(self, files: Sequence[Path], folder: Path | None = None) -> None:
        self._check_sizes([checked_size(path) for path in files], files)
        self.files, self.path = [path.absolute() for path in files], folder and folder.absolute()
        stems = [path.stem for path in files]
        self.names = stems if len(set(stems)) == len(stems) else numbered(len(files))
        self._find_levels(lambda index: file_pixels(files[index]), file_pixels(files[0]))

    def _decode(self, index: int) -> np.ndarray:
        return array_to_rgb(file_pixels(self.files[index]), self.files[index], self.levels)


class MemoryVideo(Video):
    """Arrays, tensors or Pillow images, with channels first or last."""

    def __init__(self, frames: Any) -> None:
        self._frames, self.names = frames, numbered(len(frames))
        names = [f"frame {index}" for index in range(len(self))]
        self._check_sizes([frame_size(frames[index], name) for index, name in enumerate(names)], names)
        first = self._pixels(0)
        # Colours of another type or range are more likely a network's input than a camera's counts.
        if np.atleast_3d(first).shape[2] == 1 or first.dtype == np.uint16:
            self._find_levels(self._pixels, first)
        self._decode(0)

    def _decode(self, index: int) -> np.ndarray:
        return array_to_rgb(self._pixels(index), f"frame {index}", self.levels)

    def _pixels(self, index: int) -> np.ndarray:
        return frame_pixels(self._frames[index])


def frame_pixels(frame: Any) -> np.ndarray:
    """An array, tensor or Pillow image, upright and with channels last."""
    if isinstance(frame, Image.Image):
        return image_pixels(ImageOps.exif_transpose(frame))
    pixels = as_array(frame)
    return pixels.transpose(1, 2, 0) if _channels_first(pixels.shape) else pixels


def frame_size(frame: Any, name: str) -> Size:
    """That of `frame_pixels`, with the shape checked."""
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
