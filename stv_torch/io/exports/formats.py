"""The formats in which results are written."""

import contextlib
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from typing_extensions import Self

from stv_torch.errors import InputError, InputWarning
from stv_torch.io.exports import annotations, movies, pictures
from stv_torch.io.exports.destination import Destination
from stv_torch.io.exports.job import Frame, FrameData, Job
from stv_torch.io.video.frames import Video
from stv_torch.matting import check_edge

_FORMATS = {
    "indexed": pictures.INDEXED,
    "binary": pictures.BINARY,
    "alpha": pictures.ALPHA,
    "cutout": pictures.CUTOUT,
    "coco": annotations.COCO,
    "labelme": annotations.LABELME,
    "yolo": annotations.YOLO,
    "boxes": annotations.BOXES,
    "overlay": movies.OVERLAY,
    "matte": movies.MATTE,
    "prores": movies.PRORES,
}
FORMATS = tuple(_FORMATS)
_WITH_MATTES = ("cutout", "matte", "prores")
_NAMES = "objects.json"


class Export:
    """A context in which every frame is added in order. Only a whole run replaces an earlier one."""

    def __init__(
        self,
        folder: Path,
        formats: Sequence[str],
        video: Video,
        ids: Sequence[int],
        palette: np.ndarray,
        inputs: Sequence[Path],
        labels: Mapping[int, str] | None = None,
        *,
        grow: float = 0,
        feather: float = 0,
        device: torch.device | None = None,
    ) -> None:
        """`grow` and `feather` are those of `pull_matte`, which works on `device`."""
        _check(formats, ids)
        check_edge(grow, feather)
        if (grow or feather) and not set(formats) & set(_WITH_MATTES):
            message = (
                f"grow and feather only shape the exports {', '.join(_WITH_MATTES)}; export one of those"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        device = device or torch.device("cpu")
        self._job = Job(video, ids, palette, labels or {}, formats, float(grow), float(feather), device)
        self._formats = {name: form for name, form in _FORMATS.items() if name in formats}
        # The names of the files that each format will have in the folder.
        self.files = {
            name: form.files(self._job) + [_NAMES] * bool(labels) for name, form in self._formats.items()
        }
        names = list(dict.fromkeys(name for own in self.files.values() for name in own))
        patterns = [_NAMES, *(pattern for form in self._formats.values() for pattern in form.patterns)]
        self._destination = Destination(folder, names, patterns, [*inputs, *video.whole.files], video.path)
        if video.whole is not video and self._destination.stale:
            message = (
                f"{folder}: {len(self._destination.stale)} files of an earlier result are not of this range, "
                "and will be removed when it is done; to keep them, give each range a folder of its own"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        self._added = 0
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._replacing())
            self._writers = [
                stack.enter_context(form.writer(self._job, self._destination))
                for form in self._formats.values()
            ]
            stack.push(self._check_whole)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def add(self, data: FrameData) -> None:
        """Write the next frame."""
        if data.number != self._job.video.first + self._added:
            raise InputError("frames were already taken from this stream; save it before iterating over it")
        self._added += 1
        frame = Frame(self._job, data)
        for write in self._writers:
            write(frame)

    def _check_whole(self, fault: object, *_: object) -> None:
        if fault is None and self._added != len(self._job.video):
            raise InputError("this stream is used up; start a new one to save it")

    @contextlib.contextmanager
    def _replacing(self) -> Iterator[None]:
        try:
            yield
            if self._job.labels:
                names = {key: self._job.name_of(key) for key in self._job.ids}
                self._destination.write(_NAMES, json.dumps(names, indent=1).encode())
            self._destination.commit()
        finally:
            self._destination.discard()


def _check(formats: Sequence[str], ids: Sequence[int]) -> None:
    if not formats or not set(formats) <= set(FORMATS):
        raise InputError(
            f"export formats {list(formats)} are not all known; choose among {', '.join(FORMATS)}"
        )
    if "indexed" in formats and max(ids) > 255:
        raise InputError(
            f"object id {max(ids)} is above 255, the limit of an indexed PNG; export binary or coco"
        )
    if "coco" in formats:
        try:
            import pycocotools.mask  # noqa: F401
        except ImportError:
            raise InputError("the coco export needs pycocotools; run pip install pycocotools") from None
