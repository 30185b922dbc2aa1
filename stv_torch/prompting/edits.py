"""Masks and prompts in the forms that callers give them, checked and turned into edits."""

import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from stv_torch.errors import InputError, InputWarning
from stv_torch.io.limits import check_objects
from stv_torch.io.masks.boxes import GivenBox
from stv_torch.io.masks.given import GivenMask, read_masks_and_boxes
from stv_torch.io.masks.reader import MaskReader, MaskSource
from stv_torch.io.masks.single import box_in_file, read_one_mask
from stv_torch.io.masks.sources import identity_of, is_by_name
from stv_torch.io.video.frames import Video
from stv_torch.objects.bitmaps import Bitmap
from stv_torch.objects.edits import Edit
from stv_torch.objects.marks import Mark
from stv_torch.objects.prompt import Prompt
from stv_torch.objects.table import ObjectTable

_OfAnObject: TypeAlias = MaskSource | Prompt
OfAFrame: TypeAlias = _OfAnObject | Sequence[_OfAnObject] | Mapping[Any, _OfAnObject]
Masks: TypeAlias = OfAFrame | Mapping[Any, OfAFrame]


class Layers(NamedTuple):
    """One frame's masks, and boxes and clicks on top of them."""

    masks: Any
    prompts: Mapping[Any, Prompt]


class Given(NamedTuple):
    """All that a caller has given."""

    objects: ObjectTable  # with their names and colours, but no marks yet
    edits: list[Edit]  # in order of time, with the frames' indices


