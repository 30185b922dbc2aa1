"""The caller's masks, checked and turned into keyframes. Ids are mapped to classes here and nowhere else."""

import operator
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from stv_torch.core.keyframes import Keyframe
from stv_torch.errors import InputError, InputWarning
from stv_torch.io.limits import check_objects
from stv_torch.io.masks.given import read_given
from stv_torch.io.masks.reader import MaskReader, MaskSource
from stv_torch.io.masks.sources import identity_of, is_by_name
from stv_torch.io.palette import davis_palette
from stv_torch.io.video.frames import Video
from stv_torch.objects.prompt import Prompt

_OfAnObject: TypeAlias = MaskSource | Prompt
OfAFrame: TypeAlias = _OfAnObject | Sequence[_OfAnObject] | Mapping[Any, _OfAnObject]
Masks: TypeAlias = OfAFrame | Mapping[Any, OfAFrame]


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


class Layers(NamedTuple):
    """One frame's masks, and boxes and clicks on top of them."""

    masks: Any
    prompts: Mapping[Any, Prompt]


class Pointed(NamedTuple):
    """A box or clicks that have yet to become a mask."""

    frame: int
    label: int  # the object's class
    prompt: Prompt


class Prompts(NamedTuple):
    """All that a caller has given, in order of time."""

    objects: Objects
    keyframes: dict[int, Keyframe]  # of the masks
    pointed: list[Pointed]


def read_prompts(
    masks: Masks,
    video: Video,
    device: torch.device,
    reader: MaskReader | None = None,
    known: Collection[int] = (),
) -> Prompts:
    """The objects in `masks` and those `known` from before, their masks, and their boxes and clicks.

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
    reader, bare = (
        reader or MaskReader.of(video),
        [key for key in sources if isinstance(sources[key], Prompt)],
    )
    sources, prompts = _without_prompts(sources)
    for _, _, prompt in prompts:
        prompt.check(video.size)
    reader.legend.reserve(identity_of(key) for _, key, _ in prompts)
    read = read_given(sources, video, reader)
    pointed = [(frame, reader.legend.ids_of([identity_of(key)])[0], prompt) for frame, key, prompt in prompts]
    names = ", ".join(list(dict.fromkeys(found.name for found in read.values()))[:3]) or "the prompts"
    shown = set(known).union(*(found.present for found in read.values()))
    shown |= {name for _, name, prompt in pointed if prompt.box or any(prompt.labels)}
    for frame, name, _ in pointed:
        if name not in shown:
            raise InputError(
                f"the prompt of frame {frame}: only says where object {name} is not; "
                "give it a mask, a box or a point with label 1"
            )
    if not shown:
        raise InputError(f"{names}: is empty; mark each object with a value other than 0")
    objects = Objects.read_by(reader, shown.union(*(found.owners for found in read.values())))
    check_objects(len(objects.ids), names)
    if bare and len(objects.ids) > 1:
        message = (
            f"a Prompt does not say which object it means, so it is object 1, among {list(objects.ids)}; "
            "to say which, give {id: Prompt} in its place"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    keyframes, seen = {}, set(known)
    for frame, (mask, _, present, stated, _) in read.items():
        seen |= {name for earlier, name, _ in pointed if earlier < frame}
        spoken = present if present and not present & seen else seen | present
        spoken = spoken if stated is None else stated
        seen |= present
        keyframes[frame] = Keyframe(
            objects.to_labels(mask.ids).to(device),
            torch.tensor([True, *(name in spoken for name in objects.ids)], device=device),
            torch.from_numpy(mask.unlabelled).to(device) if mask.unlabelled.any() else None,
        )
    by_class = [Pointed(frame, objects.ids.index(name) + 1, prompt) for frame, name, prompt in pointed]
    return Prompts(objects, keyframes, sorted(by_class, key=lambda one: one.frame))


def _without_prompts(
    sources: Mapping[int | None, Any],
) -> tuple[dict[int | None, Any], list[tuple[int, Any, Prompt]]]:
    """The masks by frame, and each Prompt with its frame and its object's id or name."""
    masks, prompts = {}, []
    for frame, source in sources.items():
        if isinstance(source, Layers):
            masks[frame] = source.masks
            prompts += [(frame or 0, key, item) for key, item in source.prompts.items()]
            continue
        own = [source] if isinstance(source, Prompt) else source
        own = dict(enumerate(own, 1)) if type(own) in (list, tuple) else own
        if not isinstance(own, Mapping) or not any(isinstance(item, Prompt) for item in own.values()):
            masks[frame] = source
            continue
        prompts += [(frame or 0, key, item) for key, item in own.items() if isinstance(item, Prompt)]
        if rest := {key: item for key, item in own.items() if not isinstance(item, Prompt)}:
            masks[frame] = rest
    return masks, prompts
