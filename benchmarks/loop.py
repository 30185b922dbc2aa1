"""The whole loop: a video from boxes, rounds of corrections and their cost, and frames as they come."""

import time
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import median
from typing import Annotated, NamedTuple

import numpy as np
import typer
from matplotlib.figure import Figure

import stv_torch as stv
from benchmarks.common import Case, cases, mean_j, seconds, varied
from benchmarks.prompts import boxes_of, next_click, print_with_mean
from stv_torch.cli.output import table
from stv_torch.io.video.sources import open_video
from stv_torch.models.loading import load_backbone, load_dino
from stv_torch.presets import Preset
from stv_torch.run.opening import OpenClip, Options

app = typer.Typer(add_completion=False)


class Round(NamedTuple):
    """Where a clip stands after a round. Clicks and seconds are sums since its start."""

    j: float
    clicks: int
    seconds: float


@app.command()
def curve(
    davis: Path,
    split: str = "multi",
    preset: str = "accurate",
    rounds: int = 3,
    clicks: int = 5,
    plot: Path | None = None,
) -> None:
    """J against clicks and seconds of waiting, for a user who boxes each object and corrects where told.

    A box counts as two clicks. J is of all frames but the first and the last, corrected ones included.
    """
    predictor = stv.VideoPredictor(preset=preset)
    device = Options.of().device
    load_backbone(device)
    load_dino(device)
    clips = {}
    for case in cases(davis, split):
        clips[case.name] = _label(predictor, case, rounds, clicks)
        print(
            case.name,
            *(f"{j:.3f} ({count}, {spent:.0f} s)" for j, count, spent in clips[case.name]),
            flush=True,
        )
    means = np.mean(list(clips.values()), 0)
    table(
        ["round", "J", "clicks", "seconds"],
        [[str(number), *row] for number, row in enumerate(means.tolist())],
    )
    if plot is not None:
        _plot(clips, plot)


def _label(predictor: stv.VideoPredictor, case: Case, rounds: int, clicks: int) -> list[Round]:
    """The boxes, and then each round of up to `clicks` clicks on the frame and object that we name."""
    start = time.perf_counter()
    state = predictor.init_state(case.video)
    boxes = boxes_of(case.truth[0])
    for key, prompt in boxes.items():
        predictor.add_new_points_or_box(state, 0, key, box=prompt.box)
    result = predictor.result(state)
    waited = time.perf_counter() - start
    history = [Round(mean_j(result.masks, case.truth), 2 * len(boxes), waited)]
    for _ in range(rounds):
        frame = result.frames_to_correct(1)[0]
        waits = _click(predictor, state, frame, case.truth[frame] == frame.object_id, clicks)
        start = time.perf_counter()
        result = predictor.result(state)
        waited += sum(waits) + time.perf_counter() - start
        history.append(Round(mean_j(result.masks, case.truth), history[-1].clicks + len(waits), waited))
    return history


