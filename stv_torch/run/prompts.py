"""The caller's masks, checked and turned into keyframes. Ids are mapped to classes here and nowhere else."""

import operator
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.keyframes import Keyframe
from stv_torch.errors import InputError, InputWarning
from stv_torch.io.limits import check_objects
from stv_torch.io.masks.pictures import looks_inverted
from stv_torch.io.masks.reader import Mask, MaskReader, MaskSource
from stv_torch.io.palette import davis_palette
from stv_torch.io.video.frames import Video

Masks: TypeAlias = MaskSource | Mapping[int, MaskSource | Mapping[int, MaskSource]]


@dataclass(frozen=True, eq=False)
class Objects:
    """What the caller calls classes 1 to N, their colours, and the files that told us."""

    ids: tuple[int, ...]
    palette: np.ndarray  # (256, 3) uint8, by id
    files: tuple[Path, ...] = ()

    @classmethod
    def numbered(cls, count: int) -> "Objects":
        """Objects 1 to `count`."""
        return cls(tuple(range(1, count + 1)), davis_palette())

    def to_ids(self, labels: Tensor) -> Tensor:
        """Classes as the caller's ids: uint8 where they fit, else int32."""
        if self.ids == tuple(range(1, len(self.ids) + 1)):
            return labels
        dtype = torch.uint8 if max(self.ids) < 256 else torch.int32
        return torch.tensor([0, *self.ids], dtype=dtype, device=labels.device)[labels.long()]

    def to_labels(self, ids: np.ndarray) -> Tensor:
        """The caller's ids as uint8 classes, on the CPU."""
        return torch.from_numpy(np.searchsorted([0, *self.ids], ids).astype(np.uint8))


def frame_number(frame: Any, count: int, name: str = "frame") -> int:
    """`frame` as an index from 0. Negative ones count from the end."""
    try:
        index = operator.index(frame)
    except TypeError:
        raise InputError(f"{name} {frame!r} is not a whole number; count frames from 0") from None
    if not -count <= index < count:
        raise InputError(f"{name} {index} is not in the video; its {count} frames are 0 to {count - 1}")
    return index % count


def object_id(name: Any) -> int:
    """`name` as an object's id, checked."""
    if not hasattr(name, "__index__") or not 0 < operator.index(name) < 2**31:
        raise InputError(f"object id {name!r} is not a whole number from 1 to 2**31 - 1; 0 is the background")
    return operator.index(name)


def _joined(sources: Mapping[int, MaskSource], reader: MaskReader, name: str, stem: str) -> Mask:
    """One mask from one for each object. Where they overlap, the later one has the pixel."""
    if not sources:
        raise InputError(f"{name}: names no object; give {{id: mask}} for one or more")
    ids = unlabelled = np.zeros((), bool)
    for key, source in sources.items():
        own, number = MaskReader(reader.size), object_id(key)
        mask = own.read(source, f"{name}, object {number}", stem)
        shown = set(np.unique(mask.ids).tolist()) - {0}
        if len(shown) > 1 and number not in shown:
            raise InputError(
                f"{own.files[0] if own.files else name}: shows objects {sorted(shown)}, and not {number}; "
                "give a mask of that object alone"
            )
        ids = np.where(mask.ids == number if len(shown) > 1 else mask.ids > 0, np.int32(number), ids)
        unlabelled = unlabelled | mask.unlabelled
        reader.files += own.files
        reader.legend.used.add(number)
    return Mask(ids, unlabelled & (ids == 0))


def read_prompts(masks: Masks, video: Video, device: torch.device) -> tuple[Objects, dict[int, Keyframe]]:
    """The objects in `masks`, and a keyframe for each mask, in order of time.

    A mask speaks of every object given up to its frame, so one that it lacks is absent. But a mask
    with nothing but new objects speaks only of those, which is how data sets introduce latecomers.
    {id: mask} speaks of its own objects alone.
    """
    given = masks if isinstance(masks, Mapping) else {0: masks}
    sources = {frame_number(frame, len(video)): source for frame, source in given.items()}
    if len(sources) != len(given) or not sources:
        raise InputError(
            f"masks are given for frames {list(given)}; give one or more, each for another frame"
        )
    reader, read, names = MaskReader(video.size), {}, []
    listed = {
        frame: {object_id(name) for name in source}
        for frame, source in sources.items()
        if isinstance(source, Mapping)
    }
    for frame, source in sorted(sources.items()):
        names.append(str(source) if isinstance(source, str | PathLike) else f"the mask of frame {frame}")
        if isinstance(source, Mapping):
            read[frame] = _joined(source, reader, names[-1], video.names[frame])
        else:
            read[frame] = reader.read(source, names[-1], video.names[frame])
        if looks_inverted(read[frame].ids):
            message = f"{names[-1]}: most of its border is object, so it may be inverted; the background is 0"
            warnings.warn(message, InputWarning, stacklevel=2)
    present = {frame: set(np.unique(mask.ids).tolist()) - {0} for frame, mask in read.items()}
    objects = Objects(
        tuple(sorted(set().union(*present.values(), *listed.values()))),
        reader.legend.palette,
        tuple(reader.files),
    )
    if not any(present.values()):
        raise InputError(f"{', '.join(names)}: is empty; mark each object with a value other than 0")
    check_objects(len(objects.ids), ", ".join(names))
    keyframes, seen = {}, set[int]()
    for frame, mask in read.items():
        spoken = present[frame] if present[frame] and not present[frame] & seen else seen | present[frame]
        spoken = listed.get(frame, spoken)
        seen |= present[frame]
        keyframes[frame] = Keyframe(
            objects.to_labels(mask.ids).to(device),
            torch.tensor([True, *(name in spoken for name in objects.ids)], device=device),
            torch.from_numpy(mask.unlabelled).to(device) if mask.unlabelled.any() else None,
        )
    return objects, keyframes
