"""Exports for labelling tools, trainers and trackers: COCO, LabelMe, YOLO and MOT."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from stv_torch.core.opencv import cv2
from stv_torch.io.atomic import atomic_file
from stv_torch.io.exports.destination import Destination
from stv_torch.io.exports.job import Format, FrameData, Job, Write
from stv_torch.io.exports.outlines import outlines, single_outline
from stv_torch.io.video.frames import Video

# Readers of YOLO either round or truncate. From here, both come to the same pixel.
_WITHIN_PIXEL = 0.25


def _frame_files(video: Video) -> list[Path]:
    """The file of each frame, if each has one."""
    return list(video.files) if [path.stem for path in video.files] == video.names else []


def _plain_files(video: Video) -> list[Path]:
    """The frames' files, if any tool shows them as we read them."""
    files = _frame_files(video)
    is_plain = video.levels is None and all(
        path.suffix.lower() in (".jpg", ".jpeg", ".png") for path in files
    )
    return files if is_plain else []


def _jpeg(video: Video, index: int) -> bytes:
    pixels = cv2.cvtColor(video.read(index), cv2.COLOR_RGB2BGR)
    return cv2.imencode(".jpg", pixels, [cv2.IMWRITE_JPEG_QUALITY, 95])[1].tobytes()


@contextlib.contextmanager
def _coco(job: Job, destination: Destination) -> Iterator[Write]:
    from pycocotools import mask as coco

    (height, width), count = job.video.size, 0
    files = [path.name for path in _frame_files(job.video)] or [f"{stem}.png" for stem in job.video.names]
    shared = {"height": height, "width": width, "speaks_of": list(job.ids)}
    head = {
        "info": {"description": "Masks propagated by stv_torch"},
        "licenses": [],
        "images": [{"id": t + 1, "file_name": name, "frame_id": t, **shared} for t, name in enumerate(files)],
        "categories": [{"id": key, "name": job.name_of(key)} for key in job.ids],
        "annotations": [],
    }

    def write(frame: FrameData) -> None:
        nonlocal count
        for key, score in zip(job.ids, frame.confidence, strict=True):
            runs = coco.encode(np.asfortranarray(frame.ids == key, np.uint8))
            if area := int(coco.area(runs)):
                count += 1
                entry = {
                    "id": count,
                    "image_id": frame.number + 1,
                    "category_id": key,
                    "track_id": key,
                    "segmentation": {"size": runs["size"], "counts": runs["counts"].decode()},
                    "area": area,
                    "bbox": coco.toBbox(runs).tolist(),
                    "iscrowd": 0,
                    "score": round(score, 4),
                }
                file.write(b", " * (count > 1) + json.dumps(entry).encode())

    with atomic_file(destination.path("masks.json")) as file:
        file.write(json.dumps(head).removesuffix("]}").encode())
        yield write
        file.write(b"]}")


@contextlib.contextmanager
def _labelme(job: Job, destination: Destination) -> Iterator[Write]:
    video, files = job.video, _plain_files(job.video)
    home = (destination.folder / "labelme").resolve()

    def write(frame: FrameData) -> None:
        stem = video.names[frame.number]
        if files:
            path = files[frame.number].parent.resolve() / files[frame.number].name
            image = Path(os.path.relpath(path, home) if path.drive == home.drive else path).as_posix()
        else:
            destination.write(f"labelme/{(image := f'{stem}.jpg')}", _jpeg(video, frame.number))
        shapes = [
            {
                "label": job.name_of(key),
                "points": part.astype(float).tolist(),
                "group_id": key,
                "description": "",
                "shape_type": "polygon",
                "flags": {},
            }
            for key in job.ids
            for part in outlines(frame.ids == key)
        ]
        document: dict[str, object] = {
            "version": "5.0.1",
            "flags": {},
            "shapes": shapes,
            "imagePath": image,
            "imageData": None,
            "imageHeight": video.size[0],
            "imageWidth": video.size[1],
            "speaks_of": list(job.ids),
        }
        destination.write(f"labelme/{stem}.json", json.dumps(document).encode())

    yield write


def _labelme_files(job: Job) -> list[str]:
    suffixes = ["json"] if _plain_files(job.video) else ["json", "jpg"]
    return [f"labelme/{stem}.{suffix}" for stem in job.video.names for suffix in suffixes]


@contextlib.contextmanager
def _yolo(job: Job, destination: Destination) -> Iterator[Write]:
    import yaml

    video, files, images = job.video, _plain_files(job.video), _yolo_images(job)

    def write(frame: FrameData) -> None:
        rows, index = [], frame.number
        for kind, key in enumerate(job.ids):
            if parts := outlines(frame.ids == key):
                points = (single_outline(parts) + _WITHIN_PIXEL) / video.size[::-1]
                rows.append(f"{kind} {' '.join(map('{:.6f}'.format, points.ravel().tolist()))}\n")
        destination.write(f"yolo/labels/{video.names[index]}.txt", "".join(rows).encode())
        destination.write(images[index], files[index].read_bytes() if files else _jpeg(video, index))

    yield write
    names = dict(enumerate(map(job.name_of, job.ids)))
    settings = {"train": "images", "val": "images", "names": names, "object_ids": list(job.ids)}
    destination.write("yolo/data.yaml", yaml.safe_dump(settings, sort_keys=False).encode())


def _yolo_images(job: Job) -> list[str]:
    names = [path.name for path in _plain_files(job.video)] or [f"{stem}.jpg" for stem in job.video.names]
    return [f"yolo/images/{name}" for name in names]


def _yolo_files(job: Job) -> list[str]:
    return ["yolo/data.yaml", *_yolo_images(job), *(f"yolo/labels/{stem}.txt" for stem in job.video.names)]


@contextlib.contextmanager
def _boxes(job: Job, destination: Destination) -> Iterator[Write]:
    """MOTChallenge counts frames and pixels from 1."""

    def write(frame: FrameData) -> None:
        for key, score in zip(job.ids, frame.confidence, strict=True):
            left, top, width, height = cv2.boundingRect((frame.ids == key).view(np.uint8))
            if width:
                box = f"{left + 1},{top + 1},{width},{height}"
                file.write(f"{frame.number + 1},{key},{box},{score:.4f},-1,-1,-1\n".encode())

    with atomic_file(destination.path("boxes.txt")) as file:
        yield write


COCO = Format(lambda _: ["masks.json"], (), _coco)
LABELME = Format(_labelme_files, ("labelme/*",), _labelme)
YOLO = Format(_yolo_files, ("yolo/data.yaml", "yolo/images/*", "yolo/labels/*"), _yolo)
BOXES = Format(lambda _: ["boxes.txt"], ("boxes.txt",), _boxes)
