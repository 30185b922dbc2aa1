"""Starting from the user's own masks, each of which is taken in only once."""

import collections
import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stv_torch.annotate.project import Project
from stv_torch.errors import InputError
from stv_torch.io.video.sources import open_video
from stv_torch.objects.edits import Drop, Edit
from stv_torch.objects.marks import Mark
from stv_torch.prompting.edits import read_edits
from stv_torch.run.saved.progress import digest_of
from stv_torch.run.saved.prompts import MOST_ID, OWN_IDS


def start_from(project: Project, masks: Path, frame: int | None, span: range) -> bool:
    """Add the marks in `masks` that no earlier start has added, and return whether there were any.

    The user may have edited or removed the earlier ones since.
    """
    objects, edits = read_edits({frame: masks}, open_video(project.video, frames=span))
    edits = [edit._replace(frame=span[edit.frame]) for edit in edits]
    if max(objects.ids) > MOST_ID:
        raise InputError(f"{masks}: has the id {max(objects.ids)}, but the page takes ids up to {MOST_ID}")
    taken = set(project.progress.settings.get("started_from", []))
    keys = [_key_of(edit, masks, edits) for edit in edits]
    new = [edit for edit, key in zip(edits, keys, strict=True) if key not in taken]
    if _key_of_release_1(edits) in taken:
        new = []
    if new:
        table = project.editor.table
        for edit in new:
            _check_agrees(project, edit, masks)
        unused = [] if table.marks else [Edit(key, Drop.OBJECT) for key in table.ids]
        new_ids = {edit.object_id for edit in new} - table.marked_frames.keys()
        names = [Edit(key, name) for key, name in objects.names.items() if key in new_ids]
        unmarked = [edit for edit in new if not table.mark(edit.object_id, edit.frame)]
        project.apply([*unused, *names, *unmarked])
        project.undoable.clear()
    if new or "palette" not in project.progress.settings:
        project.set_palette(objects.palette)
    project.progress.set("started_from", sorted(taken.union(keys)))
    return bool(new)


def _check_agrees(project: Project, edit: Edit, masks: Path) -> None:
    """Raise InputError if an edit would replace a saved mark with another."""
    object_id, says, frame = edit
    if (saved := project.editor.table.mark(object_id, frame)) is None or says == saved.prompt:
        return
    shown = project.editor.labels(frame, OWN_IDS) == object_id
    if not isinstance(says, Mark) or not np.array_equal(says.mask.array(project.video.size), shown):
        raise InputError(
            f"{masks}: differs from the saved marks of object {object_id} on frame {frame}; "
            "leave out MASK to go on with them, or give another output folder"
        )


def _key_of(edit: Edit, masks: Path, edits: Sequence[Edit]) -> str:
    """Identify a mark across starts. A file of one frame is the same wherever the options place it."""
    is_one_frame = masks.is_file() and edits[0].frame == edits[-1].frame
    place = masks.name if is_one_frame else edit.frame
    content = digest_of(edit.says) if isinstance(edit.says, Mark) else edit.says
    return hashlib.sha256(ascii((place, edit.object_id, content)).encode()).hexdigest()[:16]


def _key_of_release_1(edits: Sequence[Edit]) -> str:
    """Identify all the edits together, as the first release did. Its `Mark` had these fields."""
    old = collections.namedtuple("Mark", "mask prompt start boxed is_mended unlabelled")  # type: ignore[name-match]
    described = [
        edit._replace(says=old(*(getattr(edit.says, name) for name in old._fields)))  # type: ignore[arg-type]
        if isinstance(edit.says, Mark)
        else edit
        for edit in edits
    ]
    return hashlib.sha256(repr(described).encode()).hexdigest()
