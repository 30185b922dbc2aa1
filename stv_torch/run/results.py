"""The results that callers get: a stream of frames, or all frames at once."""

import io
from collections.abc import Iterator, Sequence
from os import PathLike

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.packing import Packed
from stv_torch.run.confidence import Correction
from stv_torch.run.editing.editor import Editor
from stv_torch.run.frames import FrameResult, Run
from stv_torch.viz import overlay, sheet

_SHOWN_FRAMES = 6  # In a notebook.


class Tracking(Iterator[FrameResult]):
    """The frames of a run, with the editor that tracks them.

    Frames that are put into `editor.tracked` before the first is taken are not tracked again.
    """

    def __init__(self, frames: Iterator[FrameResult], editor: Editor) -> None:
        self._frames = frames
        self.editor = editor

    def __next__(self) -> FrameResult:
        return next(self._frames)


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
