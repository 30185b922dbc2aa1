"""The marked frames on disk: a LabelMe file for each, in a folder that `stv segment` takes as its MASK.

docs/annotate.md describes the files. Every later release must open every version.
"""

import base64
import contextlib
import hashlib
import io
import json
import operator
import zlib
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from filelock import BaseFileLock, FileLock, Timeout
from PIL import Image

from stv_torch.errors import InputError
from stv_torch.io.atomic import atomic_file, write_text
from stv_torch.io.images import list_files
from stv_torch.io.masks.annotations import draw_sheet
from stv_torch.io.masks.labelme import read_labelme
from stv_torch.io.masks.legend import Identity, Legend
from stv_torch.io.masks.sheets import parsing
from stv_torch.io.text import read_json
from stv_torch.io.video.frames import Video
from stv_torch.objects.bitmaps import Bitmap
from stv_torch.objects.edits import Edit
from stv_torch.objects.marks import Mark, Marks, Painter
from stv_torch.objects.prompt import Prompt
from stv_torch.objects.table import ObjectTable

PAGE_FOLDER = "prompts"
PAGE_LOCK = ".lock"
MOST_ID = 255  # The page paints ids in 8 bits.
OWN_IDS: dict[Hashable, int] = {key: key for key in range(MOST_ID + 1)}  # To paint each object as its id.

VERSION = 3  # Of the whole saved form: the prompts, the tracked frames and the record.
_BITMAPS = ("mask", "start", "boxed", "unlabelled")
_QUALITY = 92  # Of the picture beside each file, without which LabelMe does not open that.
# Decoding a long range of frames without any object would take minutes, so they share one black picture.
_MOST_PICTURES = 10
_BLANK = "not-visible.png"


