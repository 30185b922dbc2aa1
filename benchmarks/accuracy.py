"""J, the error of the confidence, and the speed on a split, for each way to prompt and to run."""

import csv
import enum
import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
import typer

import stv_torch as stv
from benchmarks.common import Case, cases
from benchmarks.peer_models import SAM_TINY, sam_network
from benchmarks.prompts import boxes_of
from stv_torch.cli.output import table
from stv_torch.core.devices import fastest_dtype
from stv_torch.evaluation.metrics import region_similarity
from stv_torch.evaluation.runner import require_models_of
from stv_torch.io.video.sources import open_video
from stv_torch.run.opening import Options

_CARRIED_GAP = 8
_STAGGER = 5  # Frames between the masks of two objects.


class Way(str, enum.Enum):
    mask = "mask"  # all objects from the true mask of the first frame
    boxes = "boxes"  # from their tight boxes there
    tracker = "tracker"  # from the mask, with no look at a later frame
    staggered = "staggered"  # each object from its true mask on a frame of its own
    library = "library"  # the library's own SAM 2.1 tiny on every frame, with none of our method
    carried = "carried"  # the carrier alone, from the masks that `library` has kept, on every eighth frame


def run(
    case: Case, way: Way, side: int, kept: Path, options: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (T, H, W) masks and the (T, N) confidence of a clip."""
    truth = case.truth
    ids = np.unique(truth[0])[1:].tolist()
    video = open_video(case.video)
    if way is Way.library:
        cpu = torch.device("cpu")
        step = sam_network(SAM_TINY, side, cpu)
        with torch.autocast("cpu", torch.bfloat16, enabled=fastest_dtype(cpu) == torch.bfloat16):
            masks = np.stack([step(video.read(at), None if at else truth[0]) for at in range(len(video))])
        kept.parent.mkdir(parents=True, exist_ok=True)
        np.save(kept, masks.astype(np.uint8))
        return masks, np.full((len(video), len(ids)), np.nan)
    if way is Way.tracker:
        tracker = stv.Tracker(**options)
        frames = [tracker.step(video.read(at), None if at else truth[0]) for at in range(len(video))]
    elif way is Way.carried:
        masks = np.load(kept)
        given = {at: masks[at] for at in (*range(0, len(video), _CARRIED_GAP), len(video) - 1)}
        frames = list(stv.stream(case.video, given, **options))
    elif way is Way.staggered:
        given = {_STAGGER * n: {key: truth[_STAGGER * n] == key} for n, key in enumerate(ids)}
        frames = list(stv.stream(case.video, given, **options))
    else:
        first = boxes_of(truth[0]) if way is Way.boxes else truth[0]
        frames = list(stv.stream(case.video, {0: first}, **options))
    return np.stack([own.mask.cpu() for own in frames]), np.stack([own.confidence.cpu() for own in frames])


def main(
    root: Path,
    split: str = "multi",
    preset: str = "accurate",
    every: int | None = None,
    way: Way = Way.mask,
    side: Annotated[int, typer.Option(help="Of the library's picture.")] = 1024,
    masks_folder: Annotated[Path, typer.Option(help="Where the library's masks are kept.")] = Path("out/sam"),
    clip: Annotated[list[str] | None, typer.Option(help="Only these clips.")] = None,
    record: Annotated[Path | None, typer.Option(help="A CSV file for benchmarks.frontier.")] = None,
) -> None:
    """J is a mean of the objects, without the first and the last frame. The models are loaded beforehand."""
    require_models_of(Options.of(preset))
    options = {"preset": preset, "every": every}
    chosen = [case for case in cases(root, split) if not clip or case.name in clip]
    stv.segment(chosen[0].video, chosen[0].truth[0], frames=range(2), **options)
    rows = []
    scores = []
    spent = 0.0
    for case in chosen:
        start = time.perf_counter()
        masks, confidence = run(case, way, side, masks_folder / f"{case.name}-{side}.npy", options)
        own = time.perf_counter() - start
        pairs = list(zip(masks, case.truth, strict=True))
        ids = np.unique(case.truth[0])[1:]
        j = np.array([[region_similarity(mask == key, true == key) for key in ids] for mask, true in pairs])
        scores.append(np.stack([j, np.abs(j - confidence)])[:, 1:-1].mean(1))
        rows.append((case.name, *scores[-1].mean(1), own / len(masks)))
        spent += own
    rows.append(("all", *np.concatenate(scores, 1).mean(1), spent / sum(len(case.truth) for case in chosen)))
    label = (
        f"SAM 2.1 tiny at {side}" if way is Way.library else preset + (f", every {every}" if every else "")
    )
    table((label, "J", "error of the confidence", "seconds a frame"), rows)
    if record is not None:
        with record.open("a", newline="") as file:
            csv.writer(file).writerow([label, rows[-1][1], rows[-1][3]])


if __name__ == "__main__":
    typer.run(main)
