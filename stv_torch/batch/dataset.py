"""The labelled clips of a batch as one COCO file or one YOLO tree, split by clip."""

import contextlib
import hashlib
import json
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from stv_torch.batch.classes import number_classes
from stv_torch.batch.labelling import LabelledClip
from stv_torch.detection.detections import unnamed_class
from stv_torch.errors import InputError
from stv_torch.io.atomic import atomic_file
from stv_torch.io.exports.annotations import coco_shape, frame_jpeg, plain_files, yolo_line
from stv_torch.io.exports.destination import Destination
from stv_torch.io.warning import warn

_SPLITS = ("train", "val")
_DESCRIPTION = "Model-labelled masks, propagated by stv_torch"
HEAD_FILES = {"yolo": "yolo/data.yaml", "coco": "masks.json"}


class Layout(NamedTuple):
    """What the user has chosen of a data set."""

    formats: Sequence[str]
    val_share: float
    keep_every: int

    def check(self) -> None:
        """Raise InputError unless a data set can be written this way."""
        if unknown := [name for name in self.formats if name not in HEAD_FILES]:
            raise InputError(f"--export {unknown[0]}: a batch is exported as yolo, coco or both")
        if not 0 <= self.val_share < 1:
            raise InputError(
                f"--val {self.val_share:g}: must be a share of the clips from 0 to below 1, such as 0.2"
            )
        if self.keep_every < 1:
            raise InputError(f"--keep-every {self.keep_every}: must be 1 or more")
        if "coco" in self.formats:
            try:
                import pycocotools.mask  # noqa: F401
            except ImportError:
                raise InputError("the coco export needs pycocotools; run pip install pycocotools") from None


class _Sample(NamedTuple):
    """One frame of the data set."""

    clip: LabelledClip
    split: str
    frame: int

    @property
    def path(self) -> str:
        """Its place under `images` and `labels`, without a suffix."""
        return f"{self.split}/{self.clip.source.name}_{self.frame:05d}"


# Writes a sample from its JPEG, its (H, W) ids, and the confidence of each object.
_Write: TypeAlias = Callable[[_Sample, bytes, np.ndarray, list[float]], None]


def split_clips(names: Sequence[str], val_share: float) -> dict[str, str]:
    """Assign each clip to "train" or "val" by a hash of its name, so that a new clip moves few others."""
    wanted = max(math.floor(val_share * len(names) + 0.5), val_share > 0)
    shuffled = sorted(names, key=lambda name: hashlib.sha256(name.encode(errors="replace")).digest())
    held_out = set(shuffled[: min(wanted, len(names) - 1)])
    return {name: "val" if name in held_out else "train" for name in names}


def write_dataset(folder: Path, clips: Sequence[LabelledClip], splits: dict[str, str], layout: Layout) -> int:
    """Replace the data set in `folder`, all at once. Return its number of frames."""
    samples = [
        [_Sample(clip, splits[clip.source.name], frame) for frame in range(0, clip.frames, layout.keep_every)]
        for clip in clips
    ]
    paths = [sample.path for own in samples for sample in own]
    files = {"yolo": ["yolo/images/{}.jpg", "yolo/labels/{}.txt"], "coco": ["images/{}.jpg"]}
    forms = [form for name in layout.formats for form in files[name]]
    names = [HEAD_FILES[name] for name in layout.formats] + [
        form.format(path) for form in forms for path in paths
    ]
    destination = Destination(folder, names, [form.format("*/*") for form in forms], [], None)
    for name in HEAD_FILES.keys() - layout.formats:
        if (path := folder / HEAD_FILES[name]).exists():
            warn(f"{path}: is of an earlier run, and may be out of date; add --export {name} to renew it")
    with destination.writing():
        with contextlib.ExitStack() as stack:
            writers = [
                stack.enter_context(_WRITERS[name](destination, clips, splits)) for name in layout.formats
            ]
            for own in samples:
                _write_clip(own, writers)
        destination.commit()
    for split in _SPLITS if "yolo" in layout.formats else ():
        for kind in ("images", "labels"):
            (folder / "yolo" / kind / split).mkdir(exist_ok=True)
    return len(paths)


