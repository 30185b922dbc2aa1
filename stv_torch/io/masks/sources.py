"""Masks as a caller gives them (files, folders, dicts and lists), taken apart by frame and by object."""

import contextlib
import json
import operator
import re
from collections import defaultdict
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from torch import Tensor

from stv_torch.errors import InputError
from stv_torch.io.images import (
    IMAGE_SUFFIXES,
    OBJECTS_FIELD,
    PLATE_SUFFIXES,
    as_array,
    list_files,
    open_image,
)
from stv_torch.io.masks.annotations import ANNOTATION_SUFFIXES, read_sheets, refuse_xml, warn_of_skipped
from stv_torch.io.masks.flat_colours import SAME_COLOUR
from stv_torch.io.masks.frame_names import FrameNames, is_of_ultralytics, number_in
from stv_torch.io.masks.layers import is_painted_stack
from stv_torch.io.masks.legend import Identity
from stv_torch.io.masks.mattes import is_footage, matte_frames
from stv_torch.io.masks.placing import Named, Placer
from stv_torch.io.masks.sheets import Sheet
from stv_torch.io.text import read_json
from stv_torch.io.tiff import read_labels
from stv_torch.io.video.frames import Video
from stv_torch.io.warning import merged_warnings

_PER_OBJECT = ("binary", "alpha", "cutout")
_MOST_CHANNELS = 4
# Where CVAT's unpacked exports keep their labels: YOLO, Ultralytics YOLO, COCO and Segmentation mask.
_EXPORT_FOLDERS = ("obj_train_data", "labels/train", "labels/Train", "annotations", "SegmentationObject")


class Part(NamedTuple):
    """One source of objects on one frame, such as a file, an array or a sheet."""

    source: Any
    name: str  # for messages
    owner: Identity | None = None  # the object, if the source is of that one alone
    mentions: tuple[Identity, ...] = ()  # the objects that a PNG of ours lists
    file: Path | None = None  # where an array came from


def object_id(name: Any) -> int:
    """Return `name` as an object's id, or raise InputError."""
    if not hasattr(name, "__index__") or not 0 < operator.index(name) < 2**31:
        raise InputError(f"object id {name!r} is not a whole number from 1 to 2**31 - 1; 0 is the background")
    return operator.index(name)


def identity_of(key: Any) -> Identity:
    """Return the object that a dict's key stands for. The key is an id or a name."""
    return Identity.called(key) if _is_name(key) else Identity(object_id(key))


def is_by_name(masks: Mapping[Any, Any], video: Video) -> bool:
    """Return whether a dict is {name: mask}, with no key that may be meant as a frame."""
    frames = FrameNames(video.whole)
    return bool(masks) and all(
        _is_name(key) and mask is not None and frames.named(key) is None and number_in(key) is None
        for key, mask in masks.items()
    )


def _is_name(key: Any) -> bool:
    """Return whether a dict's key is an object's name. "3" is more likely a mistyped id."""
    return isinstance(key, str) and not re.fullmatch(r"\s*-?[0-9]*\s*", key)


def parts_of(
    source: Any, frame: int | None, placer: Placer, name: str | None = None
) -> dict[int, list[Part]]:
    """Split `source` into parts, by frame index.

    With `frame`, only that frame's parts are returned. Without it, masks go to the frames that they
    name, or else to the first.
    """
    name = name or f"the mask of frame {placer.numbers[frame or 0]}"
    if isinstance(source, str | PathLike):
        path = Path(source)
        with merged_warnings():
            return _folder(path, frame, placer) if path.is_dir() else _file(path, frame, placer)
    if isinstance(source, np.ndarray | Tensor | list) and (
        painted := _painted_in_array(source, frame, name, placer)
    ):
        return _stack_parts(painted, name, placer)
    if type(source) in (list, tuple) and len(source) > 0 and all(map(_is_one_mask, source)):
        masks = [item["segmentation"] if isinstance(item, Mapping) else item for item in source]
        source = dict(enumerate(masks, 1))
    if not isinstance(source, Mapping):
        return {frame or 0: [Part(source, name)]}
    if not source:
        raise InputError(f"{name}: names no object; give {{id: mask}} for one or more")
    parts = defaultdict[int, list[Part]](list)
    for key, mask in source.items():
        owner = identity_of(key)
        if isinstance(mask, str | PathLike) and _is_of_an_object(Path(mask), placer):
            found = {frame or 0: [Part(mask, str(mask))]}
        else:
            found = parts_of(mask, frame, placer, f"{name}, object {key}")
        for at, own in found.items():
            own = [part for part in own if part.owner and part.owner.key == owner.key] or own
            if len(own) > 1:
                raise InputError(f"{name}, object {key}: is several masks; give a mask of that object alone")
            parts[at].append(own[0]._replace(owner=owner))
    return parts


