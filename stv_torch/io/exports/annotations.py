"""Exports for labelling tools, trainers and trackers: COCO, LabelMe, YOLO and MOT."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from stv_torch.core.opencv import cv2
from stv_torch.io.atomic import atomic_file
from stv_torch.io.exports.destination import COCO_DESCRIPTION, Destination
from stv_torch.io.exports.job import Format, Frame, Job, Write
from stv_torch.io.exports.outlines import outlines, single_outline
from stv_torch.io.images import PLATE_SUFFIXES
from stv_torch.io.masks.yolo import TRACKS_FOLDER
from stv_torch.io.video.frames import Video

# Readers of YOLO either round or truncate. From here, both come to the same pixel.
_WITHIN_PIXEL = 0.25


def _frame_files(video: Video) -> list[Path]:
    """List the file of each frame, or nothing if the frames have no files that trainers can open."""
    is_usable = video.has_frame_files and video.files[0].suffix.lower() not in PLATE_SUFFIXES
    return list(video.files) if is_usable else []


def _seen_from(folder: Path, file: Path) -> str:
    """Return the path of `file` relative to `folder`, following links among the folders of both."""
    path = file.parent.resolve() / file.name
    home = folder.resolve()
    return Path(os.path.relpath(path, home) if path.drive == home.drive else path).as_posix()


def plain_files(video: Video) -> list[Path]:
    """Return the frames' files if any tool shows them as we read them, and else an empty list."""
    files = _frame_files(video)
    is_plain = video.levels is None and all(
        path.suffix.lower() in (".jpg", ".jpeg", ".png") for path in files
    )
    return files if is_plain else []


def frame_jpeg(video: Video, index: int) -> bytes:
    pixels = cv2.cvtColor(video.read(index), cv2.COLOR_RGB2BGR)
    return cv2.imencode(".jpg", pixels, [cv2.IMWRITE_JPEG_QUALITY, 95])[1].tobytes()


def _coco_pictures(job: Job) -> list[str]:
    """List the frames that are written beside masks.json, since they have no files of their own.

    The frames of a video get the names by which a CVAT task knows them.
    """
    video = job.video
    if _frame_files(video):
        return []
    stems = video.names if video.has_frame_files else [f"frame_{number:06d}" for number in video.numbers]
    return [f"images/{stem}.jpg" for stem in stems]


def _coco_file_names(job: Job, folder: Path) -> list[str]:
    """List the frames' names for COCO: bare, or as paths if a mask beside masks.json has the same name."""
    files = _frame_files(job.video)
    is_taken = "indexed" in job.formats and any(path.suffix.lower() == ".png" for path in files)
    if is_taken or any((folder / path.name).exists() for path in files):
        return [_seen_from(folder, path) for path in files]
    return [path.name for path in files] or _coco_pictures(job)


def coco_shape(mask: np.ndarray) -> dict[str, object] | None:
    """Return the fields of a COCO annotation that describe an (H, W) bool mask, or None if it is empty."""
    from pycocotools import mask as coco

    runs = coco.encode(np.asfortranarray(mask, np.uint8))
    if not (area := int(coco.area(runs))):
        return None
    segmentation = {"size": runs["size"], "counts": runs["counts"].decode()}
    return {"segmentation": segmentation, "area": area, "bbox": coco.toBbox(runs).tolist(), "iscrowd": 0}


def yolo_line(mask: np.ndarray, class_number: int) -> str:
    """Return the line of a YOLO label file for an (H, W) bool mask, or "" if it is empty."""
    if not (parts := outlines(mask)):
        return ""
    points = (single_outline(parts) + _WITHIN_PIXEL) / mask.shape[::-1]
    return f"{class_number} {' '.join(map('{:.6f}'.format, points.ravel().tolist()))}\n"


@contextlib.contextmanager
def _coco(job: Job, destination: Destination) -> Iterator[Write]:
    """Write masks.json. A category takes the id of its first object."""
    height, width = job.video.size
    pictures = _coco_pictures(job)
    categories = {name: keys[0] for name, keys in job.classes.items()}
    names = zip(job.video.numbers, _coco_file_names(job, destination.folder), strict=True)
    shared = {"height": height, "width": width, "speaks_of": list(job.ids)}
    head = {
        "info": {"description": COCO_DESCRIPTION},
        "licenses": [],
        "images": [
            {"id": number + 1, "file_name": name, "frame_id": number, **shared} for number, name in names
        ],
        "categories": [{"id": key, "name": name} for name, key in categories.items()],
        "annotations": [],
    }
    count = 0

    def write(frame: Frame) -> None:
        nonlocal count
        if pictures:
            destination.write(pictures[frame.index], frame_jpeg(job.video, frame.index))
        for key, score in zip(job.ids, frame.confidence, strict=True):
            if shape := coco_shape(frame.ids == key):
                count += 1
                entry = {
                    "id": count,
                    "image_id": frame.number + 1,
                    "category_id": categories[job.name_of(key)],
                    "track_id": key,
                    **shape,
                    "score": round(score, 4),
                }
                file.write(b", " * (count > 1) + json.dumps(entry).encode())

    with atomic_file(destination.path("masks.json")) as file:
        file.write(json.dumps(head).removesuffix("]}").encode())
        yield write
        file.write(b"]}")