class PromptFiles:
    """A folder with one file for each marked frame."""

    def __init__(self, folder: Path, video: Video, fingerprint: str, *, has_pictures: bool = True) -> None:
        """Without `has_pictures`, no frame is decoded or copied, and LabelMe cannot open the files yet."""
        self.folder = folder
        self._video = video
        self._fingerprint = fingerprint
        self._has_pictures = has_pictures
        self._painter = Painter(video.size)

    def read(self) -> list[Edit]:
        """Return the saved names and marks, as edits of an empty table."""
        frames = {name: frame for frame, name in enumerate(self._video.names)}
        legend = Legend()
        names: dict[int, str] = {}
        edits = []
        for path in list_files(self.folder, {".json"}):
            if path.stem not in frames:
                raise InputError(f"{path}: must have a frame's name; move it elsewhere")
            marks = self._read_frame(path, legend, names)
            edits += [Edit(object_id, mark, frames[path.stem]) for object_id, mark in marks.items()]
        ids = sorted({_number(edit.object_id) for edit in edits})
        return [Edit(key, (names | legend.names).get(key, "")) for key in ids] + edits

    def write(self, old: ObjectTable, new: ObjectTable) -> None:
        """Bring the files from one table to another. A failure leaves those of the old one."""
        renamed = {key for key in old.names.keys() & new.names.keys() if old.name_of(key) != new.name_of(key)}
        frames = [
            frame
            for frame in sorted(old.marks.keys() | new.marks.keys())
            if old.marks.get(frame) is not new.marks.get(frame) or renamed & new.marks[frame].keys()
        ]
        is_long = len(frames) > _MOST_PICTURES
        for done, frame in enumerate(frames):
            try:
                self._write_frame(new, frame, is_long)
            except (InputError, OSError):
                for written in frames[:done]:
                    self._write_frame(old, written, is_long)
                raise

    def add_pictures(self, table: ObjectTable) -> None:
        """Write the picture of each marked frame that lacks it."""
        for frame in table.marks:
            self._picture(frame, is_blank=False)

    def _read_frame(self, path: Path, legend: Legend, names: dict[int, str]) -> Marks:
        """Read a frame's `marks`. If its shapes have been edited since, or it has no marks, those count."""
        document = read_json(path)
        with parsing(path):
            if document.get("prompts_version", 1) > VERSION:
                raise InputError("was written by a newer release; upgrade stv_torch")
            is_unedited = document.get("shapes_digest") == _shapes_digest(document)
            sheet = None if is_unedited else read_labelme(document, path)
        if document.get("video_fingerprint") != self._fingerprint:
            raise InputError(f"{path}: was not made on this video; give another output folder")
        with parsing(path):
            entries = document.get("marks", [])
            marks: Marks = {int(entry["id"]): _decoded_mark(entry, self._video) for entry in entries}
            names |= {int(entry["id"]): str(entry["name"]) for entry in entries}
        if sheet is None:
            legend.reserve(Identity(key) for key in marks)
            return marks
        ids = draw_sheet(sheet, self._video.size, legend).clip(0) if sheet.shapes else None
        if ids is not None and ids.shape != self._video.size:
            raise InputError(f"{path}: must have the frame's size; move it elsewhere")
        shown = set() if ids is None else set(np.unique(ids[ids > 0]).tolist())
        given = sorted({*(sheet.listed_ids or ()), *shown} - {0})
        if marks.keys() == set(given):
            is_empty = not any(mark.mask for mark in marks.values())
            if is_empty if ids is None else np.array_equal(self._painted(marks), ids):
                return marks
        return {key: Mark(Bitmap.of(ids == key)) if key in shown else Mark() for key in given}

    def _painted(self, marks: Marks) -> np.ndarray:
        """Return the (H, W) ids that a frame's marks show. They may be above 255."""
        labels = self._painter.paint(marks, {key: number for number, key in enumerate(marks, 1)})
        return np.array([0, *map(_number, marks)], np.int32)[labels]

    def _write_frame(self, table: ObjectTable, frame: int, may_be_blank: bool) -> None:
        stem = self._video.names[frame]
        if frame not in table.marks:
            (self.folder / f"{stem}.json").unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                (self.folder / f"{stem}.jpg").unlink()
            return
        marks = table.marks[frame]
        keys = sorted(map(_number, marks))
        ids = self._painted(marks) if any(mark.mask for mark in marks.values()) else None
        masks = {} if ids is None else {key: Bitmap.of(ids == key) for key in keys}
        document: dict[str, object] = {
            "version": "5.4.0",  # LabelMe's first with masks
            "flags": {},
            "imagePath": self._picture(frame, is_blank=may_be_blank and ids is None),
            "imageData": None,
            "imageHeight": self._video.size[0],
            "imageWidth": self._video.size[1],
            "video_fingerprint": self._fingerprint,
            "speaks_of": keys,
            "shapes": [_shape(mask, key, table.name_of(key)) for key, mask in masks.items() if mask],
            "prompts_version": VERSION,
            "marks": [
                {"id": _number(key), "name": table.name_of(key), **_encoded(own)}
                for key, own in marks.items()
            ],
        }
        document["shapes_digest"] = _shapes_digest(document)
        write_text(self.folder / f"{stem}.json", json.dumps(document))

    def _picture(self, frame: int, is_blank: bool) -> str:
        """The name of a frame's picture, which is written if it is missing."""
        path = self.folder / (_BLANK if is_blank else f"{self._video.names[frame]}.jpg")
        if self._has_pictures and not path.exists():
            pixels = np.zeros(self._video.size, np.uint8) if is_blank else self._video.read(frame)
            with atomic_file(path, durable=False) as file:
                Image.fromarray(pixels).save(file, "PNG" if is_blank else "JPEG", quality=_QUALITY)
        return path.name


