"""The results that callers get: a stream of frames, or all frames at once."""

import io
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.devices import own_modes
from stv_torch.core.packing import Packed
from stv_torch.io.exports.locking import sole_writer
from stv_torch.run.confidence import Correction
from stv_torch.run.editing.editor import Editor
from stv_torch.run.frames import FrameResult, Run, settled_estimates
from stv_torch.run.saved.folder import find_store
from stv_torch.run.saved.record import prompts_digest
from stv_torch.run.saved.recording import recording
from stv_torch.viz import overlay, sheet

_HELD_PIXELS = 2**25  # Of masks that stay on the device, to be read with one wait and compressed.
_SHOWN_FRAMES = 6  # In a notebook.


class Tracking(Iterator[FrameResult]):
    """The frames of a run, with the editor that tracks them.

    Frames that are put into `editor.tracked` before the first is taken are not tracked again.
    """

    def __init__(self, frames: Iterator[FrameResult], editor: Editor) -> None:
        self._frames = frames
        self.editor: Editor | None = editor  # None once a frame has been taken

    def __next__(self) -> FrameResult:
        self.editor = None
        return next(self._frames)


class Origin(NamedTuple):
    """The saved result that a result was opened from."""

    store: Path
    prompts_digest: str

    def is_in(self, output: Path) -> bool:
        """Return whether it is still the saved result of an output folder."""
        store = find_store(output)
        return store is not None and self == (store.resolve(), prompts_digest(store))


class _Outcome:
    """What a stream and a whole result have in common."""

    _run: Run
    _origin: Origin | None = None

    @property
    def object_ids(self) -> list[int]:
        """The caller's object ids, in rising order."""
        return list(self._run.objects.ids)

    @property
    def object_names(self) -> list[str]:
        """The name of each of `object_ids`. An object that was given none is called "object 3"."""
        return [self._run.objects.name_of(object_id) for object_id in self.object_ids]

    @property
    def summary(self) -> str:
        """One line that names the preset, flow, device and working resolution of the run."""
        return self._run.summary

    def __len__(self) -> int:
        return len(self._run.video)

    def __iter__(self) -> Iterator[FrameResult]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self)} frames, objects {self.object_ids}; {self.summary}>"

    def save(
        self,
        folder: str | PathLike[str],
        formats: str | Sequence[str] = "indexed",
        *,
        grow: float = 0,
        feather: float = 0,
        objects: Collection[int] | None = None,
        invert: bool = False,
    ) -> None:
        """Export all frames into a folder, which `stv.open_result` can then open again.

        A stream is run to its end, and each frame is written as it comes. If that is stopped, saving a new
        stream with the same arguments goes on from the frames that were finished.

        Args:
            folder: is made if it is missing. An earlier result there is replaced once this one is whole.
            formats: one name or several. docs/exports.md lists their files.
                Pictures are "indexed", "binary", "alpha" and "cutout".
                Annotations are "coco", "labelme", "yolo", "boxes" and "tracks".
                Videos are "overlay", "matte", "prores", "blur", "pixelate" and "fill".
            grow: moves the edge of mattes and of hidden areas outward, in pixels. If negative, inward.
            feather: softens that edge, in pixels.
            objects: the ids to export. By default all. The folder reopens with all in any case.
            invert: makes "blur", "pixelate" and "fill" hide everything but the objects.

        Raises:
            InputError: if a format is unknown, a file of the user's would be replaced, or another run is
                writing to the folder.

        Example:
            result.save("out", ["indexed", "blur"], objects=[2])
        """
        run = self._run
        output = Path(folder)
        if self._origin is not None and self._origin.is_in(output):
            with sole_writer(output):
                run.write(self._frames_to_save(), run.export(output, formats, grow, feather, objects, invert))
            return
        with recording(output, run.video, is_long=isinstance(self, Stream)) as recorder:
            export = run.export(output, formats, grow, feather, objects, invert)
            run.write(recorder.frames(run, self._frames_to_save(), self._waiting_editor()), export)

    def _frames_to_save(self) -> Iterator[FrameResult]:
        """Iterate over the frames for `save`, without checking whether a loop has edited their masks."""
        return iter(self)

    def _waiting_editor(self) -> Editor | None:
        """Return the editor that has yet to track the frames, if there is one."""
        return None


class Stream(_Outcome):
    """An iterator of one `FrameResult` for each frame, in order. It comes from `stv.stream`.

    A frame is tracked when it is asked for, and none is kept, so memory does not grow with the video.

    Example:
        for frame in stv.stream("clip.mp4", "mask.png"):
            print(frame.index, frame.mask.shape, frame.confidence)
    """

    def __init__(self, run: Run, frames: Iterator[FrameResult]) -> None:
        self._run = run
        self._frames = frames

    def __iter__(self) -> Iterator[FrameResult]:
        return self

    def __next__(self) -> FrameResult:
        return next(self._frames)

    def _waiting_editor(self) -> Editor | None:
        return self._frames.editor if isinstance(self._frames, Tracking) else None


