"""The table of export formats, and the export of a result into any of them."""

import contextlib
import json
import operator
import warnings
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from typing_extensions import Self

from stv_torch.errors import InputError, InputWarning
from stv_torch.io.exports import annotations, hiding, movies, overlay, pictures, tracks
from stv_torch.io.exports.destination import Destination
from stv_torch.io.exports.exposure import Exposure
from stv_torch.io.exports.history import HISTORY_FILE, Entry, encode_history, read_history
from stv_torch.io.exports.job import Frame, FrameData, Job
from stv_torch.io.exports.locking import sole_writer
from stv_torch.io.exports.passes import writing_in_passes
from stv_torch.io.video.frames import Video
from stv_torch.matting import check_edge

_PARTS = {
    "indexed": [pictures.INDEXED],
    "binary": [pictures.BINARY],
    "alpha": [pictures.ALPHA],
    "cutout": [pictures.CUTOUT],
    "coco": [annotations.COCO],
    "labelme": [annotations.LABELME],
    "yolo": [annotations.YOLO],
    "boxes": [annotations.BOXES],
    "tracks": [tracks.TRACKS],
    "overlay": [overlay.OVERLAY],
    "matte": [movies.JOINT_MATTE, movies.MATTES],
    "prores": [movies.PRORES],
    "blur": [hiding.BLUR],
    "pixelate": [hiding.PIXELATE],
    "fill": [hiding.FILL],
}
FORMATS = tuple(_PARTS)
_HIDING = ("blur", "pixelate", "fill")
SHAPED_BY_EDGE = ("cutout", "matte", "prores", *_HIDING)  # by grow and feather
_NAMES = "objects.json"


