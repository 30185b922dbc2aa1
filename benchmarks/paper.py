"""The paper's experiments, with the preset `paper`. DAVIS is a copy of DAVIS 2016."""

import csv
from dataclasses import replace
from pathlib import Path
from statistics import mean

import typer
from matplotlib.figure import Figure

from benchmarks import baselines
from benchmarks.common import cases, compare
from stv_torch.cli.output import table
from stv_torch.paper.colour_model import ColourMixtures
from stv_torch.paper.recurrence import Walk
from stv_torch.presets import PRESETS, Preset

app = typer.Typer(add_completion=False)
PAPER = PRESETS["paper"]


def _grouped(**changes: object) -> Preset:
    return replace(PAPER, grouping=replace(PAPER.grouping, **changes))


def _print(davis: Path, split: str, variants: dict[str, Preset]) -> dict[str, float]:
    means = {name: mean(scores.values()) for name, scores in compare(cases(davis, split), variants).items()}
    table(("variant", f"J on {split}"), means.items())
    return means


@app.command()
def sequences(davis: Path, published: Path, split: str = "table") -> None:
    """J of each sequence beside the methods in the CSV file PUBLISHED."""
    with published.open(newline="") as file:
        header, *lines = csv.reader(file)
    theirs = {line[0]: [float(value or "nan") for value in line[1:]] for line in lines}
    ours = compare(cases(davis, split), {"ours": PAPER})["ours"]
    rows = [[name, *theirs[name], j] for name, j in ours.items()]
    table([*header, "ours"], [*rows, ["mean", *map(mean, list(zip(*rows, strict=True))[1:])]])


@app.command()
def sweeps(davis: Path, split: str = "quick", plot: Path = Path("sweeps.png")) -> None:
    """J against K, the cells of the clustering, and against N, the neighbours of the walk."""
    cells = (400, 1200, 2400)
    neighbours = (4, 8, 20)
    variants = {"K=1200": PAPER} | {f"K={k}": _grouped(cells=k) for k in cells}
    means = _print(
        davis, split, variants | {f"N={n}": replace(PAPER, walk=Walk(neighbours=n)) for n in neighbours}
    )
    figure = Figure((7, 2.6), layout="constrained")
    for axes, name, values in zip(figure.subplots(1, 2, sharey=True), "KN", (cells, neighbours), strict=True):
        axes.plot(values, [means[f"{name}={value}"] for value in values], "o-")
        axes.set(xlabel=name, ylabel=f"J on {split}", xticks=values)
    figure.savefig(plot)


@app.command()
def components(davis: Path, split: str = "quick") -> None:
    """Without reverse tracking, and without the random walk."""
    unreversed = replace(
        PAPER, appearance=ColourMixtures(reverse_tracking=False), walk=Walk(reverse_tracking=False)
    )
    _print(
        davis,
        split,
        {"all": PAPER, "no reverse tracking": unreversed, "no random walk": replace(PAPER, walk=None)},
    )


@app.command()
def trajectories(davis: Path, split: str = "quick") -> None:
    """With the LTM and DAD trajectories in place of the paper's."""
    _print(
        davis,
        split,
        {"Markov": PAPER, "LTM": _grouped(tracker=baselines.ltm), "DAD": _grouped(tracker=baselines.dad)},
    )


if __name__ == "__main__":
    app()
