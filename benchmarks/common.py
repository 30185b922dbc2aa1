"""What the experiments share: clips, scores and timing."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import stv_torch as stv
from stv_torch.clip.flow_choice import FlowChoice
from stv_torch.evaluation.datasets import find_clips, read_ids
from stv_torch.evaluation.metrics import region_similarity
from stv_torch.io.images import list_images
from stv_torch.presets import Preset
from stv_torch.stages import Flow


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


def mean_j(masks: Tensor | np.ndarray, truth: np.ndarray, skipped: Iterable[int] = ()) -> float:
    """Over the objects, and over all frames but the first, the last and `skipped`."""
    found, frames = torch.as_tensor(masks).cpu().numpy(), sorted(set(range(1, len(truth) - 1)) - set(skipped))
    names = np.unique(truth[0])[1:]
    return statistics.mean(
        region_similarity(found[t] == name, truth[t] == name) for t in frames for name in names
    )


def compare(clips: Iterable[Case], variants: Mapping[str, Preset]) -> dict[str, dict[str, float]]:
    """J by variant and clip. Variants share as much of a clip's analysis as they can."""
    scores: dict[str, dict[str, float]] = {name: {} for name in variants}
    for case in clips:
        first = stv.analyze(case.video, preset=next(iter(variants.values())), flow="dis")
        j = {
            preset: mean_j(varied(first, preset).segment(case.truth[0]).masks, case.truth)
            for preset in dict.fromkeys(variants.values())
        }
        for name, preset in variants.items():
            scores[name][case.name] = j[preset]
    return scores


def varied(analysis: stv.Analysis, preset: Preset) -> stv.Analysis:
    """An analysis of the same video with another preset, sharing whatever that leaves the same."""
    footage = analysis._footage
    flow = FlowChoice("dis", lambda frames, start: Flow(*footage.flow(range(start, start + len(frames)))))
    other = stv.Analysis(footage.video, preset, flow, footage.device, keep=True)
    other._windows._regions, other._windows._neighbours = (
        analysis._windows._regions,
        analysis._windows._neighbours,
    )
    if preset.grouping == analysis._preset.grouping:
        other._windows._groups = analysis._windows._groups
    return other


def seconds(work: Callable[[], object]) -> float:
    """The wall-clock time of `work`, with all that it has queued on a GPU."""
    start = time.perf_counter()
    work()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start
