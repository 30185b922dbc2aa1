"""Segmenting every clip of a split, so that a stopped run can go on."""

import contextlib
import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stv_torch.errors import InputError
from stv_torch.evaluation.datasets import Clip
from stv_torch.evaluation.ranks import Ranks
from stv_torch.evaluation.runner import claimed, doing, is_done, run_clips
from stv_torch.evaluation.scoring import ClipScores, score_clip, with_failures
from stv_torch.io.video.sources import open_video
from stv_torch.run.frames import FrameResult
from stv_torch.run.opening import OpenClip, Options


def run_benchmark(
    clips: Sequence[Clip],
    folder: Path,
    options: Options,
    settings: dict[str, Any],
    ranks: Ranks,
    report: Callable[[str], None],
    progress: bool,
) -> tuple[list[ClipScores], Counter[str]]:
    """Write `folder/<clip>/<frame>.png` and score it. Returns all ranks' scores and seconds by stage."""
    for clip in clips:
        if (folder / clip.name).resolve() in (clip.frames.resolve(), clip.annotations.resolve()):
            raise InputError(
                f"{folder}: results would replace the data set's own files; give another output folder"
            )
    times: Counter[str] = Counter()

    def run(clip: Clip) -> ClipScores:
        times.update(_segment(clip, folder / clip.name, options, settings, report, progress))
        return score_clip(clip, folder)

    with claimed(folder, settings, ranks):
        outcomes = run_clips(run, clips, [_length(clip) for clip in clips], ranks)
    return with_failures(clips, outcomes), sum(ranks.gather(times), Counter())


def _length(clip: Clip) -> int:
    with contextlib.suppress(InputError):
        return len(clip.stems)
    return 0


def _segment(
    clip: Clip,
    folder: Path,
    options: Options,
    settings: dict[str, Any],
    report: Callable[[str], None],
    progress: bool,
) -> dict[str, float]:
    video = open_video(clip.frames)
    prompts = {}
    for stem in dict.fromkeys(clip.beginnings.values()):
        truth = clip.truth(stem)
        new = [name for name, first in clip.beginnings.items() if first == stem]
        prompts[video.names.index(stem)] = truth._replace(ids=truth.ids * np.isin(truth.ids, new))
    masks = hashlib.sha256(b"".join(mask.ids.tobytes() for mask in prompts.values())).hexdigest()
    record = {"settings": settings, "video": video.fingerprint, "masks": masks, "frames": list(prompts)}
    if is_done(folder, record) and all((folder / f"{stem}.png").exists() for stem in video.names):
        report(f"{clip.name}: done before")
        return {}
    opened = OpenClip(video, options)
    report(f"{clip.name}: {opened.summary}")
    run, frames = opened.start(prompts, progress)
    starts = {name: video.names.index(stem) for name, stem in clip.beginnings.items()}
    with doing(folder, record), opened.stopwatch("writing and the rest"):
        run.save(_from_their_beginnings(frames, starts), folder, "indexed")
    return {**opened.stopwatch.seconds, "frames": len(video)}


def _from_their_beginnings(stream: Iterator[FrameResult], starts: dict[int, int]) -> Iterator[FrameResult]:
    """The data sets define an object as absent before the frame on which it is given."""
    for frame in stream:
        for name in (name for name, start in starts.items() if frame.index < start):
            frame = replace(frame, mask=frame.mask.masked_fill(frame.mask == name, 0))
        yield frame
