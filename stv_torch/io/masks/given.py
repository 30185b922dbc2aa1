"""All the masks that a caller has given for one video, by frame, with one id for each object."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stv_torch.errors import InputError
from stv_torch.io.masks.boxes import GivenBox, take_boxes
from stv_torch.io.masks.legend import Identity
from stv_torch.io.masks.linking import link_by_position, note_classes, untracked_classes
from stv_torch.io.masks.overlaps import paint
from stv_torch.io.masks.pictures import looks_inverted
from stv_torch.io.masks.placing import Placer
from stv_torch.io.masks.reader import Mask, MaskReader
from stv_torch.io.masks.sheets import Box, Sheet
from stv_torch.io.masks.sources import Part, may_be_unannotated, parts_of
from stv_torch.io.video.frames import Video
from stv_torch.io.warning import merged_warnings, warn

_BLANK = 6  # Levels of 255 between the darkest and the brightest pixel.


class GivenMask(NamedTuple):
    """The objects that the caller has given on one frame."""

    mask: Mask
    name: str  # for messages
    present: set[int]
    listed: set[int] | None  # the objects that this mask covers, present or absent, if it states them
    owners: set[int]  # the objects that have a mask of their own, though it may be empty


@merged_warnings()
def read_masks_and_boxes(
    sources: Mapping[int | None, Any], video: Video, reader: MaskReader
) -> tuple[dict[int, GivenMask], list[GivenBox]]:
    """Read all given masks. Return them by frame index, and the boxes of label files, in order of time.

    The source under the key None goes to the frames that it names, where other sources may overrule it.
    A frame with only boxes gets no mask, since a detector often misses an object that is there.
    """
    placer = Placer(video)
    parts = _parts_by_frame(sources, placer)
    every = [part for own in parts.values() for part in own]
    preview(every, reader)
    given = {}
    boxes = []
    seen = set[int]()
    for frame, own in parts.items():
        own, of_frame = _without_boxes(own, frame, reader)
        boxes += of_frame
        seen |= {box.object_id for box in of_frame}
        if not own:
            continue
        given[frame] = found = joined(own, reader)
        if own[0].owner is None and reader.was_unnumbered and len(own) == 1 and seen - {1}:
            number = video.numbers[frame]
            warn(
                f"{found.name}: does not say which object it shows, so it is object 1, among {sorted(seen)}; "
                f"to say which, give --keyframe {number}:ID=MASK or {{{number}: {{id: mask}}}}"
            )
        if looks_inverted(found.mask.ids):
            warn(f"{found.name}: most of its border is object, so it may be inverted; the background is 0")
        seen |= found.present
    _settle_empty_files(given, {at: own for at, own in parts.items() if at not in sources}, video)
    placer.warn()
    note_classes({at: _sheets([p for p in own if not p.owner]) for at, own in parts.items()}, reader.legend)
    if not reader.legend.detected:
        warn_of_order(every)
    _warn_of_frames(given, video, reader.files)
    return given, boxes


def _settle_empty_files(given: dict[int, GivenMask], placed: dict[int, list[Part]], video: Video) -> None:
    """Decide what the empty files among those `placed` by name mean, and warn of it.

    Many tools write a file for every frame, annotated or not. If most files are empty, they are removed
    from `given`. A few empty ones among many say that the objects are absent.
    """
    empty = [
        frame
        for frame, parts in placed.items()
        if frame in given and not given[frame].present and all(map(may_be_unannotated, parts))
    ]
    if not 0 < len(empty) < len(placed):
        return
    fact = f"{given[empty[0]].name}: is empty" + f", like {len(empty) - 1} more" * (len(empty) > 1)
    if 2 * len(empty) <= len(placed):
        warn(
            f"{fact}, so the objects count as absent there; remove the files of frames that nobody annotated"
        )
        return
    number = video.numbers[empty[0]]
    warn(
        f"{fact}, so those frames count as not annotated; where objects are absent, give the empty file "
        f"with --keyframe {number}=FILE or {{{number}: mask}}"
    )
    for frame in empty:
        del given[frame]


def _parts_by_frame(sources: Mapping[int | None, Any], placer: Placer) -> dict[int, list[Part]]:
    parts = dict(parts_of(sources[None], None, placer)) if None in sources else {}
    is_single = len(parts) == 1
    for frame, source in sources.items():
        if frame is not None:
            own = parts_of(source, frame, placer)[frame]
            if is_single and frame in parts and own[0].owner is None:
                raise InputError(
                    f"{own[0].name}: frame {placer.numbers[frame]} has a mask already, "
                    f"{parts[frame][0].name}; give one"
                )
            parts[frame] = own if own[0].owner is None else [*parts.get(frame, []), *own]
    return dict(sorted(parts.items()))


def _without_boxes(parts: list[Part], frame: int, reader: MaskReader) -> tuple[list[Part], list[GivenBox]]:
    """Take the boxes out of one frame's parts. Return the remaining parts and the boxes."""
    rest = []
    boxes: dict[int, GivenBox] = {}
    for part in parts:
        if part.owner is not None:  # It overrules a box that an earlier part has for its object.
            boxes.pop(reader.legend.ids_of([part.owner])[0], None)
        if not isinstance(part.source, Sheet):
            rest.append(part)
            continue
        reader.files.append(part.source.path.absolute())
        if part.owner is None:
            found, sheet = take_boxes(part.source, reader)
        else:
            found, sheet = _take_own_box(part.source, part.owner, reader)
        boxes |= {number: GivenBox(frame, number, box, part.name) for number, box in found.items()}
        if sheet is not None:
            rest.append(part._replace(source=sheet))
    return rest, list(boxes.values())


