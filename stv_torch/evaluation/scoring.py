"""Scores of a folder of results against a data set."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stv_torch.errors import InputError
from stv_torch.evaluation.datasets import Clip, read_ids
from stv_torch.evaluation.metrics import Statistics, boundary_accuracy, region_similarity, statistics
from stv_torch.evaluation.runner import Failure

COLUMNS = tuple(f"{measure} {name}" for measure in "JF" for name in Statistics._fields)


class Track(NamedTuple):
    """One object's scores, frame by frame."""

    stems: list[str]
    j: list[float]
    f: list[float]


@dataclass(frozen=True)
class ClipScores:
    """The objects that could be scored, or why the clip failed."""

    name: str
    objects: dict[int, Track] = field(default_factory=dict)
    failure: str | None = None


class Row(NamedTuple):
    """One line of a table."""

    name: str
    j: Statistics
    f: Statistics


def score_clip(clip: Clip, results: Path) -> ClipScores:
    """As DAVIS does: an object counts from after its first mask, and the last frame is left out.

    YouTube-VOS counts the last frame. Frames without ground truth do not count. Void pixels are
    background, as in the official code for the semi-supervised task.
    """
    stems = (
        clip.annotated if clip.first_stems else [stem for stem in clip.annotated if stem != clip.stems[-1]]
    )
    tracks: dict[int, Track] = {}
    for stem in stems:
        names = [
            name
            for name, first in clip.beginnings.items()
            if clip.stems.index(first) < clip.stems.index(stem)
        ]
        if not names or _is_prompt_only(clip):
            continue
        truth = clip.truth(stem)
        path = results / clip.name / f"{stem}.png"
        found = read_ids(path, clip.binary and len(clip.beginnings) == 1).ids
        if found.shape != truth.ids.shape:
            raise InputError(
                f"{path}: is {found.shape[::-1]} but its ground truth is {truth.ids.shape[::-1]}; resize it"
            )
        for name in names:
            masks = found == name, clip.object_truth(stem, name, truth)
            track = tracks.setdefault(name, Track([], [], []))
            track.stems.append(stem)
            track.j.append(region_similarity(*masks))
            track.f.append(boundary_accuracy(*masks))
    return ClipScores(clip.name, dict(sorted(tracks.items())))


def with_failures(clips: Sequence[Clip], outcomes: Iterable[ClipScores | Failure]) -> list[ClipScores]:
    """Return each clip's scores, which for a failed clip hold only the cause."""
    return [
        ClipScores(clip.name, failure=outcome.cause) if isinstance(outcome, Failure) else outcome
        for clip, outcome in zip(clips, outcomes, strict=True)
    ]


def _is_prompt_only(clip: Clip) -> bool:
    """Whether the only masks are those that the method is given, as in a test split."""
    return set(clip.annotated) <= set(clip.beginnings.values())


def rows(clips: Sequence[ClipScores]) -> list[Row]:
    """A row for each object, then their mean. A failed clip counts as one object that scores 0."""
    lines = []
    zero = Statistics(0, 0, 0)
    for clip in clips:
        if clip.failure:
            lines.append(Row(f"{clip.name} (failed)", zero, zero))
        for name, track in clip.objects.items():
            label = clip.name if len(clip.objects) == 1 else f"{clip.name} {name}"
            lines.append(Row(label, statistics(track.j), statistics(track.f)))
    if not lines:
        return []
    return [*lines, Row("mean", _mean(line.j for line in lines), _mean(line.f for line in lines))]


def as_json(clips: Sequence[ClipScores]) -> dict[str, Any]:
    """The means, each object's statistics and scores, and the failures."""
    means = rows(clips)[-1:]
    return {
        "mean": {"J": means[0].j._asdict(), "F": means[0].f._asdict()} if means else None,
        "sequences": {
            clip.name: {
                str(name): {
                    "frames": track.stems,
                    "J": {**statistics(track.j)._asdict(), "per_frame": track.j},
                    "F": {**statistics(track.f)._asdict(), "per_frame": track.f},
                }
                for name, track in clip.objects.items()
            }
            for clip in clips
            if not clip.failure
        },
        "failed": {clip.name: clip.failure for clip in clips if clip.failure},
    }


def _mean(values: Iterable[Statistics]) -> Statistics:
    return Statistics(*np.mean(list(values), 0).tolist())
