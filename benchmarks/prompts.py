"""Other prompts than the first frame's mask: boxes, clicks, later frames' masks and another model's."""

import time
from collections import defaultdict
from pathlib import Path
from statistics import mean, median
from typing import Any, NamedTuple

import numpy as np
import typer
from matplotlib.figure import Figure
from scipy import ndimage

import stv_torch as stv
from benchmarks.common import cases, mean_j
from stv_torch.cli.output import table
from stv_torch.evaluation.datasets import read_ids
from stv_torch.evaluation.metrics import region_similarity
from stv_torch.io.images import list_images
from stv_torch.models.loading import load_backbone, load_dino
from stv_torch.objects.prompt import Prompt
from stv_torch.prompting.segmenter import FrameSegmenter
from stv_torch.run.opening import OpenClip, Options

app = typer.Typer(add_completion=False)


def print_with_mean(header: list[str], rows: list[list]) -> None:
    """A table whose rows begin with a name, and the mean of each column."""
    table(["sequence", *header], [*rows, ["mean", *map(mean, list(zip(*rows, strict=True))[1:])]])


def tight_box(truth: np.ndarray) -> tuple[int, int, int, int]:
    """The (x0, y0, x1, y1) of an (H, W) mask's outermost pixels."""
    rows, columns = np.nonzero(truth)
    x0 = int(columns.min())
    y0 = int(rows.min())
    return x0, y0, max(int(columns.max()), x0 + 1), max(int(rows.max()), y0 + 1)


def next_click(found: np.ndarray, truth: np.ndarray) -> tuple[tuple[int, int], int] | None:
    """The (x, y) deepest inside the largest connected error of an (H, W) bool mask, and its label."""
    errors = []
    for label, wrong in enumerate((found & ~truth, truth & ~found)):
        blobs, count = ndimage.label(wrong, np.ones((3, 3)))
        if count:
            errors.append((blobs == np.bincount(blobs[wrong]).argmax(), label))
    if not errors:
        return None
    error, label = max(errors, key=lambda pair: pair[0].sum())
    rows, columns = ndimage.find_objects(error.view(np.uint8))[0]
    depths = ndimage.distance_transform_edt(np.pad(error[rows, columns], 1))[1:-1, 1:-1]
    y, x = np.unravel_index(depths.argmax(), depths.shape)
    return (int(columns.start + x), int(rows.start + y)), label


def boxes_of(ids: np.ndarray) -> dict[int, Prompt]:
    """The tight box of each object in an (H, W) mask."""
    return {number: Prompt(box=tight_box(ids == number)) for number in _objects(ids)}


def _objects(ids: np.ndarray) -> list[int]:
    return np.unique(ids[ids > 0]).tolist()


class Session(NamedTuple):
    """What clicking on one object has given."""

    j: list[float]  # before the clicks, and after each
    seconds: list[float]  # of each click


def click_on(
    segmenter: FrameSegmenter, truth: np.ndarray, shown: np.ndarray, number: int, times: int, box: Any = None
) -> Session:
    """Click on object `number`, starting from the (H, W) ids that are `shown`."""
    wanted = truth == number
    mask = shown == number
    others = shown * ~mask
    building = not mask.any()
    session = Session([region_similarity(mask, wanted)], [])
    clicks = []
    for _ in range(times):
        if (click := next_click(mask, wanted)) is not None:
            clicks.append(click)
            points, labels = zip(*clicks, strict=True)
            prompt = Prompt(box=box, points=points, labels=labels)
            start = time.perf_counter()
            mask = segmenter.click(mask, prompt, others, building=building)
            session.seconds.append(time.perf_counter() - start)
        session.j.append(region_similarity(mask, wanted))
    return session


