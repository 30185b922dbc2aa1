"""The commands that work on a data set."""

import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from stv_torch.cli import options
from stv_torch.cli.output import note, profile_table, say, table
from stv_torch.errors import InputError

if TYPE_CHECKING:
    from stv_torch.evaluation.scoring import ClipScores


def benchmark(
    root: options.Root,
    split: options.Split,
    output: options.Output,
    preset: options.Preset = None,
    every: options.Every = None,
    anchors: options.Anchors = None,
    backbone: options.Backbone = None,
    flow: options.Flow = "auto",
    flow_weights: options.FlowWeights = None,
    device: options.Device = None,
    profile: options.Profile = False,
) -> None:
    """Segment and score every sequence of a split. Run it again to go on after a stop."""
    from stv_torch.evaluation.benchmark import run_benchmark
    from stv_torch.evaluation.datasets import find_clips
    from stv_torch.evaluation.ranks import joined_ranks
    from stv_torch.evaluation.report import write_report
    from stv_torch.evaluation.runner import require_models_of, settings_of
    from stv_torch.run.opening import Options

    clips = find_clips(root, split)
    with joined_ranks() as ranks:
        chosen = Options.of(
            preset or "accurate",
            flow,
            flow_weights,
            ranks.device(device),
            backbone=backbone,
            anchors=anchors,
            every=every,
            exact_times=profile,
        )
        require_models_of(chosen)
        settings = settings_of(chosen, flow_weights)
        scores, seconds = run_benchmark(
            clips, output, chosen, settings, ranks, note, progress=ranks.size == 1
        )
    if ranks.rank:
        return
    title = f"{root.resolve().name} {split}: preset {chosen.preset.name}, flow {settings['flow']}"
    title += f", backbone {backbone}" if backbone else ""
    write_report(output / "report.html", title, clips, scores, output)
    if profile and (frames := seconds.pop("frames", 0)):
        profile_table(seconds, frames)
    _conclude(scores, output / "scores.json")


def evaluate(
    root: options.Root,
    results: Annotated[Path, Argument(metavar="RESULTS", help="A folder of <sequence>/<frame>.png.")],
    split: options.Split,
    json_file: Annotated[
        Path | None, Option("--json", metavar="FILE", help="Also write the scores here.")
    ] = None,
) -> None:
    """Score results with DAVIS's J and F."""
    from stv_torch.core.progress import tracked
    from stv_torch.evaluation.datasets import find_clips
    from stv_torch.evaluation.runner import attempt
    from stv_torch.evaluation.scoring import score_clip, with_failures

    clips = find_clips(root, split)
    score = functools.partial(score_clip, results=results)
    if not any((results / clip.name).is_dir() for clip in clips):
        raise InputError(
            f"{results}: has no folder for any sequence of {split}; give the folder that holds them"
        )
    outcomes = [attempt(score, clip) for clip in tracked(clips, len(clips), "scoring", True)]
    _conclude(with_failures(clips, outcomes), json_file)


def _conclude(scores: Sequence["ClipScores"], json_file: Path | None) -> None:
    from stv_torch.evaluation.scoring import COLUMNS, as_json, rows
    from stv_torch.io.atomic import write_text

    if lines := rows(scores):
        table(("sequence", *COLUMNS), ((line.name, *line.j, *line.f) for line in lines))
    else:
        say("nothing to score: there is no ground truth beyond the given masks")
    if json_file is not None:
        write_text(json_file, json.dumps(as_json(scores), indent=1))
    if failed := [clip for clip in scores if clip.failure]:
        for clip in failed:
            note(f"error: {clip.name} failed: {clip.failure}")
        raise Exit(1)
