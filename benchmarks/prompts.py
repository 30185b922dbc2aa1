"""Other prompts than the first frame's mask: boxes, clicks, later frames' masks and another model's."""

import time
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple

import numpy as np
import typer
from scipy import ndimage

import stv_torch as stv
from benchmarks.common import cases, mean_j
from stv_torch.cli.output import table
from stv_torch.evaluation.datasets import read_ids
from stv_torch.evaluation.metrics import region_similarity
from stv_torch.io.images import list_images
from stv_torch.models.loading import load_sam
from stv_torch.objects.edits import Edit
from stv_torch.objects.prompt import Prompt
from stv_torch.run.editing.editor import Editor
from stv_torch.run.opening import OpenClip, Options

app = typer.Typer(add_completion=False)
_OWN_IDS = {number: number for number in range(256)}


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
    seconds: list[float]  # of CPU time, for each click


def click_on(editor: Editor, frame: int, truth: np.ndarray, number: int, times: int) -> Session:
    """Click on the largest error of one object, `times` times. The editor is left as it was."""
    before = editor.snapshot()
    wanted = truth == number
    found = editor.labels(frame, _OWN_IDS) == number
    session = Session([region_similarity(found, wanted)], [])
    for _ in range(times):
        if (click := next_click(found, wanted)) is not None:
            prompt = Prompt(points=[click[0]], labels=[click[1]])
            old = editor.table.mark(number, frame)
            start = time.process_time()
            editor.apply([Edit(number, old.prompt.then(prompt) if old and old.prompt else prompt, frame)])
            session.seconds.append(time.process_time() - start)
            found = editor.labels(frame, _OWN_IDS) == number
        session.j.append(region_similarity(found, wanted))
    editor.restore(before)
    return session


@app.command()
def first_mask(davis: Path, split: str = "dev", preset: str = "accurate", clicks: int = 5) -> None:
    """J of the first frame from each object's tight box and then clicks, and from clicks alone."""
    options = Options.of(preset)
    if options.preset.needs_models:
        load_sam(options.device)
    rows = []
    box_seconds = []
    click_seconds = []
    for name, video, truths in cases(davis, split):
        editor = OpenClip(video, options).editor()
        prompts = boxes_of(truths[0])
        first, *later = (Edit(number, prompt) for number, prompt in prompts.items())
        start = time.process_time()
        editor.apply([first])
        box_seconds.append(time.process_time() - start)
        editor.apply(later)
        confidence = {number: editor.table.mark(number, 0).confidence for number in prompts}
        boxed = {number: click_on(editor, 0, truths[0], number, clicks) for number in prompts}
        editor.reset()
        for number, session in boxed.items():
            alone = click_on(editor, 0, truths[0], number, clicks).j
            click_seconds += session.seconds
            j = session.j
            rows.append([f"{name} {number}", confidence[number], j[0], j[1], j[-1], alone[1], alone[-1]])
    print_with_mean(["confidence", "box", "box + 1", f"box + {clicks}", "1 alone", f"{clicks} alone"], rows)
    print(f"Median CPU seconds of a frame's first box: {median(box_seconds):.2f}")
    print(f"Median CPU seconds of a further click: {median(click_seconds):.3f}")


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
