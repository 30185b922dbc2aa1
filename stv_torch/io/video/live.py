"""Videos whose frames come one after another, and of which nobody knows the length."""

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
    """What `numbered` gives, in no memory."""

    def __init__(self, count: int) -> None:
        self._indices = range(count)

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: Any) -> Any:
        found = self._indices[index]
        return [f"{one:05d}" for one in found] if isinstance(found, range) else f"{found:05d}"


class StandIn(Video):
    """In place of a video that is not all there, for whoever needs its size and a frame or two."""

    def __init__(self, size: Size, count: int, read: Callable[[int], np.ndarray]) -> None:
        self.size = size
        self.names = cast(list[str], _Numbers(count))
        self._read = read

    def _decode(self, index: int) -> np.ndarray:
        return self._read(index)


class LiveVideo(Video):
    """The frames so far, as far as they are still needed. Size and levels are those of an `example`."""

    def __init__(self, example: Any) -> None:
        probe = MemoryVideo([example])
        self.size = probe.size
        self.levels = probe.levels
        self.names = []
        self._held: dict[int, np.ndarray] = {}

    def checked(self, frame: Any) -> np.ndarray:
        """A copy of the next frame, as (H, W, 3) uint8."""
        name = f"frame {len(self)}"
        if (size := frame_size(frame, name)) != self.size:
            found, first = (f"{width}x{height}" for height, width in (size, self.size))
            raise InputError(f"{name}: is {found} but the first frame is {first}; resize it")
        return array_to_rgb(frame_pixels(frame), name, self.levels)

    def add(self, pixels: np.ndarray) -> None:
        """Take in a frame that `checked` gave."""
        self._held[len(self)] = pixels
        self.names = cast(list[str], _Numbers(len(self) + 1))

    def forget(self, before: int, but: Collection[int] = ()) -> None:
        """Drop the earlier frames."""
        self._held = {index: held for index, held in self._held.items() if index >= before or index in but}

    def _decode(self, index: int) -> np.ndarray:
        return self._held[index]


class SpooledVideo(Video):
    """(H, W, 3) uint8 frames of one size, in a temporary file."""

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