class PromptStore(PromptFiles):
    """The folder `prompts` of an output folder, in which the page works. One process at a time has it."""

    def __init__(self, output: Path, video: Video) -> None:
        folder = output / PAGE_FOLDER
        if output.exists() and not output.is_dir():
            raise InputError(f"{output}: is a file; give a folder for the output")
        if video.path is not None and output.exists() and output.samefile(video.path):
            raise InputError(f"{output}: masks would mix with the frames there; give another output folder")
        if video.path is not None and folder.exists() and folder.samefile(video.path):
            raise InputError(f"{folder}: holds the frames, so no prompts; give another output folder")
        super().__init__(folder, video, video.fingerprint)
        folder.mkdir(parents=True, exist_ok=True)
        self._lock = lock_page_folder(output)

    def close(self) -> None:
        """Let another process have the folder."""
        self._lock.release()

    def read(self) -> list[Edit]:
        edits = super().read()
        check_ids_for_page([edit.object_id for edit in edits], self.folder)
        return edits


def lock_page_folder(output: Path) -> BaseFileLock:
    """Take the lock that the page holds while it is open, or raise InputError if another process has it."""
    lock = FileLock(output / PAGE_FOLDER / PAGE_LOCK, timeout=0, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{output}: is in use by another stv annotate; end that one, or give another folder"
        ) from None
    return lock


def check_ids_for_page(ids: Iterable[Hashable], name: object) -> None:
    """Raise InputError if an id is too large for the page."""
    if (largest := max(map(_number, ids), default=0)) > MOST_ID:
        raise InputError(
            f"{name}: has the id {largest}, but the page takes ids up to {MOST_ID}; correct it with stv fix"
        )


def _number(object_id: Any) -> int:
    """Return an id as a plain int. The predictor's may be NumPy's."""
    return operator.index(object_id)


def _shapes_digest(document: dict[str, Any]) -> str:
    """Return a digest of all that a user can change in LabelMe."""
    shapes = json.dumps([document.get("shapes"), document.get("speaks_of")])
    return hashlib.sha256(shapes.encode()).hexdigest()[:16]


def _shape(mask: Bitmap, object_id: int, name: str) -> dict[str, object]:
    inside = mask.array((mask.bottom, mask.right))[mask.top :, mask.left :]
    Image.fromarray(inside).save(file := io.BytesIO(), "PNG")
    return {
        "label": name,
        "group_id": object_id,
        "shape_type": "mask",
        "points": [[mask.left, mask.top], [mask.right - 1, mask.bottom - 1]],
        "flags": {},
        "mask": base64.b64encode(file.getvalue()).decode(),
    }


def _encoded(mark: Mark) -> dict[str, object]:
    entry: dict[str, object] = {"mended": mark.is_mended, "confidence": float(mark.confidence)}
    if mark.prompt is not None:
        entry |= {"box": mark.prompt.box, "points": mark.prompt.points, "labels": mark.prompt.labels}
    for field in _BITMAPS:
        if bitmap := getattr(mark, field):
            entry[field] = [*bitmap[:4], base64.b64encode(zlib.compress(bitmap.bits)).decode()]
    return entry


def _decoded_mark(entry: dict[str, Any], video: Video) -> Mark:
    bitmaps = {}
    for field in entry.keys() & _BITMAPS:
        top, left, bottom, right = map(int, entry[field][:4])
        if not (0 <= top < bottom <= video.size[0] and 0 <= left < right <= video.size[1]):
            raise ValueError(f"a {field} lies outside the frame")
        length = -(-(bottom - top) * (right - left) // 8)
        try:
            bits = zlib.decompressobj().decompress(base64.b64decode(entry[field][4]), length)
        except zlib.error:
            bits = b""
        if len(bits) != length:
            raise ValueError(f"a {field} is damaged")
        bitmaps[field] = Bitmap(top, left, bottom, right, bits)
    prompt = None
    if "points" in entry:
        prompt = Prompt(box=entry["box"], points=entry["points"], labels=entry["labels"])
    confidence = float(entry.get("confidence", 1))
    return Mark(prompt=prompt, is_mended=bool(entry["mended"]), confidence=confidence, **bitmaps)
