"""The prompted frames on disk: a LabelMe file for each, in a folder that `stv segment` takes as its MASK."""

import base64
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from filelock import FileLock, Timeout
from PIL import Image

from stv_torch.annotate import runs
from stv_torch.core.opencv import cv2
from stv_torch.errors import InputError
from stv_torch.io.atomic import write_text
from stv_torch.io.images import list_files
from stv_torch.io.masks.annotations import draw_sheet
from stv_torch.io.masks.labelme import read_labelme
from stv_torch.io.masks.legend import Legend
from stv_torch.io.masks.sheets import parsing
from stv_torch.io.text import read_json
from stv_torch.io.video.frames import Video

MOST_ID = 255


class Marked(NamedTuple):
    """What the user has said of one frame."""

    speaks_of: frozenset[int]  # An object of these that has no pixel is absent.
    ids: bytes  # by `runs.pack`


class Store:
    """The folder `prompts` of an output folder. One process at a time has it."""

    def __init__(self, output: Path, video: Video) -> None:
        self.folder, self._video = output / "prompts", video
        if output.exists() and not output.is_dir():
            raise InputError(f"{output}: is a file; give a folder for the output")
        if video.path is not None and output.exists() and output.samefile(video.path):
            raise InputError(f"{output}: masks would mix with the frames there; give another output folder")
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

    def read(self) -> tuple[dict[int, Marked], dict[int, str]]:
        """The saved frames, and the name of each object."""
        frames = {name: frame for frame, name in enumerate(self._video.names)}
        marked, legend = dict[int, Marked](), Legend()
        for path in list_files(self.folder, {".json"}):
            document = read_json(path)
            with parsing(path):
                sheet = read_labelme(document, path)
            if document.get("video_fingerprint") != self._video.fingerprint:
                raise InputError(f"{path}: was not made on this video; give another output folder")
            ids = draw_sheet(sheet, self._video.size, legend).clip(0)
            spoken = frozenset({*(sheet.speaks_of or ()), *np.unique(ids).tolist()} - {0})
            if path.stem not in frames or ids.shape != self._video.size or max(spoken, default=0) > MOST_ID:
                raise InputError(
                    f"{path}: must have a frame's name and size, and ids up to {MOST_ID}; move it elsewhere"
                )
            if spoken:
                marked[frames[path.stem]] = Marked(spoken, runs.pack(ids))
        keys = sorted({key for frame in marked.values() for key in frame.speaks_of})
        return marked, {key: legend.names.get(key, f"object {key}") for key in keys}

    def write(self, frame: int, marked: Marked | None, names: Mapping[int, str]) -> None:
        """Replace or remove one frame's file. A failure leaves the earlier one."""
        stem, (height, width) = self._video.names[frame], self._video.size
        if marked is None:
            (self.folder / f"{stem}.json").unlink(missing_ok=True)
            return
        ids, keys = runs.unpack(marked.ids, (height, width)), sorted(marked.speaks_of)
        document: dict[str, object] = {
            "version": "5.4.0",  # LabelMe's first with masks
            "flags": {},
            "imagePath": f"{stem}.png",
            "imageData": None,
            "imageHeight": height,
            "imageWidth": width,
            "video_fingerprint": self._video.fingerprint,
            "speaks_of": keys,
            "shapes": [_shape(ids == key, key, names[key]) for key in keys if (ids == key).any()],
        }
        write_text(self.folder / f"{stem}.json", json.dumps(document))


def _shape(inside: np.ndarray, key: int, name: str) -> dict[str, object]:
    left, top, width, height = cv2.boundingRect(inside.view(np.uint8))
    Image.fromarray(inside[top : top + height, left : left + width]).save(file := io.BytesIO(), "PNG")
    return {
        "label": name,
        "group_id": key,
        "shape_type": "mask",
        "points": [[left, top], [left + width - 1, top + height - 1]],
        "flags": {},
        "mask": base64.b64encode(file.getvalue()).decode(),
    }
