"""The interface between an export and its formats."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.devices import own_modes, upload
from stv_torch.io.exports.destination import Destination
from stv_torch.io.video.frames import Video
from stv_torch.matting import Matte, pull_matte


class FrameData(NamedTuple):
    """One frame's result, on the host."""

    number: int  # in the whole video
    ids: np.ndarray  # (H, W)
    confidence: list[float]  # for each object
    alphas: Callable[[], np.ndarray]  # makes the objects' probabilities, as (N, H, W) uint8


class Job(NamedTuple):
    """The settings that all frames and formats of an export share."""

    video: Video
    ids: Sequence[int]
    palette: np.ndarray
    labels: Mapping[int, str]  # the names that were given
    formats: Collection[str]
    grow: float
    feather: float
    device: torch.device  # where mattes are made
    invert: bool = False  # whether blur, pixelate and fill hide all but the objects

    def name_of(self, key: int) -> str:
        """Return an object's name, or one like "object 3" if it was given none."""
        return self.labels.get(key, f"object {key}")

    @property
    def classes(self) -> dict[str, list[int]]:
        """The ids of the objects that share each name."""
        classes: dict[str, list[int]] = {}
        for key in self.ids:
            classes.setdefault(self.name_of(key), []).append(key)
        return classes


class Frame:
    """One frame of an export. Its pixels and mattes are made on first use, and shared by the formats."""

    def __init__(self, job: Job, data: FrameData) -> None:
        self._job = job
        self._data = data
        self._mattes: dict[int | None, Matte] = {}
        self.number = data.number
        self.index = data.number - job.video.first
        self.stem = job.video.names[self.index]
        self.ids = data.ids
        self.confidence = data.confidence

    @cached_property
    def probabilities(self) -> dict[int, np.ndarray]:
        """Each object's (H, W) uint8 probability, by id."""
        return dict(zip(self._job.ids, self._data.alphas(), strict=True))

    @cached_property
    def deep_pixels(self) -> np.ndarray:
        """The picture as (H, W, 3) uint16, which is converted more exactly even from a video of 8 bits."""
        return self._job.video.read_deep(self.index)

    @property
    def pixels(self) -> np.ndarray:
        """The picture as (H, W, 3) uint8, or as uint16 if the source has more than 8 bits."""
        return self.deep_pixels if self._job.video.tags.is_deep else self._job.video.read(self.index)

    @property
    def playback_pixels(self) -> np.ndarray:
        """The picture for a video that browsers play: (H, W, 3) uint8, or uint16 for deep HDR."""
        return self.pixels if self._job.video.tags.is_hdr else self._job.video.read(self.index)

    def alpha(self, key: int | None, dtype: np.dtype) -> np.ndarray:
        """Return the (H, W) matte of object `key`, or of all if it is None, in the range of `dtype`."""
        with own_modes(self._job.device):
            alpha = _quantised(self._matte(key).alpha, dtype)
        return alpha if self._rgba is None else np.minimum(alpha, _narrowed(self._rgba[..., 3], dtype))

    def cut_out(self, key: int, pixels: np.ndarray) -> np.ndarray:
        """Return `pixels` as (H, W, 4) with an object's matte, and no background colour in its edge."""
        result = np.dstack([pixels, self.alpha(key, pixels.dtype)])
        with own_modes(self._job.device):
            matte = self._matte(key)
            values = torch.from_numpy(pixels[matte.window] / np.float32(np.iinfo(pixels.dtype).max))
            colours = matte.unmixed(upload(values, self._job.device).permute(2, 0, 1))
            result[matte.window][..., :3] = _quantised(colours.permute(1, 2, 0), pixels.dtype)
        if self._rgba is not None:  # There, `pixels` are mixed with the white that the frame was laid on.
            is_sheer = self._rgba[..., 3] < np.iinfo(np.uint16).max
            result[is_sheer, :3] = _narrowed(self._rgba[is_sheer, :3], pixels.dtype)
        return result

    def _matte(self, key: int | None) -> Matte:
        job = self._job
        key = job.ids[0] if len(job.ids) == 1 else key
        if key not in self._mattes:
            mask = torch.from_numpy(self.ids > 0 if key is None else self.ids == key)
            self._mattes[key] = pull_matte(self._picture, mask, grow=job.grow, feather=job.feather)
        return self._mattes[key]

    @cached_property
    def _rgba(self) -> np.ndarray | None:
        return self._job.video.read_rgba(self.index)

    @cached_property
    def _picture(self) -> Tensor:
        return upload(torch.from_numpy(self._job.video.read(self.index)), self._job.device).permute(2, 0, 1)


def _quantised(values: Tensor, dtype: np.dtype) -> np.ndarray:
    return (values * np.iinfo(dtype).max).round_().cpu().numpy().astype(dtype)


def _narrowed(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Rescale uint16 values to the whole range of `dtype`."""
    return np.rint(values * np.float32(np.iinfo(dtype).max / np.iinfo(np.uint16).max)).astype(dtype)


Write = Callable[[Frame], None]


class Format(NamedTuple):
    """A kind of export, or one part of it."""

    files: Callable[[Job], list[str]]  # the names of all that it writes
    patterns: tuple[str, ...]  # what an earlier run may have written
    writer: Callable[[Job, Destination], AbstractContextManager[Write]]
    has_encoder_per_object: bool = False  # If so, the writer may be called for a few objects at a time.
