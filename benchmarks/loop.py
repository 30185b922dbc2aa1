"""The whole loop: a video from a box, rounds of corrections and their cost, and frames as they come."""

from functools import partial
from itertools import islice
from pathlib import Path
from statistics import mean, median

import numpy as np
import typer

import stv_torch as stv
from benchmarks.common import cases, mean_j, seconds
from benchmarks.prompts import next_click, tight_box
from stv_torch.cli.output import table
from stv_torch.io.video.sources import open_video

app = typer.Typer(add_completion=False)


def _print(header: list[str], rows: list[list]) -> None:
    table(["sequence", *header], [*rows, ["mean", *map(mean, list(zip(*rows, strict=True))[1:])]])


@app.command()
def box(davis: Path, split: str = "dev", preset: str = "accurate") -> None:
    """J of the video from the tight box of each object on the first frame."""
    rows = []
    for name, video, truth in cases(davis, split):
        boxes = {key: stv.Prompt(box=tight_box(truth[0] == key)) for key in np.unique(truth[0])[1:]}
        rows.append([name, mean_j(stv.segment(video, {0: boxes}, preset=preset).masks, truth)])
    _print(["from a box"], rows)


@app.command()
def corrections(
    davis: Path, split: str = "multi", preset: str = "accurate", rounds: int = 3, clicks: int = 5
) -> None:
    """J after each round of clicks on the frame and object that confidence picks, and the waits.

    No column counts a frame that is clicked on in any round. Waits are in units of ten tracked frames.
    """
    predictor, rows, waits = (
        stv.VideoPredictor(preset=preset),
        [],
        {"a later click": [], "the next frame": []},
    )
    for name, video, truth in cases(davis, split):
        state, picked = predictor.init_state(video), []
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
    _print(["tracked", *(f"round {count + 1}" for count in range(rounds))], rows)
    for what, shares in waits.items():
        print(
            f"The wait for {what}, over ten frames' time: median {median(shares):.2f}, most {max(shares):.2f}"
        )


def _click(
    predictor: stv.VideoPredictor, state: dict, frame: int, truth: np.ndarray, times: int
) -> list[float]:
    """Correct `frame.object_id`. Returns the seconds of each answer."""
    key, spent = frame.object_id, []
    for _ in range(times):
        found = (predictor.frame_result(state, frame).mask == key).cpu().numpy()
        if (click := next_click(found, truth)) is not None:
            arguments = state, frame, key, [click[0]], [click[1]], False
            spent.append(seconds(partial(predictor.add_new_points_or_box, *arguments)))
    return spent


@app.command()
def tracker(davis: Path, split: str = "quick", preset: str = "accurate") -> None:
    """J of `segment`, and of a `Tracker` that sees no later frame."""
    rows = []
    for name, video, truth in cases(davis, split):
        live, frames = stv.Tracker(preset=preset), open_video(video)
        masks = [live.step(frames.read(t), None if t else truth[0]).mask.cpu() for t in range(len(frames))]
        whole = stv.segment(video, truth[0], preset=preset).masks
        rows.append([name, mean_j(whole, truth), mean_j(np.stack(masks), truth)])
    _print(["segment", "Tracker"], rows)


if __name__ == "__main__":
    app()
