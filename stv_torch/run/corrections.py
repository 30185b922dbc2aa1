"""New prompts for a saved result, read so that they refer to the objects that it has."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stv_torch.detection.detections import Detection
from stv_torch.detection.matching import match
from stv_torch.errors import InputError
from stv_torch.io.masks.annotations import ANNOTATION_SUFFIXES
from stv_torch.io.masks.legend import Identity
from stv_torch.io.masks.reader import MaskReader
from stv_torch.io.video.sources import open_video
from stv_torch.objects.edits import Edit
from stv_torch.objects.marks import Mark
from stv_torch.objects.prompt import Prompt
from stv_torch.objects.table import ObjectTable
from stv_torch.prompting.edits import read_edits
from stv_torch.run.saved.reading import SavedResult


def read_corrections(masks: Mapping[Any, Any], saved: SavedResult) -> tuple[list[Edit], list[Path]]:
    """Return the edits of the prompts, and their files. Names and colours stand for the saved objects."""
    table = saved.table
    video = open_video(saved.video, frames=saved.frames)
    reader = MaskReader.of(video)
    reader.legend.reserve(Identity(key, table.given_names.get(key, "")) for key in table.ids)
    reader.legend.colours = {tuple(table.palette[key % 256].tolist()): key for key in table.ids}
    edits = []
    for frame, source in masks.items():
        reader.was_unnumbered = False
        objects, own = read_edits({frame: source}, video, reader, table.ids)
        if isinstance(source, Path) and reader.was_unnumbered and table.ids != (1,):
            if len(table.ids) != 1:
                raise InputError(
                    f"{source}: does not say which of the objects {list(table.ids)} it shows; "
                    f"give --keyframe {frame}:ID={source}"
                )
            objects, own = read_edits({frame: {table.ids[0]: source}}, video, reader, table.ids)
        if isinstance(source, Path) and source.suffix.lower() in ANNOTATION_SUFFIXES:
            own = _matched_to_tracked(own, objects.names, saved)
        given = {edit.object_id for edit in own}
        edits += [Edit(key, name) for key, name in objects.names.items() if key in given - table.names.keys()]
        edits += [_after_earlier_clicks(edit._replace(frame=video.first + edit.frame), table) for edit in own]
    return edits, list(dict.fromkeys(reader.files))


def _matched_to_tracked(edits: list[Edit], names: Mapping[Any, str], saved: SavedResult) -> list[Edit]:
    """Give one frame's shapes that have no known id, such as a detector's, the ids of the objects there."""
    table = saved.table
    shapes = {
        key: says.box if isinstance(says, Prompt) else says.mask
        for key, says, _ in edits
        if isinstance(says, Prompt | Mark)
    }
    new = {key: shape for key, shape in shapes.items() if shape and key not in table.names}
    if not new or (frame := saved.tracked.get(saved.frames[edits[0].frame])) is None:
        return edits
    labels = frame.estimate_for(table, saved.video.size).labels(saved.video.size)
    masks = {key: labels == table.classes[key] for key in table.ids if not shapes.get(key)}
    masks = {key: mask for key, mask in masks.items() if mask.any()}
    same_class = [[table.given_names.get(old) in (None, names[key]) for old in masks] for key in new]
    detections = [Detection.of(shape, names[key], None) for key, shape in new.items()]
    pairs = match(detections, [*masks.values()], np.reshape(same_class, (len(new), len(masks))))
    ids = {[*new][row]: [*masks][column] for row, column in pairs.items()}
    kept = (edit for edit in edits if edit.object_id not in ids.values())  # They were taken for absent.
    return [edit._replace(object_id=ids.get(edit.object_id, edit.object_id)) for edit in kept]


def _after_earlier_clicks(edit: Edit, table: ObjectTable) -> Edit:
    """Put new clicks after the saved box and clicks of their frame. A repeated command adds nothing."""
    mark = table.mark(edit.object_id, edit.frame)
    if not (isinstance(edit.says, Prompt) and edit.corrects and mark and mark.prompt):
        return edit
    count = len(edit.says.points)
    is_repeat = (mark.prompt.points[-count:], mark.prompt.labels[-count:]) == (
        edit.says.points,
        edit.says.labels,
    )
    return edit._replace(says=mark.prompt if is_repeat else mark.prompt.then(edit.says))
