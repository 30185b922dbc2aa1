"""The page that tells a labeller which clips and frames of a batch to open."""

import shlex
from collections.abc import Mapping, Sequence
from html import escape

import numpy as np

from stv_torch.batch.labelling import LabelledClip
from stv_torch.evaluation.pages import figure, page
from stv_torch.viz import overlay

_PICTURED_CLIPS = 40
_INTRODUCTION = (
    "<p>These masks are model-labelled. The least confident clips and frames come first. "
    "Correct a clip with the command under its name, then run the batch again to renew the data set.</p>"
)


def report_page(
    title: str, clips: Sequence[LabelledClip], splits: Mapping[str, str], failures: Mapping[str, str]
) -> str:
    """Return the report as self-contained HTML. `failures` holds the cause for each clip that failed."""
    ranked = sorted(clips, key=lambda clip: clip.confidence)
    failed = "".join(
        f'<p class="failed">{escape(f"{name} failed: {why}")}</p>' for name, why in failures.items()
    )
    head = "".join(
        f"<th>{name}</th>" for name in ("clip", "confidence", "split", "frames", "objects", "classes")
    )
    rows = "".join(_row(clip, splits[clip.source.name]) for clip in ranked)
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
    sections = "".join(_section(clip, rank < _PICTURED_CLIPS) for rank, clip in enumerate(ranked))
    return page(title, _INTRODUCTION + failed + table + sections)


def _row(clip: LabelledClip, split: str) -> str:
    classes = ", ".join(sorted(set(clip.classes.values()))) or "nothing found"
    cells = (
        clip.source.name,
        f"{clip.confidence:.2f}",
        split,
        str(clip.frames),
        str(len(clip.classes)),
        classes,
    )
    return f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"


def _section(clip: LabelledClip, has_pictures: bool) -> str:
    captions = [
        f"frame {frame}: {clip.classes[key]} (id {key}), confidence {confidence:.2f}"
        for confidence, frame, key in clip.doubts
    ]
    if has_pictures:
        video, stream = clip.read()
        frames = [doubt.frame for doubt in clip.doubts]
        masks = {frame.index: frame.mask for frame in stream if frame.index in frames}
        pictures = [np.asarray(overlay(video.read(frame), masks[frame])) for frame in frames]
        shown = "".join(map(figure, pictures, captions))
    else:
        shown = escape("; ".join(captions))
    command = shlex.join(["stv", "annotate", str(clip.folder.absolute())])
    heading = f"<h3>{escape(clip.source.name)}</h3><p><code>{escape(command)}</code></p>"
    return f"<section>{heading}<div>{shown}</div></section>"
