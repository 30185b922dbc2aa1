"""What each part adds to a learned preset: one row for each part taken out or put in."""

from dataclasses import replace
from pathlib import Path
from statistics import mean

import typer

import stv_torch as stv
from benchmarks.common import cases, compare, mean_j
from stv_torch.cli.output import table
from stv_torch.learning.priors import Priors
from stv_torch.presets import PRESETS, Preset
from stv_torch.propagation.recurrence import Walk


def variants(preset: Preset) -> dict[str, Preset]:
    changes = {
        "as it is": {},
        "without the warp prior": {"priors": Priors(warp=0, identity_warp=0)},
        "without the distance prior": {"priors": Priors(distance=0)},
        "without the motion models": {"priors": Priors(place=0, motion=0)},
        "without motion and position cues": {"cues": False},
        "without pasting": {"paste_side": 0},
    }
    changed = {
        name: replace(preset, appearance=replace(preset.appearance, **change))
        for name, change in changes.items()
    }
    return changed | {"with the random walk": replace(preset, walk=Walk())}


def main(
    davis: Path, split: str = "quick", preset: str = "accurate", raft_weights: Path | None = None
) -> None:
    scores = compare(cases(davis, split), variants(PRESETS[preset]))
    if raft_weights is not None:
        scores["with RAFT in place of DIS"] = {
            case.name: mean_j(
                stv.segment(case.video, case.truth[0], preset=preset, flow_weights=raft_weights).masks,
                case.truth,
            )
            for case in cases(davis, split)
        }
    table((preset, f"J on {split}"), ((name, mean(by_clip.values())) for name, by_clip in scores.items()))


if __name__ == "__main__":
    typer.run(main)
