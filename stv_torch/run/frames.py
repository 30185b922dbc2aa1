"""From the estimate of one frame to its full-size result, and on into an export."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.boundaries import restore_labels, restore_probabilities
from stv_torch.core.devices import Helper, own_modes
from stv_torch.core.grids import Size, from_host
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.packing import Packed
from stv_torch.core.patches import Patch
from stv_torch.core.scores import own_confidence
from stv_torch.io.exports.formats import Export
from stv_torch.io.exports.job import FrameData
from stv_torch.io.video.frames import Video
from stv_torch.objects.table import ObjectTable
from stv_torch.run.confidence import Correction, frames_to_correct


def empty_estimate(objects: int, size: Size) -> Packed:
    """That of a frame on which nothing has been tracked."""
    return Packed(zlib.compress(bytes(objects)), Patch.covering(size, (1, 1)), np.zeros(objects))


def confidence_of(packed: Packed) -> np.ndarray:
    """(N,) what an estimate's maker said, or else what its own probabilities say."""
    return own_confidence(packed.levels()) if packed.confidence is None else packed.confidence


@dataclass(frozen=True, eq=False)
class Run:
    """What all frames of a result share. It takes the frames' indices, and gives out their numbers."""

    video: Video
    objects: ObjectTable
    keyframes: dict[int, Keyframe]
    device: torch.device
    summary: str
    options: Mapping[str, Any] = field(default_factory=dict)  # `Options.record`, for the saved result

    def picture(self, index: int) -> Tensor:
        """(3, H, W) uint8 on the device."""
        return torch.from_numpy(self.video.read(index)).to(self.device).permute(2, 0, 1)

    def labels(self, index: int, packed: Packed, picture: Tensor) -> Tensor:
        """(H, W) an estimate's classes at the frame's size."""
        with own_modes(self.device, share_cores=True):
            if not self.objects.ids:
                return torch.zeros(self.video.size, dtype=torch.uint8, device=self.device)
            if packed.outlines is not None:
                settled = np.frombuffer(bytearray(zlib.decompress(packed.outlines)), np.uint8)
                labels = from_host(settled.reshape(self.video.size), self.device, np.uint8)
            else:
                labels = restore_labels(packed.levels(), packed.patch, picture)
            return labels if (keyframe := self.keyframes.get(index)) is None else keyframe.imposed_on(labels)

    def frames_to_correct(self, scores: Tensor, count: int) -> list[Correction]:
        """Where a mask would help most, by the (T, N) confidence of all frames."""
        given = {frame: keyframe.speaks_of[1:].tolist() for frame, keyframe in self.keyframes.items()}
        found = frames_to_correct(scores, given, count, self.objects.ids)
        return [Correction(self.video.first + index, index.object_id) for index in found]

    def frame_result(self, index: int, packed: Packed, picture: Tensor) -> "FrameResult":
        """An estimate brought to the frame's size and the caller's ids."""
        labels = self.labels(index, packed, picture)
        with own_modes(self.device):
            scores = from_host(confidence_of(packed), self.device)
            if (keyframe := self.keyframes.get(index)) is not None:
                marks = (self.objects.mark(key, index) for key in self.objects.ids)
                given = scores.new_tensor([mark.confidence if mark else 1 for mark in marks])
                scores = torch.where(keyframe.speaks_of[1:], given, scores)
            return FrameResult(self.video.first + index, self.objects.to_ids(labels), scores, self, packed)

    def probabilities(self, index: int, packed: Packed) -> Tensor:
        """(N + 1, H, W) of one frame."""
        with own_modes(self.device):
            if not self.objects.ids:
                return torch.ones(1, *self.video.size, device=self.device)
            probabilities = restore_probabilities(packed.levels(), packed.patch, self.picture(index))
            if (keyframe := self.keyframes.get(index)) is None:
                return probabilities
            labels = keyframe.imposed_on(probabilities.max(0).indices.to(torch.uint8))
            return probabilities.zero_().scatter_(0, labels[None].long(), 1.0)

    def export(
        self, folder: str | PathLike[str], formats: str | Sequence[str], grow: float, feather: float
    ) -> Export:
        """What writes its frames. The arguments are checked now."""
        objects = self.objects
        names = [formats] if isinstance(formats, str) else formats
        described = objects.ids, objects.palette, objects.files, objects.given_names
        return Export(
            Path(folder), names, self.video, *described, grow=grow, feather=feather, device=self.device
        )

    def save(
        self,
        frames: Iterable["FrameResult"],
        folder: str | PathLike[str],
        formats: str | Sequence[str],
        grow: float = 0,
        feather: float = 0,
    ) -> None:
        """Write each frame as it comes, while the next is worked out."""
        with self.export(folder, formats, grow, feather) as export, Helper(self.device) as writer:
            writing: Future[None] | None = None
            for frame in frames:
                data = on_host(frame)
                if writing is not None:
                    writing.result()
                writing = writer.submit(export.add, data)
                if frame.index == self.video.numbers[-1]:  # The next step ends the run, and drops its frames.
                    writing.result()
            if writing is not None:
                writing.result()


@dataclass(frozen=True, eq=False)
class FrameResult:
    """The objects on one frame."""

    index: int  # the frame's number in the whole video
    mask: Tensor = field(repr=False)  # (H, W) the caller's ids, 0 for the background
    confidence: Tensor  # (N,) in [0, 1], in the order of the object ids
    _run: Run = field(repr=False)
    _packed: Packed = field(repr=False)

    def probabilities(self) -> Tensor:
        """(N + 1, H, W): the background, then each object. They sum to 1."""
        return self._run.probabilities(self.index - self._run.video.first, self._packed)


def on_host(frame: FrameResult) -> FrameData:
    """A frame as an export takes it."""

    def alphas() -> np.ndarray:
        return frame.probabilities()[1:].mul_(255).round_().to(torch.uint8).cpu().numpy()

    return FrameData(frame.index, frame.mask.cpu().numpy(), frame.confidence.tolist(), alphas)
