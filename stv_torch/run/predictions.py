"""Another model's output for every frame, checked and read on demand."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from stv_torch.errors import InputError
from stv_torch.io.images import as_array, list_images
from stv_torch.io.limits import check_objects
from stv_torch.io.masks.reader import MaskReader, MaskSource, check_aspect
from stv_torch.io.video.frames import Video
from stv_torch.run.prompts import Objects

Predictions: TypeAlias = str | PathLike[str] | np.ndarray | Tensor | Sequence[MaskSource]


class Predicted(NamedTuple):
    """The objects, and for each frame their (N, h, w) probabilities on the CPU."""

    objects: Objects
    read: Callable[[int], Tensor]


def read_predictions(source: Predictions, video: Video) -> Predicted:
    """From probabilities (T, H, W) or (T, N, H, W), or from one mask for each frame."""
    frames: Any = source
    name: object = "the predictions"
    if isinstance(source, str | PathLike):
        name = path = Path(source)
        frames = _open(path, video)
    if not isinstance(frames, np.ndarray | Tensor | Sequence):
        raise InputError(
            f"{name}: must be a path, an array or a sequence of masks, got {type(source).__name__}"
        )
    if getattr(frames, "ndim", 3) not in (3, 4) or len(frames) != len(video):
        found = tuple(frames.shape) if hasattr(frames, "shape") else f"{len(frames)} masks"
        raise InputError(
            f"{name}: must be (T, H, W) or (T, N, H, W) for the video's {len(video)} frames, got {found}"
        )
    first = as_array(frames[0]) if isinstance(frames[0], np.ndarray | Tensor) else None
    if first is not None and first.dtype.kind in "fb":
        return _from_probabilities(frames, video, name)
    return _from_masks(frames, video, name)


def _open(path: Path, video: Video) -> Any:
    if path.is_dir():
        files = list_images(path)
        by_stem = {file.stem: file for file in files}
        return [by_stem[stem] for stem in video.names] if by_stem.keys() >= set(video.names) else files
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except Exception:  # NumPy parses the header as Python, and raises whatever that does.
        raise InputError(
            f"{path}: is neither a folder of masks nor a .npy file of numbers; check the path"
        ) from None


def _from_probabilities(frames: Any, video: Video, name: object) -> Predicted:
    def read(index: int) -> Tensor:
        values = torch.from_numpy(as_array(frames[index]).astype(np.float32))
        return values.view(-1, *values.shape[-2:])

    shape, is_softmax = read(0).shape, True
    check_aspect((shape[1], shape[2]), video.size, name)
    for index in range(len(video)):
        values = read(index)
        if values.shape != shape or not (values.min() >= -1e-3 and values.max() <= 1 + 1e-3):
            raise InputError(
                f"{name}: frame {index} must be {tuple(shape)} probabilities in [0, 1]; "
                "apply a sigmoid to logits, or give ids as integers"
            )
        is_softmax &= len(values) > 1 and bool(((values.sum(0) - 1).abs() < 0.02).all())
    check_objects(shape[0] - is_softmax, name)
    # Channels that sum to 1 everywhere include the background, which comes first.
    return Predicted(
        Objects.numbered(shape[0] - is_softmax), lambda index: read(index)[int(is_softmax) :].clamp_(0, 1)
    )


def _from_masks(frames: Any, video: Video, name: object) -> Predicted:
    reader = MaskReader(video.size)

    def ids_of(index: int) -> np.ndarray:
        return reader.read(frames[index], f"{name}, frame {index}", video.names[index]).ids

    ids = sorted(set().union(*(np.unique(ids_of(index)).tolist() for index in range(len(video)))) - {0}) or [
        1
    ]
    check_objects(len(ids), name)
    objects = Objects(tuple(ids), reader.legend.palette, tuple(reader.files))
    return Predicted(
        objects, lambda index: torch.from_numpy(ids_of(index) == np.array(ids)[:, None, None]).float()
    )