def _write_clip(samples: Sequence[_Sample], writers: Sequence[_Write]) -> None:
    video, stream = samples[0].clip.read()
    files = plain_files(video)
    kept = {sample.frame: sample for sample in samples}
    for frame in (frame for frame in stream if frame.index in kept):
        is_jpeg = bool(files) and files[frame.index].suffix.lower() != ".png"
        picture = files[frame.index].read_bytes() if is_jpeg else frame_jpeg(video, frame.index)
        for write in writers:
            write(kept[frame.index], picture, frame.mask.numpy(), frame.confidence.tolist())


def _class_numbers(clips: Sequence[LabelledClip], first: int) -> dict[str, int]:
    used = [name for clip in clips for name in clip.classes.values()]
    return number_classes(used, dict.fromkeys(pair for clip in clips for pair in clip.stated_classes), first)


@contextlib.contextmanager
def _yolo(
    destination: Destination, clips: Sequence[LabelledClip], splits: dict[str, str]
) -> Iterator[_Write]:
    import yaml

    numbers = _class_numbers(clips, first=0)

    def write(sample: _Sample, picture: bytes, ids: np.ndarray, _: list[float]) -> None:
        lines = [yolo_line(ids == key, numbers[name]) for key, name in sample.clip.classes.items()]
        destination.write(f"yolo/images/{sample.path}.jpg", picture)
        destination.write(f"yolo/labels/{sample.path}.txt", "".join(lines).encode())

    yield write
    # Trainers want a name for every number up to the highest, and refuse an empty validation set.
    names = {number: unnamed_class(number) for number in range(max(numbers.values(), default=0) + 1)}
    names |= {number: name for name, number in numbers.items()}
    val = "images/val" if "val" in splits.values() else "images/train"
    settings = yaml.safe_dump({"train": "images/train", "val": val, "names": names}, sort_keys=False)
    destination.write(HEAD_FILES["yolo"], f"# {_DESCRIPTION}\n{settings}".encode())


@contextlib.contextmanager
def _coco(destination: Destination, clips: Sequence[LabelledClip], _: dict[str, str]) -> Iterator[_Write]:
    """The annotations go to the file as they come, and the images follow them."""
    numbers = _class_numbers(clips, first=1)
    videos = {clip.source.name: number for number, clip in enumerate(clips, 1)}
    images: list[dict[str, object]] = []
    count = 0

    def write(sample: _Sample, picture: bytes, ids: np.ndarray, confidence: list[float]) -> None:
        nonlocal count
        file_name = f"images/{sample.path}.jpg"
        destination.write(file_name, picture)
        height, width = ids.shape
        place = {"split": sample.split, "video_id": videos[sample.clip.source.name], "frame_id": sample.frame}
        images.append(
            {"id": len(images) + 1, "file_name": file_name, "height": height, "width": width, **place}
        )
        for (key, name), score in zip(sample.clip.classes.items(), confidence, strict=True):
            if shape := coco_shape(ids == key):
                count += 1
                entry = {"id": count, "image_id": len(images), "category_id": numbers[name], "track_id": key}
                file.write(
                    b", " * (count > 1) + json.dumps({**entry, **shape, "score": round(score, 4)}).encode()
                )

    head = {
        "info": {"description": _DESCRIPTION},
        "licenses": [],
        "categories": [{"id": number, "name": name} for name, number in numbers.items()],
        "videos": [{"id": number, "name": name} for name, number in videos.items()],
        "annotations": [],
    }
    with atomic_file(destination.path(HEAD_FILES["coco"])) as file:
        file.write(json.dumps(head).removesuffix("]}").encode())
        yield write
        file.write(f'], "images": {json.dumps(images)}}}'.encode())


_WRITERS = {"yolo": _yolo, "coco": _coco}
