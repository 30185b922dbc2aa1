"""A whole video from boxes, and from frames as they come."""

from pathlib import Path

import numpy as np
import typer

import stv_torch as stv
from benchmarks.common import cases, mean_j
from benchmarks.prompts import boxes_of, print_with_mean
from stv_torch.io.video.sources import open_video

app = typer.Typer(add_completion=False)


@app.command()
def box(davis: Path, split: str = "dev", preset: str = "accurate") -> None:
    """J of the video from the tight box of each object on the first frame."""
    rows = []
    for name, video, truth in cases(davis, split):
        rows.append([name, mean_j(stv.segment(video, {0: boxes_of(truth[0])}, preset=preset).masks, truth)])
    print_with_mean(["from boxes"], rows)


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
