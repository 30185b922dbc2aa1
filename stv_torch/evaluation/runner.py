"""Segmenting every clip of a split, so that a stopped run can go on."""

import contextlib
import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stv_torch.core.version import VERSION
from stv_torch.errors import InputError
from stv_torch.evaluation.datasets import Clip
from stv_torch.evaluation.ranks import Ranks
from stv_torch.evaluation.scoring import ClipScores, guarded, score_clip
from stv_torch.io.atomic import write_text
from stv_torch.io.text import read_json
from stv_torch.io.video.sources import open_video
from stv_torch.run.frames import FrameResult
from stv_torch.run.opening import OpenClip, Options

_SETTINGS = "settings.json"
_DONE = ".done.json"


def settings_of(options: Options, flow_weights: Path | None) -> dict[str, Any]:
    """All that a result depends on, apart from its clip."""
    return {
        "version": VERSION,
        "preset": repr(options.preset),
        "flow": getattr(options.flow, "name", ""),
        "flow_weights": flow_weights and hashlib.sha256(flow_weights.read_bytes()).hexdigest(),
        "device": options.device.type,
    }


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
    _claim(folder, settings, clips, ranks)
    times: Counter[str] = Counter()

    def run(clip: Clip) -> ClipScores:
        times.update(_segment(clip, folder / clip.name, options, settings, report, progress))
        return score_clip(clip, folder)

    own = {item: guarded(run, clips[item]) for item in ranks.share([_length(clip) for clip in clips])}
    shares = ranks.gather((own, times))
    scores = {item: score for share, _ in shares for item, score in share.items()}
    return [scores[item] for item in range(len(clips))], sum((spent for _, spent in shares), Counter())


def _length(clip: Clip) -> int:
    with contextlib.suppress(InputError):
        return len(clip.stems)
    return 0


def _claim(folder: Path, settings: dict[str, Any], clips: Sequence[Clip], ranks: Ranks) -> None:
    """Make sure that `folder` is no part of the data set, and holds no results of other settings."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file; give a folder for the output")
    for clip in clips:
        if (folder / clip.name).resolve() in (clip.frames.resolve(), clip.annotations.resolve()):
            raise InputError(
                f"{folder}: results would replace the data set's own files; give another output folder"
            )
    path = folder / _SETTINGS
    earlier = read_json(path) if path.exists() else settings
    for other in (earlier, *ranks.gather(settings)):
        if other != settings:
            changed = [
                key for key in settings if not isinstance(other, dict) or other.get(key) != settings[key]
            ]
            raise InputError(
                f"{folder}: holds results of other settings ({', '.join(changed)}); give another folder"
            )
    if ranks.rank == 0:
        write_text(path, json.dumps(settings, indent=1))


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
    with contextlib.suppress(InputError):
        if read_json(folder / _DONE) == record and all(
            (folder / f"{stem}.png").exists() for stem in video.names
        ):
            report(f"{clip.name}: done before")
            return {}
    opened = OpenClip(video, options)
    report(f"{clip.name}: {opened.summary}")
    (folder / _DONE).unlink(missing_ok=True)
    run, frames = opened.start(prompts, progress)
    starts = {name: video.names.index(stem) for name, stem in clip.beginnings.items()}
    with opened.stopwatch("writing and the rest"):
        run.save(_from_their_beginnings(frames, starts), folder, "indexed")
    write_text(folder / _DONE, json.dumps(record))
    return {**opened.stopwatch.seconds, "frames": len(video)}


def _from_their_beginnings(stream: Iterator[FrameResult], starts: dict[int, int]) -> Iterator[FrameResult]:
    """The data sets define an object as absent before the frame on which it is given."""
    for frame in stream:
        for name in (name for name, start in starts.items() if frame.index < start):
            frame = replace(frame, mask=frame.mask.masked_fill(frame.mask == name, 0))
        yield frame
