"""What the experiments share: clips, scores and timing."""

import copy
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import stv_torch as stv
from stv_torch.evaluation.datasets import find_clips, read_ids
from stv_torch.evaluation.metrics import region_similarity
from stv_torch.io.images import list_images
from stv_torch.presets import Preset
from stv_torch.run.opening import OpenClip, Options


class Case(NamedTuple):
    """A clip and its (T, H, W) true ids."""

    name: str
    video: Path
    truth: np.ndarray


def cases(root: Path, split: str) -> Iterable[Case]:
    """The clips of a split. `schoolgirls` is the one clip in the folder of that name beside `root`."""
    if split == "schoolgirls":
        folder = root.parent / split
        truth = [read_ids(path, False).ids for path in list_images(folder / "masks")]
        yield Case(split, folder / "video.mp4", np.array(truth, np.uint8))
        return
    for clip in find_clips(root, split):
        yield Case(clip.name, clip.frames, np.array([clip.truth(stem).ids for stem in clip.stems], np.uint8))


def object_js(masks: Tensor | np.ndarray, truth: np.ndarray, skipped: Iterable[int] = ()) -> list[float]:
    """Each object's mean J over all frames but the first, the last and `skipped`."""
    found = torch.as_tensor(masks).cpu().numpy()
    frames = sorted(set(range(1, len(truth) - 1)) - set(skipped))
    return [
        statistics.mean(region_similarity(found[t] == name, truth[t] == name) for t in frames)
        for name in np.unique(truth[0])[1:]
    ]


def mean_j(masks: Tensor | np.ndarray, truth: np.ndarray, skipped: Iterable[int] = ()) -> float:
    """The mean of those."""
    return statistics.mean(object_js(masks, truth, skipped))


def compare(clips: Iterable[Case], variants: Mapping[str, Preset]) -> dict[str, dict[str, float]]:
    """J by variant and clip. Variants share as much of a clip's analysis as they can."""
    scores: dict[str, dict[str, float]] = {name: {} for name in variants}
    for case in clips:
        first = OpenClip(case.video, Options.of(next(iter(variants.values()))), keep=True)
        j = {
            preset: mean_j(stv.Analysis(varied(first, preset)).segment(case.truth[0]).masks, case.truth)
            for preset in dict.fromkeys(variants.values())
        }
        for name, preset in variants.items():
            scores[name][case.name] = j[preset]
    return scores


def varied(clip: OpenClip, preset: Preset) -> OpenClip:
    """The same video with another preset, sharing whatever that leaves the same."""
    other = copy.copy(clip)
    other.preset = preset
    other.windows = clip.windows.regrouped(preset.grouping)
    return other


def seconds(work: Callable[[], object]) -> float:
    """The wall-clock time of `work`, with all that it has queued on a GPU."""
    start = time.perf_counter()
    work()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start