@app.command()
def first_mask(
    davis: Path, split: str = "dev", at: float = 0.0, clicks: int = 5, plot: Path | None = None
) -> None:
    """J from boxes and clicks, and from clicks alone, on the frame that is AT of the way through a clip."""
    options = Options.of()
    load_backbone(options.device)
    load_dino(options.device)
    names = []
    boxed = []
    clicked = []
    box_seconds = []
    for name, video, truths in cases(davis, split):
        index = round(at * (len(truths) - 1))
        truth = truths[index]
        prompts = boxes_of(truth)
        nothing = np.zeros_like(truth)
        start = time.perf_counter()
        segmenter = FrameSegmenter(OpenClip(video, options).footage, index)
        shown = np.select(segmenter.boxes(list(prompts.values()), nothing), list(prompts)).astype(np.uint8)
        box_seconds.append((time.perf_counter() - start) / len(prompts))
        for number, prompt in prompts.items():
            names.append(f"{name} {number}")
            boxed.append(click_on(segmenter, truth, shown, number, clicks, prompt.box))
            clicked.append(click_on(segmenter, truth, nothing, number, clicks))
    counts = sorted({count for count in (1, 3, 5, clicks) if count <= clicks})
    rows = [
        [name, *(first.j[n] for n in (0, *counts)), *(second.j[n] for n in counts)]
        for name, first, second in zip(names, boxed, clicked, strict=True)
    ]
    print_with_mean(["box", *(f"box + {n}" for n in counts), *(f"{n} alone" for n in counts)], rows)
    waits = {
        "a box, with decoding and flow": box_seconds,
        "an object's first click": [spent for session in clicked for spent in session.seconds[:1]],
        "a further click": [spent for session in boxed for spent in session.seconds]
        + [spent for session in clicked for spent in session.seconds[1:]],
    }
    for what, times in waits.items():
        if times:
            print(f"Seconds for {what}: median {median(times):.3f}, 95% under {np.quantile(times, 0.95):.3f}")
    if plot is not None:
        curves = {
            "a box, then clicks": [session.j for session in boxed],
            "clicks alone": [session.j[1:] for session in clicked],
        }
        _plot(curves, plot)


def _plot(curves: dict[str, list[list[float]]], path: Path) -> None:
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.subplots()
    for name, group in curves.items():
        curve = np.mean(group, 0)
        axes.plot(range(1, len(curve) + 1), curve, marker="o", label=name)
    axes.set(xlabel="interactions", ylabel="J")
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


@app.command()
def tracked_mask(davis: Path, split: str = "multi", frames: int = 4) -> None:
    """J of tracked masks on evenly spread frames, before and after clicks on each object."""
    rows = []
    for name, video, truth in cases(davis, split):
        masks = stv.segment(video, truth[0]).masks.cpu().numpy()
        footage = OpenClip(video, Options.of()).footage
        scores = defaultdict(list)
        for index in (len(truth) * n // (frames + 1) for n in range(1, frames + 1)):
            segmenter = FrameSegmenter(footage, index)
            for number in _objects(truth[index]):
                j = click_on(segmenter, truth[index], masks[index], number, 5).j
                scores[number].append([j[0], j[1], j[3], j[5]])
        rows += [[f"{name} {number}", *np.mean(j, 0).tolist()] for number, j in scores.items()]
    print_with_mean(["tracked", "1 click", "3 clicks", "5 clicks"], rows)


@app.command()
def keyframes(davis: Path, split: str = "quick", preset: str = "accurate") -> None:
    """J from the first mask, from the last, and with one correction. No column counts a corrected frame."""
    rows = []
    for name, video, truth in cases(davis, split):
        analysis = stv.analyze(video, preset=preset)
        last = len(truth) - 1
        first = analysis.segment(truth[0])
        corrected = len(truth) // 2, first.frames_to_correct()[0]
        prompts = [{last: truth[last]}, *({0: truth[0], frame: truth[frame]} for frame in corrected)]
        rows.append(
            [
                name,
                *(
                    mean_j(result.masks, truth, corrected)
                    for result in (first, *map(analysis.segment, prompts))
                ),
            ]
        )
    print_with_mean(["first", "last", "first and middle", "first and picked"], rows)


@app.command()
def refine(davis: Path, masks: Path, split: str = "dev") -> None:
    """J of MASKS/<sequence>/ before and after refining, and of the ground truth after it."""
    rows = []
    for name, video, truth in cases(davis, split):
        analysis = stv.analyze(video)
        given = np.array([read_ids(path, True).ids for path in list_images(masks / name)], bool)
        refined = (analysis.refine(predictions).masks for predictions in (given, truth > 0))
        rows.append([name, *(mean_j(found, truth) for found in (given, *refined))])
    print_with_mean(["given", "refined", "truth refined"], rows)


if __name__ == "__main__":
    app()