def _is_one_mask(item: Any) -> bool:
    """Return whether a list's item is a whole mask, rather than a row of pixels."""
    if isinstance(item, np.ndarray | Tensor):
        return item.ndim >= 2 and sum(side > 4 for side in item.shape) >= 2
    return isinstance(item, str | PathLike | Image.Image) or (
        isinstance(item, Mapping) and "segmentation" in item
    )


def _is_of_an_object(path: Path, placer: Placer) -> bool:
    """Return whether a file is named like 2.png, which is an id unless a frame has that name."""
    is_short = re.fullmatch("[0-9]{1,2}", path.stem) and path.suffix.lower() not in ANNOTATION_SUFFIXES
    return bool(is_short) and placer.names.named(path.name) is None


def _files(paths: list[Path], origin: Path, frame: int | None, placer: Placer) -> dict[int, list[Part]]:
    masks = []
    for path in paths:
        if path.suffix.lower() in ANNOTATION_SUFFIXES:
            sheets = read_sheets(path)
            for sheet in sheets:
                known = placer.names.named(sheet.image) is not None or number_in(sheet.image) is not None
                image = sheet.image if known or len(sheets) > 1 else path.name
                has_zeroth = (
                    is_of_ultralytics(image) and path.with_stem(re.sub("[0-9]+$", "0", path.stem)).exists()
                )
                masks.append(Named(image, sheet, sheet.listed_ids is not None or has_zeroth))
        else:  # LabelMe's own converter writes <frame>_json/label.png.
            image = (
                path.parent.name if path.stem == "label" and path.parent.name.endswith("_json") else path.name
            )
            masks.append(Named(image, path, _listed_in(path) is not None or _has_zeroth(path)))
    _set_aside_unusable([mask.source for mask in masks if isinstance(mask.source, Sheet)])
    return {
        at: [file_part(source) if isinstance(source, Path) else Part(source, str(source.path))]
        for at, source in placer.place(masks, frame, origin).items()
    }


def _set_aside_unusable(sheets: list[Sheet]) -> None:
    """Mark as optional the sheets whose shapes all lack an area, if other sheets have shapes."""
    if any(sheet.shapes for sheet in sheets):
        for sheet in sheets:
            if sheet.skipped and not sheet.shapes and sheet.listed_ids is None:
                warn_of_skipped(sheet, others_have_shapes=True)
                sheet.optional = True


def _has_zeroth(path: Path) -> bool:
    return path.with_name(
        re.sub(r"[0-9]+(?=[^0-9]*$)", lambda run: "0" * len(run[0]), path.name) or "0"
    ).exists()


def _painted_frames(stack: np.ndarray | None, origin: object, placer: Placer) -> dict[int, np.ndarray]:
    """Return the masks that are not blank, by index, if `stack` has one for each frame, as napari's has."""
    if stack is None or stack.ndim != 3 or len(stack) not in (len(placer.video), len(placer.numbers)):
        return {}
    painted = {index: page for index, page in enumerate(stack) if page.any()}
    return painted if len(stack) == len(placer.numbers) else placer.within_range(painted, origin)


def _painted_in_array(
    source: Any, frame: int | None, origin: object, placer: Placer
) -> dict[int, np.ndarray]:
    """Return `_painted_frames` of an array, a list or a .npy file, unless its layers may be objects."""
    stack = None
    with contextlib.suppress(Exception):  # The reader says what is wrong with it.
        if isinstance(source, Path):
            source = np.lib.format.open_memmap(source, mode="r")
        if len(source) in (len(placer.video), len(placer.numbers)):
            stack = np.stack(list(map(as_array, source))) if isinstance(source, list) else as_array(source)
            stack = stack.squeeze(tuple(axis for axis in range(1, stack.ndim) if stack.shape[axis] == 1))
    if stack is None or stack.ndim != 3 or stack.dtype.kind not in "biuf":
        return {}
    if min(stack.shape[1:]) <= _MOST_CHANNELS or stack.shape[:2] == placer.video.size:
        return {}
    painted = _painted_frames(stack, origin, placer) if is_painted_stack(stack) else {}
    return painted if frame is None else {at: page for at, page in painted.items() if at == frame}


def _stack_parts(
    painted: dict[int, np.ndarray], origin: object, placer: Placer, file: Path | None = None
) -> dict[int, list[Part]]:
    return {
        at: [Part(page, f"{origin}, frame {placer.numbers[at]}", file=file)] for at, page in painted.items()
    }


def _file(path: Path, frame: int | None, placer: Placer) -> dict[int, list[Part]]:
    """Take apart one file, which may have a mask for each frame."""
    if pages := _painted_frames(read_labels(path), path, placer):
        chosen = pages if frame is None else {frame: pages.get(frame, 0 * next(iter(pages.values())))}
        return _stack_parts(chosen, path, placer, path)
    if path.suffix.lower() == ".npy" and (pages := _painted_in_array(path, frame, path, placer)):
        return _stack_parts(pages, path, placer, path)
    if not is_footage(path):
        return _files([path], path, frame, placer)
    mattes = matte_frames(path, placer.excerpt)
    if frame is None:
        frame = next((at for at, matte in enumerate(mattes) if matte.pixels().max() > SAME_COLOUR), 0)
        placer.doubt(
            f"{path}: only its matte of frame {placer.numbers[frame]} is used; to use them all, use refine"
        )
    return {frame: [Part(mattes[frame], str(path))]}