@contextlib.contextmanager
def _labelme(job: Job, destination: Destination) -> Iterator[Write]:
    video = job.video
    files = plain_files(job.video)

    def write(frame: Frame) -> None:
        if files:
            image = _seen_from(destination.folder / "labelme", files[frame.index])
        else:
            image = f"{frame.stem}.jpg"
            destination.write(f"labelme/{image}", frame_jpeg(video, frame.index))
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
        destination.write(f"labelme/{frame.stem}.json", json.dumps(document).encode())

    yield write


def _labelme_files(job: Job) -> list[str]:
    suffixes = ["json"] if plain_files(job.video) else ["json", "jpg"]
    return [f"labelme/{stem}.{suffix}" for stem in job.video.names for suffix in suffixes]


@contextlib.contextmanager
def _yolo(job: Job, destination: Destination) -> Iterator[Write]:
    """Write a YOLO data set.

    Trainers accept no track id on a line, so if objects share a class, another file lists each line's id.
    """
    import yaml

    video = job.video
    files = plain_files(video)
    images = _yolo_images(job)
    tracks = _yolo_tracks(job)
    kinds = {key: kind for kind, keys in enumerate(job.classes.values()) for key in keys}

    def write(frame: Frame) -> None:
        lines = {}
        for key in job.ids:
            if line := yolo_line(frame.ids == key, kinds[key]):
                lines[key] = line
        destination.write(f"yolo/labels/{frame.stem}.txt", "".join(lines.values()).encode())
        if tracks:
            destination.write(tracks[frame.index], json.dumps(list(lines)).encode())
        picture = files[frame.index].read_bytes() if files else frame_jpeg(video, frame.index)
        destination.write(images[frame.index], picture)

    yield write
    objects = {"object_classes": kinds} if tracks else {"object_ids": list(job.ids)}
    settings = {"train": "images", "val": "images", "names": dict(enumerate(job.classes)), **objects}
    destination.write("yolo/data.yaml", yaml.safe_dump(settings, sort_keys=False).encode())


def _yolo_tracks(job: Job) -> list[str]:
    is_shared = len(job.classes) < len(job.ids)
    return [f"yolo/{TRACKS_FOLDER}/{stem}.json" for stem in job.video.names] if is_shared else []


def _yolo_images(job: Job) -> list[str]:
    names = [path.name for path in plain_files(job.video)] or [f"{stem}.jpg" for stem in job.video.names]
    return [f"yolo/images/{name}" for name in names]


def _yolo_files(job: Job) -> list[str]:
    labels = [f"yolo/labels/{stem}.txt" for stem in job.video.names]
    return ["yolo/data.yaml", *_yolo_images(job), *labels, *_yolo_tracks(job)]


@contextlib.contextmanager
def _boxes(job: Job, destination: Destination) -> Iterator[Write]:
    """Write boxes in MOTChallenge's format, which counts frames and pixels from 1.

    A tracker's line ends with a score. One of ground truth ends with three ones: the box counts, is of the
    one class that TrackEval scores, and is in full view.
    """

    def write(frame: Frame) -> None:
        for key, score in zip(job.ids, frame.confidence, strict=True):
            left, top, width, height = cv2.boundingRect((frame.ids == key).view(np.uint8))
            if width:
                box = f"{frame.number + 1},{key},{left + 1},{top + 1},{width},{height}"
                results.write(f"{box},{score:.4f},-1,-1,-1\n".encode())
                truth.write(f"{box},1,1,1\n".encode())

    with (
        atomic_file(destination.path("boxes.txt")) as results,
        atomic_file(destination.path("gt/gt.txt")) as truth,
    ):
        yield write
    height, width = job.video.size
    sequence = f"seqLength={job.video.numbers.stop}\nimWidth={width}\nimHeight={height}"
    destination.write("seqinfo.ini", f"[Sequence]\nframeRate={round(job.video.rate)}\n{sequence}\n".encode())


COCO = Format(lambda job: ["masks.json", *_coco_pictures(job)], ("images/*",), _coco)
LABELME = Format(_labelme_files, ("labelme/*",), _labelme)
YOLO = Format(_yolo_files, ("yolo/images/*", "yolo/labels/*", f"yolo/{TRACKS_FOLDER}/*"), _yolo)
BOXES = Format(lambda _: ["boxes.txt", "gt/gt.txt", "seqinfo.ini"], (), _boxes)
