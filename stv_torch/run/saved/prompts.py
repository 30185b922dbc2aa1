"""The marked frames on disk: a LabelMe file for each, in a folder that `stv segment` takes as its MASK.

docs/annotate.md describes the files. Every later release must open every version.
"""

import base64
import contextlib
import io
import json
import zlib
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from PIL import Image

from stv_torch.errors import InputError
from stv_torch.io.atomic import atomic_file, write_text
from stv_torch.io.images import list_files
from stv_torch.io.masks.annotations import draw_sheet
from stv_torch.io.masks.labelme import read_labelme
from stv_torch.io.masks.legend import Legend
from stv_torch.io.masks.sheets import parsing
from stv_torch.io.text import read_json
from stv_torch.io.video.frames import Video
from stv_torch.objects.bitmaps import Bitmap
from stv_torch.objects.edits import Edit
from stv_torch.objects.marks import Mark, Marks, Painter
from stv_torch.objects.prompt import Prompt
from stv_torch.objects.table import ObjectTable

MOST_ID = 255
OWN_IDS: dict[Hashable, int] = {key: key for key in range(MOST_ID + 1)}  # To paint each object as its id.

_VERSION = 2
_BITMAPS = ("mask", "start", "boxed", "unlabelled")
_QUALITY = 92  # Of the picture beside each file, without which LabelMe does not open that.
# Decoding a long range of frames without any object would take minutes, so they share one black picture.
_MOST_PICTURES = 10
_BLANK = "not-visible.png"


class PromptStore:
    """The folder `prompts` of an output folder. One process at a time has it."""

    def __init__(self, output: Path, video: Video) -> None:
        self.folder = output / "prompts"
        self._video = video
        self._painter = Painter(video.size)
        if output.exists() and not output.is_dir():
            raise InputError(f"{output}: is a file; give a folder for the output")
        if video.path is not None and output.exists() and output.samefile(video.path):
            raise InputError(f"{output}: masks would mix with the frames there; give another output folder")
        if video.path is not None and self.folder.exists() and self.folder.samefile(video.path):
            raise InputError(f"{self.folder}: holds the frames, so no prompts; give another output folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        self._lock = FileLock(self.folder / ".lock", timeout=0, thread_local=False)
        try:
            self._lock.acquire()
        except Timeout:
            raise InputError(
                f"{output}: is in use by another stv annotate; end that one, or give another folder"
            ) from None

    def close(self) -> None:
        """Let another process have the folder."""
        self._lock.release()

    def read(self) -> list[Edit]:
        """The saved marks and names."""
        frames = {name: frame for frame, name in enumerate(self._video.names)}
        legend = Legend()
        names: dict[int, str] = {}
        edits = []
        for path in list_files(self.folder, {".json"}):
            if path.stem not in frames:
                raise InputError(f"{path}: must have a frame's name; move it elsewhere")
            marks = self._read_frame(path, legend, names)
            edits += [Edit(object_id, mark, frames[path.stem]) for object_id, mark in marks.items()]
        ids = sorted({edit.object_id for edit in edits}, key=OWN_IDS.__getitem__)
        return [Edit(key, (names | legend.names).get(OWN_IDS[key], "")) for key in ids] + edits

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

    def _read_frame(self, path: Path, legend: Legend, names: dict[int, str]) -> Marks:
        """The shapes say what shows. The `marks` of version 2 say how, unless the shapes were edited."""
        document = read_json(path)
        with parsing(path):
            sheet = read_labelme(document, path)
            if document.get("prompts_version", 1) > _VERSION:
                raise InputError("was written by a newer release; upgrade stv_torch")
        if document.get("video_fingerprint") != self._video.fingerprint:
            raise InputError(f"{path}: was not made on this video; give another output folder")
        ids = draw_sheet(sheet, self._video.size, legend).clip(0) if sheet.shapes else None
        shown = set() if ids is None else set(np.unique(ids[ids > 0]).tolist())
        spoken = sorted({*(sheet.speaks_of or ()), *shown} - {0})
        if (ids is not None and ids.shape != self._video.size) or max(spoken, default=0) > MOST_ID:
            raise InputError(
                f"{path}: must have the frame's size, and ids up to {MOST_ID}; move it elsewhere"
            )
        with parsing(path):
            entries = document.get("marks", [])
            marks: Marks = {int(entry["id"]): _decoded_mark(entry, self._video) for entry in entries}
            names |= {int(entry["id"]): str(entry["name"]) for entry in entries}
        if ids is None:
            is_unchanged = not any(mark.mask for mark in marks.values())
        else:
            is_unchanged = marks.keys() <= set(spoken) and np.array_equal(
                self._painter.paint(marks, OWN_IDS), ids
            )
        if is_unchanged and marks.keys() == set(spoken):
            return marks
        return {key: Mark(Bitmap.of(ids == key)) if key in shown else Mark() for key in spoken}

    def _write_frame(self, table: ObjectTable, frame: int, may_be_blank: bool) -> None:
        stem = self._video.names[frame]
        if frame not in table.marks:
            (self.folder / f"{stem}.json").unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                (self.folder / f"{stem}.jpg").unlink()
            return
        marks = table.marks[frame]
        keys = sorted(OWN_IDS[key] for key in marks)
        ids = self._painter.paint(marks, OWN_IDS) if any(mark.mask for mark in marks.values()) else None
        masks = {} if ids is None else {key: Bitmap.of(ids == key) for key in keys}
        document: dict[str, object] = {
            "version": "5.4.0",  # LabelMe's first with masks
            "flags": {},
            "imagePath": self._picture(frame, is_blank=may_be_blank and ids is None),
            "imageData": None,
            "imageHeight": self._video.size[0],
            "imageWidth": self._video.size[1],
            "video_fingerprint": self._video.fingerprint,
            "speaks_of": keys,
            "shapes": [_shape(mask, key, table.name_of(key)) for key, mask in masks.items() if mask],
            "prompts_version": _VERSION,
            "marks": [{"id": key, "name": table.name_of(key), **_encoded(own)} for key, own in marks.items()],
        }
        write_text(self.folder / f"{stem}.json", json.dumps(document))

    def _picture(self, frame: int, is_blank: bool) -> str:
        """The name of a frame's picture, which is written if it is missing."""
        path = self.folder / (_BLANK if is_blank else f"{self._video.names[frame]}.jpg")
        if not path.exists():
            pixels = np.zeros(self._video.size, np.uint8) if is_blank else self._video.read(frame)
            with atomic_file(path, durable=False) as file:
                Image.fromarray(pixels).save(file, "PNG" if is_blank else "JPEG", quality=_QUALITY)
        return path.name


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
    entry: dict[str, object] = {"mended": mark.is_mended}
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
    return Mark(prompt=prompt, is_mended=bool(entry["mended"]), **bitmaps)