def may_be_unannotated(part: Part) -> bool:
    """Return whether the part is a file that a tool may have written for a frame that nobody looked at."""
    if isinstance(part.source, Sheet):
        return part.source.listed_ids is None and not part.source.shapes
    return isinstance(part.source, Path) and _listed_in(part.source) is None


def file_part(source: Path) -> Part:
    """Make the part of an image file. Our export of one object is known by its PNG field or its path."""
    listed = _listed_in(source)
    folder = source.absolute().parent
    if listed is not None and listed[0] and len(listed[1]) == 1:
        return Part(source, str(source), listed[1][0])
    if folder.parent.name in _PER_OBJECT and re.fullmatch("[1-9][0-9]{0,8}", folder.name):
        return Part(source, str(source), Identity(int(folder.name)))
    return Part(source, str(source), mentions=listed[1] if listed else ())


def _listed_in(path: Path) -> tuple[bool, tuple[Identity, ...]] | None:
    """Return whether a PNG of ours shows a single object, and the objects that it lists; else None."""
    if path.suffix.lower() != ".png":
        return None
    try:
        with open_image(path) as image:
            listed = json.loads(image.info[OBJECTS_FIELD])
        names = listed["names"].items()
        return bool(listed["alone"]), tuple(Identity(object_id(int(key)), str(name)) for key, name in names)
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError):
        return None


def _folder(folder: Path, frame: int | None, placer: Placer) -> dict[int, list[Part]]:
    """Split a folder into parts. Files named like frames are keyframes, and other entries are objects."""
    labels = folder / "labels" if (folder / "labels").is_dir() else folder
    documents = [path for path in list_files(folder, {".json"}) if _is_annotation(path)]
    texts = list_files(labels, {".txt"}) or list_files(folder, {".txt"})
    texts = [path for path in texts if _is_of_a_frame(path, placer) or is_of_ultralytics(path.name)]
    if documents or texts:
        return _files(documents or texts, folder, frame, placer)
    files = _mask_files(folder)
    for xml in list_files(folder, {".xml"})[:1]:
        if not files or xml.stem in (path.stem for path in files):  # Those are the annotated pictures.
            refuse_xml(xml)
    if files and folder.name.endswith("_json") and (folder / "label.png").is_file():
        return _files([folder / "label.png"], folder, frame, placer)
    if keyframes := [path for path in files if _is_of_a_frame(path, placer)]:
        if len(files) == 1:
            return _file(files[0], frame, placer)
        return _files(keyframes if len(keyframes) > 1 else files, folder, frame, placer)
    for inner in () if files else _EXPORT_FOLDERS:
        if (folder / inner).is_dir():
            return _folder(folder / inner, frame, placer)
    members = files or sorted(path for path in folder.iterdir() if path.is_dir() and path.name[0] != ".")
    if not members:
        raise InputError(f"{folder}: holds no masks; give a folder with a file for each object or keyframe")
    stems = [path.stem if files else path.name for path in members]
    if all(re.fullmatch("[0-9]{1,9}", stem) for stem in stems):
        shift = min(map(int, stems)) == 0
        owners = [Identity(int(stem) + shift) for stem in stems]
    else:
        owners = [Identity.called(stem) for stem in stems]
    parts = defaultdict[int, list[Part]](list)
    for path, owner in zip(members, owners, strict=True):
        if not files and not _mask_files(path):
            raise InputError(f"{path}: holds no masks; give the folder that has them directly in it")
        found = {frame or 0: [Part(path, str(path))]} if files else _folder(path, frame, placer)
        for at, own in found.items():
            parts[at] += [p if p.owner and p.owner.key == owner.key else p._replace(owner=owner) for p in own]
    return parts


def _mask_files(folder: Path) -> list[Path]:
    return list_files(folder, {*IMAGE_SUFFIXES, ".npy"}) or list_files(folder, PLATE_SUFFIXES)


def _is_of_a_frame(path: Path, placer: Placer) -> bool:
    is_named = placer.names.named(path.name) is not None or number_in(path.name) is not None
    return is_named and not _is_of_an_object(path, placer)


def holds_annotations(folder: Path) -> bool:
    """Return whether a folder has LabelMe's files beside their pictures."""
    files = list_files(folder, {".json"})
    return len(files) > 1 and all(map(_is_annotation, files[:2]))


def _is_annotation(path: Path) -> bool:
    document = read_json(path)
    return isinstance(document, dict) and ("shapes" in document or "annotations" in document)
