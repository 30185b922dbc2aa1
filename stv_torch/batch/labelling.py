"""Labelling one clip of a batch into a result folder of its own, and summing that result up."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch

from stv_torch.batch.classes import class_name
from stv_torch.batch.sources import Source, checksum
from stv_torch.detection.hub import HubDetector
from stv_torch.errors import InputError
from stv_torch.evaluation.runner import doing, is_done
from stv_torch.io.masks.annotations import ANNOTATION_SUFFIXES, read_sheets
from stv_torch.io.video.frames import Video
from stv_torch.io.video.sources import open_video
from stv_torch.io.warning import merged_warnings
from stv_torch.run.jobs import segment_into
from stv_torch.run.opening import OpenClip, Options
from stv_torch.run.reopening import open_stream
from stv_torch.run.results import Stream

_HOST = torch.device("cpu")
_DOUBTS = 3  # The frames of each clip that the report shows.


class Doubt(NamedTuple):
    """An object on a frame that is worth a look."""

    confidence: float
    frame: int
    object_id: int


class LabelledClip(NamedTuple):
    """What the data set and the report need to know of a finished clip."""

    source: Source
    folder: Path
    frames: int
    classes: dict[int, str]  # by object id
    stated_classes: list[tuple[int, str]]  # the numbers and names that its labels or the detector gave
    confidence: float  # the mean over frames of the least confident object's; 0 without objects
    doubts: list[Doubt]  # the least confident first

    def read(self) -> tuple[Video, Stream]:
        """Open the clip's video and its saved result. Any warning about them has been given before."""
        with merged_warnings(silent=True):
            stream = open_stream(self.folder, self.source.video, _HOST)
        return stream._run.video, stream


def length_of(source: Source) -> int:
    """Return a clip's number of frames, or 0 if it cannot be opened."""
    with contextlib.suppress(InputError, OSError), merged_warnings(silent=True):
        return len(open_video(source.video, quick=True))
    return 0


def label_clip(
    source: Source,
    output: Path,
    options: Options,
    detector: HubDetector | None,
    report: Callable[[str], None],
    progress: bool,
) -> LabelledClip:
    """Segment a clip, unless that is done. A finished result is read again, with any corrections since."""
    folder = output / "clips" / source.name
    labels = source.labels()
    if labels is None and detector is None:
        raise InputError(f"it has no labels; add a file or folder named {source.name}, or give --detect")
    video = open_video(source.video)
    inputs = {"video": video.fingerprint, "labels": labels and checksum(labels)}
    if is_done(folder, inputs):
        report(f"{source.name}: done before")
    else:
        clip = OpenClip(video, options)
        report(f"{source.name}: {clip.summary}")
        with doing(folder, inputs):
            segment_into(folder, clip, labels, ["tracks"], detector=detector, progress=progress)
    return _summary(
        source, folder, [*(detector.classes.items() if detector else ()), *_listed_classes(labels)]
    )


def _summary(source: Source, folder: Path, listed: list[tuple[int, str]]) -> LabelledClip:
    stream = open_stream(folder, source.video, _HOST)
    run = stream._run
    ids = run.objects.ids
    classes = {key: class_name(run.objects, key) for key in ids}
    numbered = [(number, classes[key]) for key, number in run.objects.class_numbers.items()]
    scores = torch.stack([frame.confidence for frame in stream])
    doubts = [
        Doubt(float(scores[frame, ids.index(frame.object_id)]), int(frame), frame.object_id)
        for frame in run.frames_to_correct(scores, _DOUBTS)
    ]
    confidence = float(scores.amin(1).mean()) if ids else 0.0
    return LabelledClip(source, folder, len(stream), classes, listed + numbered, confidence, sorted(doubts))


def _listed_classes(labels: Path | None) -> list[tuple[int, str]]:
    """Return the list of classes that goes with a clip's first annotation file, used or not."""
    if labels is None:
        return []
    files = sorted(labels.rglob("*")) if labels.is_dir() else [labels]
    for path in (path for path in files if path.suffix.lower() in ANNOTATION_SUFFIXES):
        with contextlib.suppress(InputError), merged_warnings(silent=True):
            return list(read_sheets(path)[0].classes.items())
    return []
