"""All that the page shows but pictures and masks, as JSON."""

import base64
import colorsys
from collections.abc import Sequence
from typing import Any

import numpy as np

from stv_torch.annotate.session import Session, readable
from stv_torch.objects.table import ObjectTable

_UNKNOWN = 255  # Among confidences in hundredths.
_COLOURS = [  # Far apart in CIELAB, and bright enough for a dark page.
    [255, 45, 45],
    [40, 200, 70],
    [55, 115, 255],
    [255, 230, 30],
    [225, 20, 190],
    [50, 225, 255],
    [255, 145, 20],
    [255, 255, 255],
    [190, 170, 255],
    [0, 140, 125],
    [255, 160, 175],
    [150, 105, 55],
]
_GOLDEN_SHARE = 0.618  # Of the hue circle, between further colours.


def colours_of(ids: Sequence[int]) -> dict[int, list[int]]:
    """Choose each id's RGB. Objects 1 to 12 have fixed colours, and higher ids first take unused ones."""
    free = [colour for key, colour in enumerate(_COLOURS, 1) if key not in ids]
    colours = {}
    for key in ids:
        further = [round(255 * level) for level in colorsys.hsv_to_rgb(key * _GOLDEN_SHARE % 1, 0.6, 0.9)]
        colours[key] = _COLOURS[key - 1] if key <= len(_COLOURS) else free.pop(0) if free else further
    return colours


def describe(session: Session) -> dict[str, Any]:
    """Return the page's state. Any thread may call this."""
    revision = session.revision  # Read first, so that a change during the rest is fetched again.
    project = session.project
    video = project.video
    table = project.editor.table
    colours = colours_of(table.ids)
    confidence = project.confidence()
    stale = project.stale_frames()
    tracked = project.editor.tracked.copy()
    nothing = np.empty(0)
    span = project.span
    grow, feather = session.exports.edge
    return {
        "key": session.key,
        "revision": revision,
        "title": readable(video.path.name if video.path else "video"),
        "output": readable(session.output.absolute()),
        "frames": len(video),
        "height": video.size[0],
        "width": video.size[1],
        "aspect": float(video.pixel_aspect),
        "rate": float(len(video) / video.times[-1]),
        "objects": [
            {
                **_object(table, key, confidence.get(key, nothing)),
                "colour": colours[key],
                "stale": _text(stale.get(key, nothing)),
            }
            for key in table.ids
        ],
        "fresh": _text(np.array([project.editor.is_fresh(frame) for frame in range(len(video))])),
        "anchors": sorted(frame for frame, own in tracked.items() if own.estimate.is_anchor),
        "span": [span.start, span[-1]],
        "cuts": project.cuts.frames,
        "job": (progress := session.progress) and progress._asdict(),
        "worst": session.worst,
        "undo": bool(project.undoable),
        "redo": bool(project.redoable),
        "grow": grow,
        "feather": feather,
        "exported": session.exported,
        "exports": [
            {
                "number": record.number,
                "folder": readable((session.output / record.folder).absolute()),
                "formats": list(record.files),
                "frames": [record.frames[0], record.frames[1] - 1],
                "outdated": record.number in session.exports.outdated,
            }
            for record in session.exports.records
        ],
        "models": session.models.status._replace(text=readable(session.models.status.text))._asdict(),
        "notice": session.notice,
        "fault": session.fault,
    }


def _object(table: ObjectTable, object_id: int, confidence: np.ndarray) -> dict[str, Any]:
    marks = {frame: table.marks[frame][object_id] for frame in table.marked_frames.get(object_id, [])}
    return {
        "id": object_id,
        "name": table.name_of(object_id),
        "keyframes": list(marks),
        "absent": [frame for frame, mark in marks.items() if not mark.mask],
        "prompts": {
            frame: {"box": prompt.box, "points": prompt.points, "labels": prompt.labels}
            for frame, mark in marks.items()
            if (prompt := mark.prompt) is not None
        },
        "confidence": _text(np.nan_to_num(100 * confidence, nan=_UNKNOWN)),
    }


def _text(values: np.ndarray) -> str:
    return base64.b64encode(values.round().astype(np.uint8).tobytes()).decode()
