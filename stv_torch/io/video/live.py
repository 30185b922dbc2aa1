"""Videos whose frames arrive one at a time, so that their length is not known."""

import tempfile
import weakref
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, cast

import numpy as np

from stv_torch.core.grids import Size
from stv_torch.errors import InputError
from stv_torch.io.images import array_to_rgb
from stv_torch.io.video.frames import MemoryVideo, Video, frame_pixels, frame_size, numbered


class _Numbers(Sequence[str]):
    """The names that `numbered` returns, made on demand."""

    def __init__(self, count: int) -> None:
        self._indices = range(count)

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: Any) -> Any:
        found = self._indices[index]
        return [f"{one:05d}" for one in found] if isinstance(found, range) else f"{found:05d}"


class StandIn(Video):
    """A video of a known size and length, whose frames come from a function."""

    def __init__(self, size: Size, count: int, read: Callable[[int], np.ndarray]) -> None:
        self.size = size
        self.names = cast(list[str], _Numbers(count))
        self._read = read

    def _decode(self, index: int) -> np.ndarray:
        return self._read(index)


class LiveVideo(Video):
    """The frames that have arrived and are still needed. An `example` frame sets the size and levels."""

    def __init__(self, example: Any) -> None:
        probe = MemoryVideo([example])
        self.size = probe.size
        self.levels = probe.levels
        self.names = []
        self._held: dict[int, np.ndarray] = {}

    def checked(self, frame: Any) -> np.ndarray:
        """Check the next frame, and return a copy as (H, W, 3) uint8."""
        name = f"frame {len(self)}"
        if (size := frame_size(frame, name)) != self.size:
            found, first = (f"{width}x{height}" for height, width in (size, self.size))
            raise InputError(f"{name}: is {found} but the first frame is {first}; resize it")
        return array_to_rgb(frame_pixels(frame), name, self.levels)

    def add(self, pixels: np.ndarray) -> None:
        """Append a frame that `checked` returned."""
        self._held[len(self)] = pixels
        self.names = cast(list[str], _Numbers(len(self) + 1))

    def forget(self, before: int, but: Collection[int] = ()) -> None:
        """Drop the frames before the index `before`, except those in `but`."""
        self._held = {index: held for index, held in self._held.items() if index >= before or index in but}

    def _decode(self, index: int) -> np.ndarray:
        return self._held[index]


class SpooledVideo(Video):
    """A video of (H, W, 3) uint8 frames that are kept in a temporary file."""

    def __init__(self, frames: Iterable[np.ndarray], size: Size) -> None:
        self.size = size
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        count = 0
        for frame in frames:
            try:
                self._file.write(frame.data)
                self._file.flush()
            except OSError as error:
                cause = f"{error.strerror} for the frames of a stream; give a video file, or set TMPDIR"
                raise OSError(error.errno, cause, tempfile.gettempdir()) from None
            count += 1
        self.names = numbered(count)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ([self.read(index) for index in range(len(self))], self.size)

    def _decode(self, index: int) -> np.ndarray:
        pixels = np.empty((*self.size, 3), np.uint8)
        self._file.seek(index * pixels.nbytes)
        self._file.readinto(pixels.data)
        return pixels