def _plot(clips: dict[str, list[Round]], path: Path) -> None:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    by_clicks, by_seconds = figure.subplots(1, 2, sharey=True)
    for axes, column, label in (
        (by_clicks, 1, "clicks (a box is two)"),
        (by_seconds, 2, "seconds of waiting"),
    ):
        for name, history in clips.items():
            values = np.array(history)
            axes.plot(values[:, column], values[:, 0], marker=".", linewidth=1, alpha=0.6, label=name)
        means = np.mean(list(clips.values()), 0)
        axes.plot(means[:, column], means[:, 0], marker="o", color="black", label="mean")
        axes.set(xlabel=label, xlim=(0, None))
        axes.grid(alpha=0.3)
    by_clicks.set(ylabel="J of the video")
    figure.legend(*by_clicks.get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(path, dpi=110)


@app.command()
def picking(
    davis: Path,
    split: str = "multi",
    preset: str = "accurate",
    seeds: int = 3,
    count: int = 3,
    only: Annotated[list[str] | None, typer.Option(help="Clips of the split.")] = None,
) -> None:
    """J with true masks on COUNT picked frames, and on evenly spaced ones. No column counts any of those."""
    rows = []
    for name, video, truth in cases(davis, split):
        if only and name not in only:
            continue
        clip = OpenClip(video, Options.of(preset), keep=True)
        for seed in range(seeds):
            analysis = stv.Analysis(varied(clip, _seeded(clip.preset, seed)))
            first = analysis.segment(truth[0])
            even = [len(truth) * (number + 1) // (count + 1) for number in range(count)]
            picked = [int(frame) for frame in first.frames_to_correct(count)]
            corrected = [analysis.segment({t: truth[t] for t in (0, *frames)}) for frames in (even, picked)]
            scores = [mean_j(result.masks, truth, even + picked) for result in (first, *corrected)]
            rows.append([f"{name}, seed {seed}", *scores])
            print(rows[-1][0], picked, "of", len(truth), np.round(scores, 3), flush=True)
    print_with_mean(["first mask", "evenly spaced", "picked"], rows)


def _seeded(preset: Preset, seed: int) -> Preset:
    return replace(preset, appearance=replace(preset.appearance, seed=seed))


@app.command()
def box(davis: Path, split: str = "dev", preset: str = "accurate") -> None:
    """J of the video from the tight box of each object on the first frame."""
    rows = []
    for name, video, truth in cases(davis, split):
        rows.append([name, mean_j(stv.segment(video, {0: boxes_of(truth[0])}, preset=preset).masks, truth)])
    print_with_mean(["from boxes"], rows)


@app.command()
def corrections(
    davis: Path, split: str = "multi", preset: str = "accurate", rounds: int = 3, clicks: int = 5
) -> None:
    """J after each round of clicks on the frame and object that confidence picks, and the waits.

    No column counts a frame that is clicked on in any round. Waits are in units of ten tracked frames.
    """
    predictor = stv.VideoPredictor(preset=preset)
    rows = []
    waits = {"a later click": [], "the next frame": []}
    for name, video, truth in cases(davis, split):
        state = predictor.init_state(video)
        picked = []
        for key in np.unique(truth[0])[1:].tolist():
            predictor.add_new_mask(state, 0, key, truth[0] == key)
        frames = predictor.propagate_in_video(state)
        list(islice(frames, 2))  # With first training.
        ten = 10 * seconds(lambda rest=frames: sum(1 for _ in rest)) / (len(truth) - 2)
        results = [predictor.result(state)]
        for _ in range(rounds):
            picked.append(frame := results[-1].frames_to_correct(1)[0])
            spent = _click(predictor, state, frame, truth[frame] == frame.object_id, clicks)
            waits["a later click"] += [wait / ten for wait in spent[1:]]
            if spent:
                onward = predictor.propagate_in_video(state, frame, 1, reverse=frame == len(truth) - 1)
                waits["the next frame"].append(seconds(partial(list, onward)) / ten)
            results.append(predictor.result(state))
        rows.append([name, *(mean_j(result.masks, truth, picked) for result in results)])
    print_with_mean(["tracked", *(f"round {count + 1}" for count in range(rounds))], rows)
    for what, shares in waits.items():
        print(
            f"The wait for {what}, over ten frames' time: median {median(shares):.2f}, most {max(shares):.2f}"
        )


def _click(
    predictor: stv.VideoPredictor, state: dict, frame: int, truth: np.ndarray, times: int
) -> list[float]:
    """Correct `frame.object_id`. Returns the seconds of each answer."""
    key = frame.object_id
    spent = []
    for _ in range(times):
        found = (predictor.frame_result(state, frame).mask == key).cpu().numpy()
        if (click := next_click(found, truth)) is not None:
            arguments = state, frame, key, [click[0]], [click[1]], False
            spent.append(seconds(partial(predictor.add_new_points_or_box, *arguments)))
    return spent


@app.command()
def tracker(davis: Path, split: str = "quick", preset: str = "accurate", boxes: bool = False) -> None:
    """J of `segment`, and of a `Tracker` that sees no later frame, from the first mask or its boxes."""
    rows = []
    for name, video, truth in cases(davis, split):
        live = stv.Tracker(preset=preset)
        frames = open_video(video)
        given = boxes_of(truth[0]) if boxes else truth[0]
        masks = [live.step(frames.read(t), None if t else given).mask.cpu() for t in range(len(frames))]
        whole = stv.segment(video, {0: given}, preset=preset).masks
        rows.append([name, mean_j(whole, truth), mean_j(np.stack(masks), truth)])
    print_with_mean(["segment", "Tracker"], rows)


if __name__ == "__main__":
    app()