def read_edits(
    masks: Masks, video: Video, reader: MaskReader | None = None, known: Collection[int] = ()
) -> Given:
    """Read the objects in `masks`, add those that are `known` from before, and list the edits for them.

    - An object that was given earlier and is missing from a later mask counts as absent on that frame.
    - A mask with nothing but new objects leaves the earlier ones alone. Data sets introduce latecomers so.
    - `{id: mask}` concerns only its own objects, and so does a file that lists its objects.
    - A mask without a frame, or under the frame None, goes to the frame that it names.
    """
    reader = reader or MaskReader.of(video)
    sources = _by_frame(masks, video)
    mask_sources, prompts = _without_prompts(sources)
    for _, prompt, _ in prompts:
        check_prompt(prompt, video)
    reader.legend.reserve(identity_of(key) for key, _, _ in prompts)
    read, boxes = read_masks_and_boxes(mask_sources, video, reader)
    edits = [Edit(reader.legend.ids_of([identity_of(key)])[0], prompt, at) for key, prompt, at in prompts]
    edits = _with_boxes(edits, boxes)
    objects = objects_read_by(reader, _checked_ids(read, edits, known, video))
    if len(objects.ids) > 1 and any(isinstance(source, Prompt) for source in sources.values()):
        message = (
            f"a Prompt does not say which object it means, so it is object 1, among {list(objects.ids)}; "
            "to say which, give {id: Prompt} in its place"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    marks = []
    seen = set[Any](known)
    for frame, (mask, _, present, stated, _) in read.items():
        seen |= {edit.object_id for edit in edits if edit.frame < frame}
        covered = present if present and not present & seen else seen | present
        seen |= present
        unlabelled = Bitmap.of(mask.unlabelled) if mask.unlabelled.any() else Bitmap()
        for object_id in sorted(objects.names.keys() & (covered if stated is None else stated)):
            pixels = Bitmap.of(mask.ids == object_id) if object_id in present else Bitmap()
            marks.append(Edit(object_id, Mark(pixels, unlabelled=unlabelled), frame))
    return Given(objects, sorted(marks + edits, key=lambda edit: edit.frame))


def read_edit(source: MaskSource | Prompt, object_id: Hashable, frame: int, video: Video) -> Edit:
    """Turn one object's mask, label file or prompt into an edit."""
    if isinstance(source, Prompt):
        check_prompt(source, video)
        return Edit(object_id, source, frame)
    if (box := box_in_file(source, object_id, frame, video)) is not None:
        return Edit(object_id, Prompt(box=box), frame)
    pixels = read_one_mask(source, frame, video, f"the mask of object {object_id!r}")
    return Edit(object_id, Mark(Bitmap.of(pixels)), frame)


def objects_read_by(reader: MaskReader, ids: Iterable[int]) -> ObjectTable:
    """Return a table of the objects `ids`, with the colours and names that their masks had."""
    names = {object_id: reader.legend.names.get(object_id, "") for object_id in sorted(ids)}
    numbers = {key: number for key, number in reader.legend.class_numbers.items() if key in names}
    files = tuple(dict.fromkeys(reader.files))
    return ObjectTable(names, palette=reader.legend.palette, files=files, class_numbers=numbers)


def check_prompt(prompt: Prompt, video: Video) -> None:
    """Raise InputError unless the prompt is on the frame. Warn if it may be in a player's coordinates."""
    if video.pixel_aspect != 1:
        height, width = video.size
        message = (
            f"the video is anamorphic: it is stored at {width}x{height} and shown at "
            f"{round(width * video.pixel_aspect)}x{height}. Boxes and points are taken in stored pixels; "
            f"if yours were drawn on the picture as shown, divide each x by {float(video.pixel_aspect):.4g}"
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    prompt.check(video.size)


def split_corrections(edits: Sequence[Edit]) -> tuple[list[Edit], dict[int, list[Edit]]]:
    """Split edits into those that need no tracking and, by frame, corrections of a tracked mask.

    Corrections are clicks without a box, on an object that is given on another frame but not on theirs.
    """
    at_once = [edit for edit in edits if not edit.corrects]
    shown = {key for key, says, _ in at_once if not isinstance(says, Mark) or says.mask}
    marked = {(edit.object_id, edit.frame) for edit in at_once}
    corrections: dict[int, list[Edit]] = {}
    for edit in (edit for edit in edits if edit.corrects):
        is_first = edit.object_id not in shown and not edit.only_subtracts
        if is_first or (edit.object_id, edit.frame) in marked:
            at_once.append(edit)
            shown.add(edit.object_id)
        else:
            corrections.setdefault(edit.frame, []).append(edit)
    return at_once, corrections


def _by_frame(masks: Masks, video: Video) -> dict[int | None, Any]:
    given: Any = masks if isinstance(masks, Mapping) and not is_by_name(masks, video) else {None: masks}
    sources = {key if key is None else video.index_of(key): mask for key, mask in given.items()}
    if len(sources) != len(given) or not sources:
        raise InputError(
            f"masks are given for frames {list(given)}; give one or more, each for another frame"
        )
    return sources


def _without_prompts(
    sources: Mapping[int | None, Any],
) -> tuple[dict[int | None, Any], list[tuple[Hashable, Prompt, int]]]:
    """Separate the masks, by frame, from the prompts, each as (id or name, prompt, frame)."""
    masks = {}
    prompts = []
    for frame, source in sources.items():
        if isinstance(source, Layers):
            masks[frame] = source.masks
            prompts += [(key, item, frame or 0) for key, item in source.prompts.items()]
            continue
        own = [source] if isinstance(source, Prompt) else source
        own = dict(enumerate(own, 1)) if type(own) in (list, tuple) else own
        if not isinstance(own, Mapping) or not any(isinstance(item, Prompt) for item in own.values()):
            masks[frame] = source
            continue
        prompts += [(key, item, frame or 0) for key, item in own.items() if isinstance(item, Prompt)]
        if rest := {key: item for key, item in own.items() if not isinstance(item, Prompt)}:
            masks[frame] = rest
    return masks, prompts


def _with_boxes(prompts: Sequence[Edit], boxes: Sequence[GivenBox]) -> list[Edit]:
    """Join the prompts and the boxes of label files. Clicks on such an object follow its box."""
    said: dict[tuple[Hashable, int], Any] = {(own.object_id, own.frame): Prompt(box=own.box) for own in boxes}
    for edit in prompts:
        boxed = said.get((edit.object_id, edit.frame))
        said[edit.object_id, edit.frame] = boxed.then(edit.says) if boxed and edit.corrects else edit.says
    return [Edit(object_id, prompt, frame) for (object_id, frame), prompt in said.items()]


def _checked_ids(
    read: Mapping[int, GivenMask], prompts: Sequence[Edit], known: Collection[int], video: Video
) -> set[int]:
    """Return the ids of all objects, after checking that something shows them."""
    origin = ", ".join(list(dict.fromkeys(found.name for found in read.values()))[:3]) or "the prompts"
    shown = set[Any](known).union(*(found.present for found in read.values()))
    shown |= {edit.object_id for edit in prompts if not edit.only_subtracts}
    for object_id, _, frame in prompts:
        if object_id not in shown:
            raise InputError(
                f"the prompt of frame {video.numbers[frame]}: only says where object {object_id} is not; "
                "give it a mask, a box or a point with label 1"
            )
    if not shown:
        raise InputError(f"{origin}: is empty; mark each object with a value other than 0")
    ids = shown.union(*(found.owners for found in read.values()))
    check_objects(len(ids), origin)
    return ids
