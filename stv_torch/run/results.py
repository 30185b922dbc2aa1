"""What a run returns: one frame at a time, or all of them."""

import io
import zlib
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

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
from stv_torch.viz import overlay, sheet

_SHOWN_FRAMES = 6  # In a notebook.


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
                scores = scores.masked_fill(keyframe.speaks_of[1:], 1)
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


class _Outcome:
    _run: Run

    @property
    def object_ids(self) -> list[int]:
        """The caller's ids, in rising order."""
        return list(self._run.objects.ids)

    @property
    def object_names(self) -> list[str]:
        """The label of each of `object_ids`; "object 3" for one that was given none."""
        return [self._run.objects.name_of(object_id) for object_id in self.object_ids]

    @property
    def summary(self) -> str:
        """The preset, flow, device and working resolution of the run."""
        return self._run.summary

    def __len__(self) -> int:
        return len(self._run.video)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self)} frames, objects {self.object_ids}; {self.summary}>"


class Stream(_Outcome):
    """An iterator of each frame's result, in order. Work is done as frames are asked for."""

    def __init__(self, run: Run, frames: Iterator[FrameResult]) -> None:
        self._run = run
        self._frames = frames

    def __iter__(self) -> Iterator[FrameResult]:
        return self

    def __next__(self) -> FrameResult:
        return next(self._frames)

    def save(
        self,
        folder: str | PathLike[str],
        formats: str | Sequence[str] = "indexed",
        *,
        grow: float = 0,
        feather: float = 0,
    ) -> None:
        """Run to the end, writing each frame as it comes. The arguments are those of `Result.save`."""
        self._run.save(self, folder, formats, grow, feather)


class Result(_Outcome):
    """The objects on every frame. `result[t]` is one frame's.

    With a range of `frames`, `t` is the number in the whole video, and the tensors' rows are the range's.
    """

    masks: Tensor  # (T, H, W) the caller's ids, 0 for the background; uint8, or int32 for ids above 255
    confidence: Tensor  # (T, N) in [0, 1]

    def __init__(self, stream: Stream) -> None:
        self._run = stream._run
        self._packed: list[Packed] = []
        scores: list[Tensor] = []
        for frame in stream:
            if not scores:
                self.masks = frame.mask.new_empty(len(stream), *frame.mask.shape)
            self.masks[len(scores)] = frame.mask
            self._packed.append(frame._packed)
            scores.append(frame.confidence)
        self.confidence = torch.stack(scores)

    def __getitem__(self, index: int) -> FrameResult:
        row = self._run.video.index_of(index)
        number = self._run.video.first + row
        return FrameResult(number, self.masks[row], self.confidence[row], self._run, self._packed[row])

    def __iter__(self) -> Iterator[FrameResult]:
        return (self[index] for index in self._run.video.numbers)

    def probabilities(self) -> Tensor:
        """(T, N + 1, H, W): the background, then each object. For a long video, ask frame by frame."""
        return torch.stack([frame.probabilities() for frame in self])

    def frames_to_correct(self, count: int = 3) -> list[Correction]:
        """The frames where one more mask would help most, best first: ints, each with an `object_id`."""
        return self._run.frames_to_correct(self.confidence, count)

    def save(
        self,
        folder: str | PathLike[str],
        formats: str | Sequence[str] = "indexed",
        *,
        grow: float = 0,
        feather: float = 0,
    ) -> None:
        """Write into `folder` any of the formats below. docs/exports.md lists their files.

        Pictures: "indexed", "binary", "alpha", "cutout". Annotations: "coco", "labelme", "yolo", "boxes".
        Video: "overlay", "matte", "prores".

        `grow` moves the edge of "cutout", "matte" and "prores" outward, or inward if it is negative, and
        `feather` softens it. Both are in pixels of the source.
        """
        self._run.save(self, folder, formats, grow, feather)

    def _repr_png_(self) -> bytes:
        shown = np.unique(np.linspace(0, len(self) - 1, _SHOWN_FRAMES).round().astype(int)).tolist()
        pictures = [overlay(self._run.video.read(index), self.masks[index]) for index in shown]
        sheet(pictures, [f"frame {self._run.video.first + index}" for index in shown]).save(
            file := io.BytesIO(), "PNG"
        )
        return file.getvalue()
