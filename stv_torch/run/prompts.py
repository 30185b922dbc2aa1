"""The caller's masks, checked and turned into keyframes. Ids are mapped to classes here and nowhere else."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.keyframes import Keyframe
from stv_torch.errors import InputError
from stv_torch.io.limits import check_objects
from stv_torch.io.masks.given import read_given
from stv_torch.io.masks.reader import MaskReader, MaskSource
from stv_torch.io.masks.sources import is_by_name
from stv_torch.io.palette import davis_palette
from stv_torch.io.video.frames import Video

_OfAFrame: TypeAlias = MaskSource | Sequence[MaskSource] | Mapping[Any, MaskSource]
Masks: TypeAlias = _OfAFrame | Mapping[Any, _OfAFrame]


@dataclass(frozen=True, eq=False)
class Objects:
    """What the caller calls classes 1 to N, their colours, and the files that told us."""

    ids: tuple[int, ...]
    palette: np.ndarray  # (256, 3) uint8, by id
    files: tuple[Path, ...] = ()
    labels: Mapping[int, str] = field(default_factory=dict)  # the names that were given, by id

    @classmethod
    def read_by(cls, reader: MaskReader, ids: set[int]) -> "Objects":
        """Those of `ids`, with the colours and names that their masks had."""
        labels = {
            key: name for key, name in reader.legend.names.items() if key in ids and name != f"object {key}"
        }
        return cls(tuple(sorted(ids)), reader.legend.palette, tuple(dict.fromkeys(reader.files)), labels)

    @property
    def names(self) -> list[str]:
        """In the order of the ids."""
        return [self.labels.get(key, f"object {key}") for key in self.ids]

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


def read_prompts(masks: Masks, video: Video, device: torch.device) -> tuple[Objects, dict[int, Keyframe]]:
    """The objects in `masks`, and a keyframe for each mask, in order of time.

    A mask speaks of every object given up to its frame, so one that it lacks is absent. But a mask
    with nothing but new objects speaks only of those, which is how data sets introduce latecomers.
    {id: mask} speaks of its own objects alone, and so does a file that lists them.
    A mask without a frame, or under the frame None, goes where it says.
    """
    is_by_frame = isinstance(masks, Mapping) and not is_by_name(masks, video)
    given: Any = masks if is_by_frame else {None: masks}
    sources = {key if key is None else frame_number(key, len(video)): mask for key, mask in given.items()}
    if len(sources) != len(given) or not sources:
        raise InputError(
            f"masks are given for frames {list(given)}; give one or more, each for another frame"
        )
    reader = MaskReader.of(video)
    read = read_given(sources, video, reader)
    names = ", ".join(list(dict.fromkeys(found.name for found in read.values()))[:3])
    if not any(found.present for found in read.values()):
        raise InputError(f"{names}: is empty; mark each object with a value other than 0")
    objects = Objects.read_by(reader, set().union(*(found.present | found.owners for found in read.values())))
    check_objects(len(objects.ids), names)
    keyframes, seen = {}, set[int]()
    for frame, (mask, _, present, stated, _) in read.items():
        spoken = present if present and not present & seen else seen | present
        spoken = spoken if stated is None else stated
        seen |= present
        keyframes[frame] = Keyframe(
            objects.to_labels(mask.ids).to(device),
            torch.tensor([True, *(name in spoken for name in objects.ids)], device=device),
            torch.from_numpy(mask.unlabelled).to(device) if mask.unlabelled.any() else None,
        )
    return objects, keyframes
