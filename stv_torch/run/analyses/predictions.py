"""Another model's output for every frame, checked and read on demand."""

import warnings
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from stv_torch.errors import InputError, InputWarning
from stv_torch.io.images import as_array
from stv_torch.io.limits import check_objects
from stv_torch.io.masks.given import joined, preview, warn_of_order
from stv_torch.io.masks.mattes import is_footage, list_mask_files, matte_frames
from stv_torch.io.masks.placing import Placer
from stv_torch.io.masks.reader import MaskReader, MaskSource, check_aspect
from stv_torch.io.masks.sources import Part, file_part, holds_annotations, parts_of
from stv_torch.io.tiff import read_labels
from stv_torch.io.video.frames import Video
from stv_torch.io.warning import merged_warnings
from stv_torch.objects.table import ObjectTable
from stv_torch.prompting.edits import objects_read_by

Predictions: TypeAlias = str | PathLike[str] | np.ndarray | Tensor | Sequence[MaskSource]

_ROUNDING = 1e-3  # By which a probability may leave [0, 1].
_SOFTMAX_ERROR = 0.02  # By which the channels of a softmax may miss a sum of 1, as in half precision.


class Predicted(NamedTuple):
    """The objects, and for each frame their (N, h, w) probabilities on the CPU."""

    objects: ObjectTable
    read: Callable[[int], Tensor]


@merged_warnings()
def read_predictions(source: Predictions, video: Video) -> Predicted:
    """From probabilities (T, H, W) or (T, N, H, W), or from one mask for each frame."""
    frames: Any = source
    name: object = "the predictions"
    if isinstance(source, str | PathLike):
        name = path = Path(source)
        if (parts := _by_name(path, video)) is not None:
            return _from_parts(parts, video, name)
        frames = _open(path, video)
    if not isinstance(frames, np.ndarray | Tensor | Sequence):
        raise InputError(
            f"{name}: must be a path, an array or a sequence of masks, got {type(source).__name__}"
        )
    if getattr(frames, "ndim", 3) in (3, 4) and len(frames) == len(video.whole):
        frames = frames[video.first : video.numbers.stop]
    if getattr(frames, "ndim", 3) not in (3, 4) or len(frames) != len(video):
        found = tuple(frames.shape) if hasattr(frames, "shape") else f"{len(frames)} masks"
        raise InputError(
            f"{name}: must be (T, H, W) or (T, N, H, W) for the video's {len(video)} frames, got {found}"
        )
    first = as_array(frames[0]) if isinstance(frames[0], np.ndarray | Tensor) else None
    if first is not None and first.dtype.kind in "fb":
        return _from_probabilities(frames, video, name)
    placer = Placer(video)
    return _from_parts([_parts(frames, index, placer, name) for index in range(len(video))], video, name)


def _parts(frames: Any, index: int, placer: Placer, name: object) -> list[Part]:
    mask = frames[index]
    if isinstance(mask, str | PathLike) and Path(mask).suffix.lower() != ".json":  # The order counts.
        return [file_part(Path(mask))]
    return parts_of(mask, index, placer, f"{name}, frame {placer.numbers[index]}")[index]


def _by_name(path: Path, video: Video) -> list[list[Part]] | None:
    """Each frame's masks from annotations, or from a folder for each object. A frame without any is empty."""
    if not (
        holds_annotations(path) or not list_mask_files(path)
        if path.is_dir()
        else path.suffix.lower() == ".json"
    ):
        return None
    parts = parts_of(path, None, placer := Placer(video))
    placer.warn()
    if len(parts) < len(video):
        message = (
            f"{path}: has masks for {len(parts)} of {len(video)} frames, so the others are taken as empty"
        )
        if 2 * len(parts) <= len(video):
            raise InputError(
                f"{path}: has masks for {len(parts)} of {len(video)} frames; to go on from a few, use segment"
            )
        warnings.warn(message, InputWarning, stacklevel=2)
    return [parts.get(index, [Part(np.zeros(video.size, bool), str(path))]) for index in range(len(video))]


def _open(path: Path, video: Video) -> Any:
    if path.is_dir():
        files = list_mask_files(path)
        by_stem = {file.stem: file for file in files}
        return [by_stem[stem] for stem in video.names] if by_stem.keys() >= set(video.names) else files
    if is_footage(path):
        return matte_frames(path, video)
    if (pages := read_labels(path)) is not None:
        return pages
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except Exception:  # NumPy parses the header as Python, and raises whatever that does.
        raise InputError(
            f"{path}: is neither a folder or video of masks nor a .npy file of numbers; check the path"
        ) from None


def _from_probabilities(frames: Any, video: Video, name: object) -> Predicted:
    def read(index: int) -> Tensor:
        values = torch.from_numpy(as_array(frames[index]).astype(np.float32))
        return values.view(-1, *values.shape[-2:])

    shape = read(0).shape
    is_softmax = True
    check_aspect((shape[1], shape[2]), video.size, name, video.pixel_aspect)
    for index in range(len(video)):
        values = read(index)
        if values.shape != shape or not (values.min() >= -_ROUNDING and values.max() <= 1 + _ROUNDING):
            raise InputError(
                f"{name}: frame {video.numbers[index]} must be {tuple(shape)} probabilities in [0, 1]; "
                "apply a sigmoid to logits, or give ids as integers"
            )
        is_softmax &= len(values) > 1 and bool(((values.sum(0) - 1).abs() < _SOFTMAX_ERROR).all())
    check_objects(shape[0] - is_softmax, name)
    # Channels that sum to 1 everywhere include the background, which comes first.
    objects = ObjectTable(dict.fromkeys(range(1, shape[0] - is_softmax + 1), ""))
    return Predicted(objects, lambda index: read(index)[int(is_softmax) :].clamp_(0, 1))


def _from_parts(parts: list[list[Part]], video: Video, name: object) -> Predicted:
    reader = MaskReader.of(video)
    every = [part for own in parts for part in own]
    preview(
        [part for part in every if not isinstance(part.source, Path) or part.owner or part.mentions], reader
    )
    warn_of_order(every)
    objects = objects_read_by(reader, set().union(*(joined(own, reader).present for own in parts)) or {1})
    check_objects(len(objects.ids), name)
    ids = np.array(objects.ids)[:, None, None]

    def read(index: int) -> Tensor:
        with merged_warnings(silent=True):  # They were issued above.
            return torch.from_numpy(joined(parts[index], reader).mask.ids == ids).float()

    return Predicted(objects, read)
