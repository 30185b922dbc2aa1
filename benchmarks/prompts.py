"""Other prompts than the first frame's mask: boxes, clicks, later frames' masks and another model's."""

import time
from collections import defaultdict
from pathlib import Path
from statistics import mean, median

import numpy as np
import torch
import typer
from matplotlib.figure import Figure
from scipy import ndimage
from torch import Tensor

import stv_torch as stv
from benchmarks.common import cases, mean_j, seconds
from stv_torch.cli.output import table
from stv_torch.evaluation.datasets import read_ids
from stv_torch.evaluation.metrics import region_similarity
from stv_torch.io.images import list_images
from stv_torch.models.loading import load_backbone
from stv_torch.objects.prompt import Prompt
from stv_torch.prompting.segmenter import FrameSegmenter
from stv_torch.run.opening import OpenClip, Options

app = typer.Typer(add_completion=False)


def _print(header: list[str], rows: list[list]) -> None:
    table(["sequence", *header], [*rows, ["mean", *map(mean, list(zip(*rows, strict=True))[1:])]])


def tight_box(truth: np.ndarray) -> tuple[int, int, int, int]:
    """The (x0, y0, x1, y1) of an (H, W) mask's outermost pixels."""
    rows, columns = np.nonzero(truth)
    x0, y0 = int(columns.min()), int(rows.min())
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


class User:
    """Prompts one object on one frame, and keeps the J and the seconds of each answer."""

    def __init__(
        self,
        segmenter: FrameSegmenter,
        truth: np.ndarray,
        tracked: Tensor | None = None,
        others: Tensor | None = None,
    ) -> None:
        self._segmenter, self._truth, self._context = segmenter, truth, (tracked, others)
        self._mask = np.zeros_like(truth) if tracked is None else tracked.cpu().numpy()
        self._box, self._points, self._labels = None, [], []
        self.j, self.seconds = [], []

    def draw_box(self) -> "User":
        self._box = tight_box(self._truth)
        self.seconds.append(seconds(self._ask))
        self.j.append(region_similarity(self._mask, self._truth))
        return self

    def click(self, times: int) -> "User":
        for _ in range(times):
            if (click := next_click(self._mask, self._truth)) is not None:
                self._points.append(click[0])
                self._labels.append(click[1])
                self.seconds.append(seconds(self._ask))
            self.j.append(region_similarity(self._mask, self._truth))
        return self

    def _ask(self) -> None:
        prompt = Prompt(box=self._box, points=self._points, labels=self._labels)
        self._mask = self._segmenter.mask(prompt, *self._context).cpu().numpy()


def _objects(ids: np.ndarray) -> list[int]:
    return np.unique(ids[ids > 0]).tolist()


@app.command()
def first_mask(
    davis: Path, split: str = "dev", at: float = 0.0, clicks: int = 10, plot: Path | None = None
) -> None:
    """J from a box and clicks, and from clicks alone, on the frame that is AT of the way through a clip."""
    options, names, boxed, clicked, openings = Options.of(), [], [], [], []
    load_backbone(options.device)
    for name, video, truth in cases(davis, split):
        index, footage = round(at * (len(truth) - 1)), OpenClip(video, options).footage
        start = time.perf_counter()
        segmenter = FrameSegmenter(footage, index)
        opening = time.perf_counter() - start
        for number in _objects(truth[index]):
            names.append(f"{name} {number}")
            boxed.append(User(segmenter, truth[index] == number).draw_box().click(clicks))
            clicked.append(User(segmenter, truth[index] == number).click(clicks))
            openings.append(opening + boxed[-1].seconds[0])
    counts = sorted({count for count in (1, 3, 5, clicks) if count <= clicks})
    rows = [
        [name, *(first.j[n] for n in (0, *counts)), *(second.j[n - 1] for n in counts)]
        for name, first, second in zip(names, boxed, clicked, strict=True)
    ]
    _print(["box", *(f"box + {n}" for n in counts), *(f"{n} alone" for n in counts)], rows)
    later = [spent for user in boxed + clicked for spent in user.seconds[1:]]
    for what, times in (("the first answer, with decoding and flow", openings), ("a later click", later)):
        if times:
            print(f"Seconds for {what}: median {median(times):.3f}, 95% under {np.quantile(times, 0.95):.3f}")
    if plot is not None:
        _plot({"a box, then clicks": boxed, "clicks alone": clicked}, plot)


def _plot(users: dict[str, list[User]], path: Path) -> None:
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.subplots()
    for name, group in users.items():
        curve = np.mean([user.j for user in group], 0)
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
        masks, footage = stv.segment(video, truth[0]).masks, OpenClip(video, Options.of()).footage
        scores = defaultdict(list)
        for index in (len(truth) * n // (frames + 1) for n in range(1, frames + 1)):
            segmenter, ids = FrameSegmenter(footage, index), masks[index].to(torch.uint8)
            for number in _objects(truth[index]):
                own, true = ids == number, truth[index] == number
                j = User(segmenter, true, own, ids * ~own).click(5).j
                scores[number].append([region_similarity(own.cpu().numpy(), true), j[0], j[2], j[4]])
        rows += [[f"{name} {number}", *np.mean(j, 0).tolist()] for number, j in scores.items()]
    _print(["tracked", "1 click", "3 clicks", "5 clicks"], rows)


@app.command()
def keyframes(davis: Path, split: str = "quick", preset: str = "accurate") -> None:
    """J from the first mask, from the last, and with one correction. No column counts a corrected frame."""
    rows = []
    for name, video, truth in cases(davis, split):
        analysis, last = stv.analyze(video, preset=preset), len(truth) - 1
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
    _print(["first", "last", "first and middle", "first and picked"], rows)


@app.command()
def refine(davis: Path, masks: Path, split: str = "dev") -> None:
    """J of MASKS/<sequence>/ before and after refining, and of the ground truth after it."""
    rows = []
    for name, video, truth in cases(davis, split):
        analysis = stv.analyze(video)
        given = np.array([read_ids(path, True).ids for path in list_images(masks / name)], bool)
        refined = (analysis.refine(predictions).masks for predictions in (given, truth > 0))
        rows.append([name, *(mean_j(found, truth) for found in (given, *refined))])
    _print(["given", "refined", "truth refined"], rows)


if __name__ == "__main__":
    app()
