"""How time and memory grow: with length, size, objects and masks; start-up; RAFT against torchvision."""

import contextlib
import multiprocessing
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import mean, median

import numpy as np
import torch
import typer
from PIL import Image

import stv_torch as stv
from benchmarks.common import Case, cases, seconds
from stv_torch.cli import main
from stv_torch.cli.output import table
from stv_torch.core.patches import resize_labels
from stv_torch.evaluation.metrics import region_similarity
from stv_torch.io.images import list_images
from stv_torch.presets import PRESETS
from stv_torch.stages import Raft

app = typer.Typer(add_completion=False)


def _case(davis: Path, name: str) -> Case:
    return next(case for case in cases(davis, "quick") if case.name == name)


def _alone(work: Callable, *arguments: object) -> tuple:
    """In a process of its own, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _streamed(
    files: list[Path], truth: np.ndarray, order: list[int], preset: str
) -> tuple[float, float, list[float]]:
    """Seconds, peak GB, and each frame's J."""
    stv.segment(files[:2], truth[0], preset=preset)
    scores = []

    def run() -> None:
        for frame in stv.stream([files[t] for t in order], truth[0], preset=preset):
            scores.append(region_similarity(frame.mask.cpu().numpy() > 0, truth[order[frame.index]] > 0))

    return seconds(run), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, scores


def _commanded(arguments: list[str]) -> tuple[float, float]:
    """Seconds and peak GB of the program."""

    def run() -> None:
        with contextlib.suppress(SystemExit), contextlib.redirect_stdout(sys.stderr):
            main(arguments)

    return seconds(run), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


@app.command()
def length(davis: Path, preset: str = "accurate", clip: str = "swing") -> None:
    """`stv segment` on 100 and 1,000 frames of a clip whose first 51 are played back and forth."""
    case = _case(davis, clip)
    rows = []
    files = list_images(case.video)
    for count in (100, 1000):
        order = [50 - abs(t % 100 - 50) for t in range(count)]
        with tempfile.TemporaryDirectory() as folder:
            frames, mask, output = (Path(folder, name) for name in ("frames", "mask.png", "out"))
            frames.mkdir()
            for index, source in enumerate(order):
                (frames / f"{index:05d}.jpg").symlink_to(files[source].absolute())
            Image.fromarray(case.truth[0]).save(mask)
            spent, peak = _alone(
                _commanded, ["segment", str(frames), str(mask), "-o", str(output), "--preset", preset]
            )
            masks = (np.asarray(Image.open(path)) > 0 for path in list_images(output))
            j = [region_similarity(found, case.truth[t] > 0) for found, t in zip(masks, order, strict=True)]
        rows.append((f"{count} frames", spent, peak, mean(j[1:100]), mean(j[-99:])))
    table((preset, "seconds", "peak GB", "J, first lap", "J, last lap"), rows)


@app.command()
def size(davis: Path, clip: str = "swing", frames: int = 30) -> None:
    """A clip enlarged to 4K."""
    case = _case(davis, clip)
    rows = []
    truth = np.stack([resize_labels(torch.from_numpy(ids), (2160, 3840)) for ids in case.truth[:frames]])
    with tempfile.TemporaryDirectory() as folder:
        for path in list_images(case.video)[:frames]:
            Image.open(path).resize((3840, 2160), Image.Resampling.BICUBIC).save(
                Path(folder, path.name), quality=92
            )
        for preset in PRESETS:
            spent, peak, j = _alone(_streamed, list_images(Path(folder)), truth, list(range(frames)), preset)
            rows.append((preset, spent / frames, peak, mean(j[1:])))
    table(("4K", "seconds a frame", "peak GB", "J"), rows)


@app.command()
def masks(davis: Path, clip: str = "swing") -> None:
    """Against a first run: a second mask on the analysed video, and the object cut into ten."""
    _, video, truth = _case(davis, clip)
    rank = np.cumsum(truth[0] > 0).reshape(truth[0].shape) - 1
    ten = (truth[0] > 0) * (1 + 10 * rank // (rank.max() + 1))

    def row(preset: str) -> tuple[str, float, float, float]:
        stv.segment(list_images(video)[:5], truth[0], preset=preset)
        analysis = stv.analyze(video, preset=preset)
        first, many = (
            seconds(lambda mask=mask: stv.segment(video, mask, preset=preset)) for mask in (truth[0], ten)
        )
        return preset, first, seconds(lambda: analysis.segment(ten == 5)) / first, many / first

    rows = [row(preset) for preset in PRESETS]
    table(("preset", "first run, seconds", "second mask, ratio", "ten objects, ratio"), rows)


@app.command()
def start(davis: Path, clip: str = "swing", frames: int = 25, turns: int = 3) -> None:
    """Seconds of `stv segment` on a short clip as a whole process, and of importing torch alone."""
    case = _case(davis, clip)

    def process(*arguments: str | Path) -> float:
        command = [sys.executable, *arguments]
        return median(
            seconds(partial(subprocess.run, command, check=True, capture_output=True)) for _ in range(turns)
        )

    rows = [("import torch", process("-c", "import torch"))]
    with tempfile.TemporaryDirectory() as folder:
        video = Path(folder, "frames")
        video.mkdir()
        for path in list_images(case.video)[:frames]:
            shutil.copy(path, video)
        mask = Path(folder, "mask.png")
        Image.fromarray(case.truth[0]).save(mask)
        for preset in ("accurate", "fast", "paper"):
            options = "-o", Path(folder, preset), "--preset", preset
            rows.append((preset, process("-m", "stv_torch", "segment", video, mask, *options)))
    table((f"{frames} frames", "seconds"), rows)


@app.command()
def raft(davis: Path, weights: Path, clip: str = "swing") -> None:
    """Flow both ways over nine frames at the working size, in float32, with 12 steps."""
    files = list_images(_case(davis, clip).video)[:9]
    frames = torch.from_numpy(np.stack([Image.open(path).resize((424, 240)) for path in files])).permute(
        0, 3, 1, 2
    )
    ours = Raft(weights=weights, dtype=torch.float32)
    images = frames.contiguous() / 127.5 - 1
    flows = []
    plain = Raft(weights=weights).model

    def plainly(count: int) -> None:
        pairs = [(t + a, t + b) for a, b in ((0, 1), (1, 0)) for t in range(count - 1)]
        flows.append(torch.cat([plain(images[a][None], images[b][None])[-1] for a, b in pairs]))

    plainly(2)
    ours(frames[:2])
    slow = seconds(lambda: plainly(9))
    quick = seconds(lambda: flows.append(torch.cat(ours(frames))))
    difference = f"{(flows[-1] - flows[-2]).abs().mean():.1e}"
    table(
        ("model", "torchvision, s", "ours, s", "ratio", "mean difference, px"),
        [(ours.name, slow, quick, slow / quick, difference)],
    )


if __name__ == "__main__":
    app()