def _take_own_box(sheet: Sheet, owner: Identity, reader: MaskReader) -> tuple[dict[int, Box], Sheet | None]:
    """Split a sheet like `take_boxes`, but keep only the object `owner`."""
    own = reader.for_one_object()
    boxes, rest = take_boxes(sheet, own)
    shown = {number for number in own.legend.ids_of([shape.identity for shape in sheet.shapes]) if number > 0}
    if not boxes:
        return {}, rest
    number, chosen = _chosen(shown, owner, own, reader, str(sheet.path))
    if chosen in boxes:
        return {number: boxes[chosen]}, None
    kept = [shape for shape in sheet.shapes if own.legend.ids_of([shape.identity]) == [chosen]]
    return {}, take_boxes(replace(sheet, shapes=kept), own)[1]


def preview(parts: list[Part], reader: MaskReader) -> None:
    """Record the ids, names and colours that `parts` state, so that the order of reading does not matter.

    The parts must be in order of time. Objects without tracks are matched between them.
    """
    link_by_position(_sheets(parts), reader.size or (0, 0))
    for part in parts:
        reader.files += [part.file.absolute()] if part.file else []
        if part.owner is not None:
            reader.legend.reserve([part.owner])
        elif isinstance(part.source, Sheet):
            reader.legend.reserve(shape.identity for shape in part.source.shapes)
        elif len(parts) > 1:
            reader.note_palette(part.source)
        reader.legend.names |= {k: name for k, name, _ in part.mentions if name and isinstance(k, int)}


def joined(parts: list[Part], reader: MaskReader) -> GivenMask:
    """Paint the parts of one frame into one mask, in order."""
    ids = unlabelled = np.zeros((), bool)
    listed: set[int] | None = set()
    owners = set[int]()
    for part in parts:
        if part.owner is None:
            ids, unlabelled = reader.read(part.source, part.name)
            listed = part.source.listed_ids if isinstance(part.source, Sheet) else None
            continue
        inside, unsure, number = _one_object(part, part.owner, reader)
        ids = np.where(np.broadcast_to(ids == number, inside.shape), np.int32(0), ids)
        paint(ids, inside, number, owners, reader.legend, part.name)
        unlabelled = (unlabelled | unsure) & (ids == 0)
        owners.add(number)
    present = set(np.unique(ids).tolist()) - {0}
    listed = None if listed is None else listed | present | owners
    return GivenMask(Mask(ids, unlabelled), parts[0].name, present, listed, owners)


def read_alone(source: Any, frame: int, video: Video, name: str) -> np.ndarray:
    """Read all objects that `source` has for a frame as one (H, W) bool mask."""
    placer = Placer(video)
    found = joined(parts_of(source, frame, placer, name)[frame], MaskReader.of(video))
    placer.warn()
    if len(found.present) > 1:
        warn(f"{found.name}: its objects {sorted(found.present)} are taken as one; give a mask for each")
    return found.mask.ids > 0


def _one_object(part: Part, owner: Identity, reader: MaskReader) -> tuple[np.ndarray, np.ndarray, int]:
    """Read the mask of `owner`. Return it, the unlabelled pixels and the object's id."""
    own = reader.for_one_object()
    mask = own.read(part.source, part.name)
    number, chosen = _chosen(set(np.unique(mask.ids).tolist()) - {0}, owner, own, reader, part.name)
    return mask.ids == chosen, mask.unlabelled, number


def _chosen(
    shown: set[int], owner: Identity, own: MaskReader, reader: MaskReader, name: str
) -> tuple[int, int]:
    """Return the id of `owner` in the run, and its id among the objects `shown` to the reader `own`."""
    number = reader.legend.ids_of([owner])[0]
    if len(shown) < 2:
        chosen = min(shown, default=number)
    else:
        label = reader.legend.names.get(number)
        namesakes = [key for key in shown if label and own.legend.names.get(key) == label]
        chosen = namesakes[0] if len(namesakes) == 1 else number
        if chosen not in shown:
            raise InputError(
                f"{name}: shows objects {sorted(shown)}, and not {owner.name or number}; "
                "give a mask of that object alone"
            )
    if chosen in own.legend.names:
        reader.legend.names.setdefault(number, own.legend.names[chosen])
    return number, chosen


def warn_of_order(parts: list[Part]) -> None:
    """Warn if only their positions tell which objects are the same on different frames."""
    for sheet in list(untracked_classes(_sheets(parts)).values())[:1]:
        warn(
            f"{sheet.path}: objects of one class have no track_id or group, so they are matched between "
            "frames by position and may swap; export tracks, or give one frame"
        )


def _sheets(parts: list[Part]) -> list[Sheet]:
    return [part.source for part in parts if isinstance(part.source, Sheet)]


def _warn_of_frames(given: dict[int, GivenMask], video: Video, files: list[Path]) -> None:
    for path in sorted(set(files) & set(video.files))[:1]:
        warn(f"{path}: is a mask, but was also taken for a frame; move it out of the frames' folder")
    for frame in [frame for frame, found in given.items() if found.present][:1]:
        if np.ptp(video.read(frame)[::2, ::2].transpose(2, 0, 1).reshape(3, -1), axis=1).max() <= _BLANK:
            warn(
                f"{given[frame].name}: frame {video.numbers[frame]} is blank, all black or of one colour, so "
                "it shows no object; give the frame that the mask was drawn on, with --frame N or {N: mask}"
            )
