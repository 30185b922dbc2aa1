"""Confidence against true J: its error, its ranking, and a fit of its weights."""

from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import typer
from matplotlib.figure import Figure
from scipy.optimize import least_squares
from scipy.stats import spearmanr

import stv_torch as stv
from benchmarks.common import Case, cases
from stv_torch.cli.output import say, table
from stv_torch.evaluation.metrics import region_similarity
from stv_torch.paper.confidence import Signs

app = typer.Typer(add_completion=False)


class Track(NamedTuple):
    """One object on all frames but the first and the last."""

    clip: str
    j: np.ndarray
    confidence: np.ndarray
    signs: np.ndarray  # (T, K)
    is_seen: np.ndarray


def tracks(case: Case, preset: str) -> list[Track]:
    with mock.patch.object(Signs, "expected_j", autospec=True, side_effect=Signs.expected_j) as rating:
        result = stv.segment(case.video, case.truth[0], preset=preset)
    signs = np.array([call.args[0] for call in rating.call_args_list])[:-1]
    masks, scores, truth = (
        part[1:-1] for part in (result.masks.numpy(), result.confidence.numpy(), case.truth)
    )
    return [
        Track(
            case.name,
            np.array([region_similarity(a == name, b == name) for a, b in zip(masks, truth, strict=True)]),
            scores[:, n],
            signs[..., n],
            (masks == name).any((1, 2)),
        )
        for n, name in enumerate(result.object_ids)
    ]


def fitted(some: list[Track]) -> np.ndarray:
    """The weights of the signs."""
    signs, j = (np.concatenate([getattr(t, part)[t.is_seen] for t in some]) for part in ("signs", "j"))
    first = np.full(signs.shape[1], 0.1)
    return least_squares(
        lambda w: np.exp(-signs @ w) - j, first, bounds=(0, 50), loss="soft_l1", f_scale=0.1
    ).x


def judged(some: list[Track]) -> tuple[float, float]:
    """The mean error, and the mean rank correlation within an object."""
    error = np.abs(np.concatenate([track.confidence - track.j for track in some])).mean()
    return float(error), float(np.nanmean([spearmanr(track.confidence, track.j)[0] for track in some]))


@app.command()
def calibration(
    davis: Path, davis17: Path, preset: str = "accurate", plot: Path = Path("confidence.png")
) -> None:
    """With the product's weights, and with weights that are fitted anew without each clip in turn."""
    sets = {
        "multi and schoolgirls": [*cases(davis17, "multi"), *cases(davis, "schoolgirls")],
        "quick": cases(davis, "quick"),
    }
    groups = {
        name: [track for case in clips for track in tracks(case, preset)] for name, clips in sets.items()
    }
    everything = [track for group in groups.values() for track in group]
    weights = {t.clip: fitted([other for other in everything if other.clip != t.clip]) for t in everything}

    def left_out(track: Track) -> Track:
        return track._replace(
            confidence=np.where(track.is_seen, np.exp(-track.signs @ weights[track.clip]), track.confidence)
        )

    rows = [(name, *judged(group), *judged([*map(left_out, group)])) for name, group in groups.items()]
    table((preset, "error", "rank correlation", "left out: error", "rank correlation"), rows)
    say(f"fitted to all: {Signs(*fitted(everything).round(2).tolist())}")
    figure = Figure((4.6, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, group in groups.items():
        axes.plot(
            *(np.concatenate([getattr(t, part) for t in group]) for part in ("confidence", "j")),
            ".",
            ms=2,
            label=name,
        )
    axes.plot((0, 1), (0, 1), color="grey", linewidth=1)
    axes.set(xlabel="confidence", ylabel="true J", xlim=(0, 1), ylim=(0, 1))
    axes.legend(markerscale=5)
    figure.savefig(plot)


@app.callback()
def main() -> None:
    """Confidence against true J."""


if __name__ == "__main__":
    app()
