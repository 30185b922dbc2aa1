"""The formats in which results are written."""

import contextlib
import functools
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from typing_extensions import Self

from stv_torch.errors import InputError
from stv_torch.io.exports import annotations, movies, pictures
from stv_torch.io.exports.destination import Destination
from stv_torch.io.exports.job import FrameData, Job
from stv_torch.io.video.frames import Video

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
    ) -> None:
        _check(formats, ids)
        self._job = Job(video, ids, palette, labels or {})
        self._formats = [form for name, form in _FORMATS.items() if name in formats]
        names = [name for form in self._formats for name in form.files(self._job)] + [_NAMES] * bool(labels)
        patterns = [_NAMES, *(pattern for form in self._formats for pattern in form.patterns)]
        self._destination = Destination(folder, names, patterns, [*inputs, *video.files], video.path)
        self._added, self._stack = 0, contextlib.ExitStack()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._replacing())
            self._writers = [
                stack.enter_context(form.writer(self._job, self._destination)) for form in self._formats
            ]
            stack.push(self._check_whole)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def add(self, frame: FrameData) -> None:
        """Write the next frame."""
        if frame.number != self._added:
            raise InputError("frames were already taken from this stream; save it before iterating over it")
        self._added += 1
        frame = frame._replace(alphas=functools.cache(frame.alphas))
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
