"""From the estimate of one frame to its full-size result, and on into an export."""

import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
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
from stv_torch.io.exports.formats import Export
from stv_torch.io.exports.job import FrameData
from stv_torch.io.video.frames import Video
from stv_torch.objects.table import ObjectTable
from stv_torch.run.confidence import Correction, frames_to_correct


def empty_estimate(objects: int, size: Size) -> Packed:
    """Return the estimate of a frame on which nothing has been tracked."""
    return Packed(zlib.compress(bytes(objects)), Patch.covering(size, (1, 1)), np.zeros(objects))


@dataclass(frozen=True, eq=False)
class Run:
    """The video and objects of a result. It turns estimates into full-size frames, and exports those.

    Its methods take a frame's index in `video`, and its results carry the number in the whole video.
    """

    video: Video
    objects: ObjectTable
    keyframes: dict[int, Keyframe]
    device: torch.device
    summary: str
    options: Mapping[str, Any] = field(default_factory=dict)  # `Options.record`, for the saved result

    def picture(self, index: int) -> Tensor:
        """Return a frame as (3, H, W) uint8 on the device."""
        return torch.from_numpy(self.video.read(index)).to(self.device).permute(2, 0, 1)

    def labels(self, index: int, packed: Packed, picture: Tensor | None = None) -> Tensor:
        """Return an estimate's (H, W) classes. The frame is read only if it is needed and not given."""
        with own_modes(self.device, share_cores=True):
            if not self.objects.ids:
                return torch.zeros(self.video.size, dtype=torch.uint8, device=self.device)
            if packed.outlines is not None:
                labels = from_host(packed.labels(self.video.size).copy(), self.device, np.uint8)
            else:
                picture = self.picture(index) if picture is None else picture
                labels = restore_labels(packed.levels(), packed.patch, picture)
            return labels if (keyframe := self.keyframes.get(index)) is None else keyframe.imposed_on(labels)

    def frames_to_correct(self, scores: Tensor, count: int) -> list[Correction]:
        """Find the frames where a mask would help most, by the (T, N) confidence of all frames."""
        given = {frame: keyframe.is_marked[1:].tolist() for frame, keyframe in self.keyframes.items()}
        found = frames_to_correct(scores, given, count, self.objects.ids)
        return [Correction(self.video.first + index, index.object_id) for index in found]

    def frame_result(self, index: int, packed: Packed, picture: Tensor | None = None) -> "FrameResult":
        """Bring an estimate to the frame's size and the caller's ids. A mark sets its object's score."""
        labels = self.labels(index, packed, picture)
        scores = np.array(packed.scores, float)
        if index in self.keyframes:
            for object_id, mark in self.objects.marks.get(index, {}).items():
                scores[self.objects.classes[object_id] - 1] = mark.confidence
        with own_modes(self.device):
            mask = self.objects.to_ids(labels)
            return FrameResult(self.video.first + index, mask, from_host(scores, self.device), self, packed)

    def probabilities(self, index: int, packed: Packed) -> Tensor:
        """Return a frame's (N + 1, H, W) probabilities. The largest at each pixel agrees with `labels`."""
        with own_modes(self.device):
            if not self.objects.ids:
                return torch.ones(1, *self.video.size, device=self.device)
            picture = self.picture(index)
            probabilities = restore_probabilities(packed.levels(), packed.patch, picture)
            if index not in self.keyframes and packed.outlines is None:
                return probabilities
            labels = self.labels(index, packed, picture)[None].long()
            certain = torch.zeros_like(probabilities).scatter_(0, labels, 1.0)
            if index in self.keyframes:
                return certain
            return torch.where(probabilities.max(0, keepdim=True).indices == labels, probabilities, certain)

    def export(
        self,
        folder: str | PathLike[str],
        formats: str | Sequence[str],
        grow: float = 0,
        feather: float = 0,
        objects: Collection[int] | None = None,
        invert: bool = False,
    ) -> Export:
        """Check the arguments of `Result.save` and the folder, and return the export that writes there."""
        table = self.objects
        return Export(
            Path(folder),
            [formats] if isinstance(formats, str) else formats,
            self.video,
            table.ids,
            table.palette,
            table.files,
            table.given_names,
            grow=grow,
            feather=feather,
            device=self.device,
            objects=objects,
            invert=invert,
        )

    def write(self, frames: Iterable["FrameResult"], export: Export) -> None:
        """Export each frame as it comes, while the next is worked out. This saves nothing to reopen."""
        with export, Helper(self.device) as writer:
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

    def save(
        self, frames: Iterable["FrameResult"], folder: str | PathLike[str], formats: str | Sequence[str]
    ) -> None:
        """Write the frames in some formats, with the default options."""
        self.write(frames, self.export(folder, formats))


@dataclass(frozen=True, eq=False)
class FrameResult:
    """The objects on one frame. A `Stream` yields these, and so do `result[t]` and a `Tracker`'s step.

    Attributes:
        index: the frame's number in the whole video.
        mask: (H, W) the caller's ids, with 0 for the background.
        confidence: (N,) in [0, 1], the expected IoU of each object's mask, in the order of the object ids.

    Example:
        frame = stv.segment("clip.mp4", "mask.png")[10]
        area = int((frame.mask == 1).sum())
    """

    index: int
    mask: Tensor = field(repr=False)
    confidence: Tensor
    _run: Run = field(repr=False)
    _packed: Packed = field(repr=False)

    def probabilities(self) -> Tensor:
        """Return the (N + 1, H, W) probabilities of the background and then of each object. They sum to 1."""
        return self._run.probabilities(self.index - self._run.video.first, self._packed)


def settled_estimates(frames: Sequence[FrameResult]) -> list[Packed]:
    """Return the frames' estimates with their masks and confidence in them, so that they need no picture.

    The frames are of one run, and come from the device together.
    """
    ids = frames[0]._run.objects.ids
    masks = torch.stack([frame.mask for frame in frames]).cpu().numpy()
    scores = torch.stack([frame.confidence for frame in frames]).cpu().numpy().astype(float)
    settled = []
    for frame, labels, confidence in zip(frames, masks, scores, strict=True):
        if ids != tuple(range(1, len(ids) + 1)):
            labels = np.searchsorted(np.array([0, *ids[:-1]], labels.dtype), labels)
        outlines = zlib.compress(labels.astype(np.uint8, copy=False).tobytes(), 1)
        settled.append(frame._packed._replace(confidence=confidence, outlines=outlines))
    return settled


def on_host(frame: FrameResult) -> FrameData:
    """Return a frame in the form that an export takes."""

    def alphas() -> np.ndarray:
        return frame.probabilities()[1:].mul_(255).round_().to(torch.uint8).cpu().numpy()

    return FrameData(frame.index, frame.mask.cpu().numpy(), frame.confidence.tolist(), alphas)