class Export:
    """A context in which every frame is added in order. Only a whole export replaces an earlier one.

    The arguments and the folder are checked when it is made. The folder is locked while it is open.

    Args:
        ids: all objects of the result, in the order of each frame's confidence.
        inputs: files that must not be replaced.
        labels: the names that objects were given.
        grow, feather: in pixels, as `pull_matte` takes them.
        device: where mattes are made.
        objects: the ids to export. By default, all of them.
        invert: makes blur, pixelate and fill hide all but the objects.
    """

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
        objects: Collection[int] | None = None,
        invert: bool = False,
    ) -> None:
        chosen = list(ids) if objects is None else _chosen_ids(objects, ids)
        _check_formats(formats, chosen)
        _check_options(formats, grow, feather, invert)
        device = device or torch.device("cpu")
        self._job = job = Job(
            video, chosen, palette, labels or {}, formats, float(grow), float(feather), device, bool(invert)
        )
        self._all_ids = list(ids)
        self._has_choice = objects is not None
        self._parts = [part for name in FORMATS if name in formats for part in _PARTS[name]]
        # The names of the files that each format will have in the folder.
        self.files = {
            name: _files(name, job) + [_NAMES] * bool(labels) for name in FORMATS if name in formats
        }
        names = list(dict.fromkeys(name for own in self.files.values() for name in own))
        patterns = [_NAMES, *(pattern for part in self._parts for pattern in part.patterns)]
        self._destination = Destination(folder, names, patterns, [*inputs, *video.whole.files], video.path)
        if video.whole is not video and self._destination.stale:
            message = (
                f"{folder}: {len(self._destination.stale)} files of an earlier result are not of this range, "
                "and will be removed when it is done; to keep them, give each range a folder of its own"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        self._exposure = Exposure(job) if set(formats) & set(_HIDING) else None
        self._checksum = zlib.crc32(json.dumps([video.first, self._names()]).encode())
        self._added = 0

    def all_or_nothing(self) -> Self:
        """Keep even the PNGs of a first export back until the end, so that a stopped one leaves no file."""
        self._destination.stage_all()
        return self

    def __enter__(self) -> Self:
        self._context = self._writing()
        self._context.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self._context.__exit__(*error)

    def add(self, data: FrameData) -> None:
        """Write the next frame."""
        if data.number != self._job.video.first + self._added:
            raise InputError("frames were already taken from this stream; save it before iterating over it")
        self._added += 1
        self._checksum = zlib.crc32(np.ascontiguousarray(data.ids).data, self._checksum)
        frame = Frame(self._job, self._of_chosen_objects(data))
        self._write(frame)
        if self._exposure:
            self._exposure.add(frame)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        destination = self._destination
        with sole_writer(destination.folder) as messages, destination.writing():
            with writing_in_passes(self._parts, self._job, destination) as self._write:
                yield
                if self._added != len(self._job.video):
                    raise InputError("this stream is used up; start a new one to save it")
            if self._job.labels:
                destination.write(_NAMES, json.dumps(self._names(), indent=1).encode())
            earlier = read_history(destination.folder)
            history = {name: earlier[name] for name in earlier if name not in self.files} | self._entries()
            destination.commit({HISTORY_FILE: encode_history(history)})
            self._leave_warnings(messages, history)

    def _names(self) -> dict[int, str]:
        return {key: self._job.name_of(key) for key in self._all_ids}

    def _of_chosen_objects(self, data: FrameData) -> FrameData:
        if not self._has_choice:
            return data
        rows = [self._all_ids.index(key) for key in self._job.ids]
        ids = data.ids * np.isin(data.ids, self._job.ids)
        return FrameData(
            data.number, ids, [data.confidence[row] for row in rows], lambda: data.alphas()[rows]
        )

    def _entries(self) -> dict[str, Entry]:
        """Return the history of this export's formats, each with the options that affect it."""
        job = self._job
        entries = {}
        for name, files in self.files.items():
            options = {
                "grow": job.grow if name in SHAPED_BY_EDGE else 0.0,
                "feather": job.feather if name in SHAPED_BY_EDGE else 0.0,
                "objects": job.ids if self._has_choice else None,
                "invert": job.invert and name in _HIDING,
            }
            if files:
                entries[name] = Entry(files[0], f"{self._checksum:08x}", options)
        return entries

    def _leave_warnings(self, messages: dict[str, str], history: Mapping[str, Entry]) -> None:
        """Say which other formats no longer fit the masks, and where a hidden object may show."""
        folder = self._destination.folder
        outdated = [name for name, entry in history.items() if entry.checksum != f"{self._checksum:08x}"]
        sample = self._job._replace(ids=self._all_ids[:1])
        unrecorded = [  # Earlier releases kept no history.
            name
            for name in FORMATS
            if name not in history and any(map(self._destination.is_earlier_output, _files(name, sample)[:1]))
        ]
        groups = {"are now out of date": outdated, "may be out of date": unrecorded}
        findings = [f"{verdict}: {', '.join(names)}" for verdict, names in groups.items() if names]
        messages.pop("outdated", None)
        if findings:
            listed = "; these ".join(findings)
            messages["outdated"] = f"{folder}: these earlier exports {listed}; export them again"
        if self._exposure and (phrases := self._exposure.findings()):
            videos = ", ".join(self.files[name][0] for name in _HIDING if name in self.files)
            messages[videos] = f"{folder}: check {videos} before you share: {'; '.join(phrases)}"


def _files(name: str, job: Job) -> list[str]:
    return [file for part in _PARTS[name] for file in part.files(job)]


def _chosen_ids(objects: Collection[int], ids: Sequence[int]) -> list[int]:
    """Check the caller's choice of objects, and return it in the order of `ids`."""
    try:
        wanted = set(map(operator.index, objects))
    except TypeError:
        raise InputError(f"objects must be a list of ids, such as [1, 3], got {objects!r}") from None
    if not wanted or not wanted <= set(ids):
        unknown = ", ".join(map(str, sorted(wanted - set(ids))))
        cause = f"there is no object {unknown}" if unknown else "no object was chosen"
        raise InputError(f"{cause}; choose among {', '.join(map(str, ids))}")
    return [key for key in ids if key in wanted]


def _check_formats(formats: Sequence[str], ids: Sequence[int]) -> None:
    if not formats or not set(formats) <= set(FORMATS):
        raise InputError(
            f"export formats {list(formats)} are not all known; choose among {', '.join(FORMATS)}"
        )
    if "indexed" in formats and max(ids, default=0) > 255:
        raise InputError(
            f"object id {max(ids)} is above 255, the limit of an indexed PNG; export binary or coco"
        )
    if "coco" in formats:
        try:
            import pycocotools.mask  # noqa: F401
        except ImportError:
            raise InputError("the coco export needs pycocotools; run pip install pycocotools") from None


def _check_options(formats: Sequence[str], grow: float, feather: float, invert: bool) -> None:
    check_edge(grow, feather)
    if invert and not set(formats) & set(_HIDING):
        raise InputError(f"invert applies only to the exports {', '.join(_HIDING)}; export one of those")
    if (grow or feather) and not set(formats) & set(SHAPED_BY_EDGE):
        message = f"grow and feather only shape the exports {', '.join(SHAPED_BY_EDGE)}; export one of those"
        warnings.warn(message, InputWarning, stacklevel=3)
