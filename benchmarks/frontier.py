"""A picture of J against frames a second, from the runs that `benchmarks.accuracy --record` has noted."""

import csv
from pathlib import Path

import typer
from matplotlib.figure import Figure


def main(record: Path, plot: Path = Path("speed.png")) -> None:
    with record.open(newline="") as file:
        points = {label: (1 / float(spent), float(j)) for label, j, spent in csv.reader(file)}
    figure = Figure((8, 4), layout="constrained")
    axes = figure.subplots()
    spaced = sorted(point for label, point in points.items() if "every" in label)
    if spaced:
        axes.plot(*zip(*spaced, strict=True), ".:", color="tab:blue", label="accurate, with every=N")
        axes.legend(loc="lower left", frameon=False)
    for label, point in points.items():
        if "every" in label:
            axes.annotate(label.split()[-1], point, (0, -12), textcoords="offset points", ha="center", size=8)
        else:
            axes.plot(*point, "o", color="dimgrey" if label.startswith("SAM") else "tab:blue")
            axes.annotate(label, point, (-4, 6), textcoords="offset points")
    axes.set(xscale="log", xlabel="frames a second", ylabel="J on multi")
    axes.margins(0.15)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    figure.savefig(plot)


if __name__ == "__main__":
    typer.run(main)
