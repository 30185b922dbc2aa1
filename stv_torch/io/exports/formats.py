"""The formats in which results are written."""

import contextlib
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from typing_extensions import Self

from stv_torch.errors import InputError
from stv_torch.io.atomic import write_text
from stv_torch.io.exports.destination import Destination
from stv_torch.io.palette import tinted
from stv_torch.io.video.frames import Video

FORMATS = ("indexed", "binary", "alpha", "cutout", "coco", "overlay")
_PER_OBJECT = ("binary", "alpha", "cutout")
_SINGLE_FILES = {"coco": "masks.json", "overlay": "overlay.mp4"}


class FrameData(NamedTuple):
    """One frame's result, on the host."""

    number: int
    ids: np.ndarray  # (H, W)
    confidence: list[float]  # for each object
    alphas: Callable[[], np.ndarray]  # makes (N, H, W) uint8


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
    ) -> None:
        _check(formats, ids)
        self._formats, self._video, self._ids, self._palette = set(formats), video, ids, palette
        kinds = [kind for kind in _PER_OBJECT if kind in formats]
        folders, patterns = (
            [f"{kind}/{name}/" for kind in kinds for name in ids],
            [f"{kind}/*/*.png" for kind in kinds],
        )
        if "indexed" in formats:
            folders, patterns = [*folders, ""], [*patterns, "*.png"]
        names = [f"{prefix}{stem}.png" for prefix in folders for stem in video.names]
        names += [name for kind, name in _SINGLE_FILES.items() if kind in formats]
        self._destination = Destination(folder, names, patterns, [*inputs, *video.files], video.path)
        self._annotations: list[dict[str, Any]] = []
        self._added, self._stack = 0, contextlib.ExitStack()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._replacing())
            if "overlay" in self._formats:
                from stv_torch.io.exports.video_writer import video_writer

                path = self._destination.path(_SINGLE_FILES["overlay"])
                self._write_overlay = stack.enter_context(
                    video_writer(path, self._video.size, self._video.times)
                )
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def add(self, frame: FrameData) -> None:
        """Write the next frame."""
        if frame.number != self._added:
            raise InputError("frames were already taken from this stream; save it before iterating over it")
        self._added += 1
        for prefix, image in self._images(frame):
            self._destination.write_png(f"{prefix}{self._video.names[frame.number]}.png", image)
        if "overlay" in self._formats:
            self._write_overlay(
                frame.number, tinted(self._video.read(frame.number), frame.ids, self._palette)
            )
        if "coco" in self._formats:
            self._annotate(frame)

    @contextlib.contextmanager
    def _replacing(self) -> Iterator[None]:
        try:
            yield
            if self._added != len(self._video):
                raise InputError("this stream is used up; start a new one to save it")
            if "coco" in self._formats:
                write_text(self._destination.path(_SINGLE_FILES["coco"]), json.dumps(self._coco()))
            self._destination.commit()
        finally:
            self._destination.discard()

    def _images(self, frame: FrameData) -> Iterator[tuple[str, Image.Image]]:
        if "indexed" in self._formats:
            image = Image.fromarray(frame.ids.astype(np.uint8))
            image.putpalette(self._palette.tobytes())
            yield "", image
        if "binary" in self._formats:
            for name in self._ids:
                yield f"binary/{name}/", Image.fromarray((frame.ids == name) * np.uint8(255))
        if self._formats & {"alpha", "cutout"}:
            for name, alpha in zip(self._ids, frame.alphas(), strict=True):
                if "alpha" in self._formats:
                    yield f"alpha/{name}/", Image.fromarray(alpha)
                if "cutout" in self._formats:
                    visible = self._video.read(frame.number) * (alpha[..., None] > 0)
                    yield f"cutout/{name}/", Image.fromarray(np.dstack([visible, alpha]))

    def _annotate(self, frame: FrameData) -> None:
        from pycocotools import mask as coco

        for name, score in zip(self._ids, frame.confidence, strict=True):
            runs = coco.encode(np.asfortranarray(frame.ids == name, np.uint8))
            if area := int(coco.area(runs)):
                self._annotations.append(
                    {
                        "id": len(self._annotations) + 1,
                        "image_id": frame.number + 1,
                        "category_id": name,
                        "track_id": name,
                        "segmentation": {"size": runs["size"], "counts": runs["counts"].decode()},
                        "area": area,
                        "bbox": coco.toBbox(runs).tolist(),
                        "iscrowd": 0,
                        "score": round(score, 4),
                    }
                )

    def _coco(self) -> dict[str, Any]:
        video, (height, width) = self._video, self._video.size
        is_folder = [path.stem for path in video.files] == video.names
        files = [path.name for path in video.files] if is_folder else [f"{stem}.png" for stem in video.names]
        return {
            "info": {"description": "Masks propagated by stv_torch"},
            "licenses": [],
            "images": [
                {"id": index + 1, "file_name": name, "height": height, "width": width, "frame_id": index}
                for index, name in enumerate(files)
            ],
            "categories": [{"id": name, "name": f"object {name}"} for name in self._ids],
            "annotations": self._annotations,
        }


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