class Result(_Outcome):
    """The objects on every frame of a video. It comes from `stv.segment` or `stv.open_result`.

    `result[t]` is the `FrameResult` of frame `t`, and iterating gives those of all frames. With a range of
    `frames`, `t` is the number in the whole video, while the rows of the tensors are those of the range.

    `save` writes any change that you make in place to `masks`, to `result[t].mask`, or to a frame's mask
    during its turn of a loop. A loop keeps only the masks that it has changed, so it suits a long video.

    Attributes:
        confidence: (T, N) in [0, 1], the expected IoU of each object's mask, in the order of `object_ids`.

    Example:
        result = stv.segment("clip.mp4", "mask.png")
        print(result[10].mask.shape, result.frames_to_correct())
        result.save("out", ["indexed", "overlay"])
    """

    confidence: Tensor

    def __init__(self, stream: Stream) -> None:
        self._run = stream._run
        self._origin = stream._origin
        self._packed: list[Packed] = []
        self._expanded: dict[int, Tensor] = {}  # Masks that the caller may have edited, by row.
        scores: list[Tensor] = []
        height, width = self._run.video.size
        while frames := list(islice(stream, max(1, _HELD_PIXELS // (height * width)))):
            self._run = frames[-1]._run  # Clicks on tracked frames have become marks only now.
            self._packed += settled_estimates(frames)
            scores += [frame.confidence for frame in frames]
        self.confidence = torch.stack(scores)

    @cached_property
    def masks(self) -> Tensor:
        """(T, H, W) the caller's ids, with 0 for the background. It is uint8, or int32 for ids above 255.

        The masks stay compressed until this is first read. For a long video, loop over the frames instead.
        """
        with own_modes(self._run.device):
            masks = self._mask(0).new_empty(len(self), *self._run.video.size)
            for row in range(len(self)):
                masks[row] = self._mask(row)
        self._expanded.clear()
        return masks

    @property
    def anchor_frames(self) -> list[int]:
        """The numbers of the frames on which the anchor model ran, in rising order."""
        numbers = self._run.video.numbers
        return [number for number, packed in zip(numbers, self._packed, strict=True) if packed.is_anchor]

    def __getitem__(self, index: int) -> FrameResult:
        row = self._run.video.index_of(index)
        frame = self._frame(row)
        self._expanded[row] = frame.mask
        return frame

    def __iter__(self) -> Iterator[FrameResult]:
        for row in range(len(self)):
            frame = self._frame(row)
            if "masks" in vars(self):  # The frame's mask is a view of `masks`, so a change is kept anyway.
                yield frame
                continue
            before = frame.mask.clone()
            try:
                yield frame
            finally:  # The caller may also leave the loop early.
                if not torch.equal(frame.mask, before):
                    self._expanded[row] = frame.mask

    def probabilities(self) -> Tensor:
        """Return the (T, N + 1, H, W) probabilities of the background and then of each object.

        They take four bytes for each pixel and object. For a long video, ask each `FrameResult` instead.
        """
        return torch.stack([self._run.probabilities(row, packed) for row, packed in enumerate(self._packed)])

    def frames_to_correct(self, count: int = 3) -> list[Correction]:
        """Find the frames where one more mask would help most.

        Args:
            count: the most frames to return.

        Returns:
            Frame numbers, the best first. Each is an int whose `object_id` says which object to correct.
        """
        return self._run.frames_to_correct(self.confidence, count)

    def _frames_to_save(self) -> Iterator[FrameResult]:
        return map(self._frame, range(len(self)))

    def _frame(self, row: int) -> FrameResult:
        number = self._run.video.first + row
        mask = self.masks[row] if "masks" in vars(self) else self._mask(row)
        return FrameResult(number, mask, self.confidence[row], self._run, self._packed[row])

    def _mask(self, row: int) -> Tensor:
        if row in self._expanded:
            return self._expanded[row]
        with own_modes(self._run.device):
            return self._run.objects.to_ids(self._run.labels(row, self._packed[row]))

    def _repr_png_(self) -> bytes:
        video = self._run.video
        rows = np.unique(np.linspace(0, len(self) - 1, _SHOWN_FRAMES).round().astype(int)).tolist()
        pictures = [overlay(video.read(row), self._frame(row).mask) for row in rows]
        sheet(pictures, [f"frame {video.first + row}" for row in rows]).save(file := io.BytesIO(), "PNG")
        return file.getvalue()
