"""A whole run from prompts to an output folder, as the commands make it."""

from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from stv_torch.detection.detections import Detector
from stv_torch.objects.table import ObjectTable
from stv_torch.prompting.edits import Masks
from stv_torch.run.frames import FrameResult, Run
from stv_torch.run.opening import OpenClip
from stv_torch.run.saved.recording import recording


class Written(NamedTuple):
    """The outcome of a run into a folder."""

    run: Run
    confidence: Tensor  # (T, N)
    resumed: int  # how many frames were taken from a stopped run


def segment_into(
    output: Path,
    clip: OpenClip,
    masks: Masks | None,
    formats: Sequence[str],
    *,
    detector: Detector | None = None,
    grow: float = 0,
    feather: float = 0,
    objects: Collection[int] | None = None,
    invert: bool = False,
    progress: bool = False,
    on_start: Callable[[], None] = lambda: None,
) -> Written:
    """Segment a clip into a folder that reopens. The same call goes on from a run that was stopped.

    Unlike `Stream.save`, it locks the folder before any work, and saves a detector's search as it goes.
    `on_start` is called once all input has been checked.
    """
    scores = []
    with recording(output, clip.video) as recorder:
        if detector is not None:  # The formats are checked now, since its search is long.
            empty = Run(clip.video, ObjectTable(), {}, clip.device, clip.summary)
            empty.export(output, formats, grow, feather, None, invert)
        run, tracking = clip.start(masks, progress, detector=detector, search_steps=recorder.search_steps)
        export = run.export(output, formats, grow, feather, objects, invert)

        def frames() -> Iterator[FrameResult]:
            nonlocal run
            on_start()
            for frame in recorder.frames(run, tracking, tracking.editor):
                run = frame._run
                scores.append(frame.confidence)
                yield frame

        with clip.stopwatch("writing and the rest"):
            run.write(frames(), export)
    return Written(run, torch.stack(scores), recorder.resumed)
