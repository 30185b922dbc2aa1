"""Our presets beside Cutie, EdgeTAM and SAM 2.1, on one clip in one run.

Our time is a whole call: decoding, flow, first training and writing. A peer's is its frames after
the first, without building the model or writing, on random weights, in its faster number type.
"""

import tempfile
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import median
from typing import Annotated

import torch
import typer
from matplotlib.figure import Figure

import stv_torch as stv
from benchmarks.common import seconds
from benchmarks.peer_models import PEERS, Peer
from stv_torch.cli.output import profile_table, say, table
from stv_torch.core.devices import fastest_dtype, resolve_device
from stv_torch.io.masks.reader import MaskReader
from stv_torch.io.video.sources import open_video
from stv_torch.run.opening import OpenClip, Options

_WARM_FRAMES = 2
_PRESETS = ("accurate", "fast", "paper", "best")


def time_peer(
    peer: Peer, frames: Path, mask: torch.Tensor, device: torch.device, dtype: torch.dtype, budget: float
) -> float:
    """Seconds a frame, over as many frames as fit in the budget. Later ones are slower."""
    with torch.inference_mode(), torch.autocast(device.type, dtype, enabled=dtype != torch.float32):
        masks = peer(frames, mask, device)
        spent = []
        list(islice(masks, _WARM_FRAMES))
        while sum(spent) < budget and len(spent) + _WARM_FRAMES < len(open_video(frames)):
            spent.append(seconds(lambda: next(masks).cpu()))
    return sum(spent) / len(spent)


def time_preset(preset: str, frames: Path, mask: Path, device: torch.device, flow: str) -> float:
    """Seconds a frame, after a run on a few frames that loads the libraries. Prints the stages' profile."""
    video = open_video(frames)
    stv.segment(video.files[:5], mask, preset=preset, device=device, flow=flow)
    runs = []
    with tempfile.TemporaryDirectory() as output:

        def run() -> None:
            runs.append(OpenClip(frames, Options.of(preset, flow, None, device)))
            stv.Stream(*runs[0].start(mask)).save(output)

        spent = seconds(run)
    say(runs[0].summary)
    profile_table(runs[0].stopwatch.seconds, len(video))
    return spent / len(video)


def plot_accuracy(ours: dict[str, float], j: list[float], peers: dict[str, float], path: Path) -> None:
    """The peers' J cannot be measured on random weights, so they are lines."""
    figure = Figure((6.4, 3.2), layout="constrained")
    axes = figure.subplots()
    for (name, spent), score in zip(ours.items(), j, strict=True):
        axes.plot(1 / spent, score, "o", color="tab:blue")
        axes.annotate(name, (1 / spent, score), (0, 6), textcoords="offset points", ha="center")
    for name, spent in peers.items():
        axes.axvline(1 / spent, color="grey", linestyle=":")
        axes.text(1 / spent, 0.71, name, rotation=90, ha="right", color="dimgrey")
    axes.set(xscale="log", xlabel="frames a second (peers: speed only)", ylabel="J on dev", ylim=(0.7, 0.95))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("{x:g}")
    figure.savefig(path)


def main(
    frames: Path,
    mask: Path,
    device: str = "auto",
    flow: str = "auto",
    peer: Annotated[list[str] | None, typer.Option(help="Repeatable. By default all.")] = None,
    peer_seconds: float = 20,
    rounds: int = 3,
    j: tuple[float, float, float, float] | None = typer.Option(
        None, help="Of accurate, fast, paper and best, for the plot."
    ),
    plot: Path = Path("speed.png"),
) -> None:
    chosen = resolve_device(device)
    ids = torch.from_numpy(MaskReader().read(mask).ids > 0).long()
    timers = {preset: partial(time_preset, preset, frames, mask, chosen, flow) for preset in _PRESETS}
    chosen_peers = {name: PEERS[name] for name in peer or PEERS}
    for name, model in chosen_peers.items():
        timer = partial(time_peer, model, frames, ids, chosen)
        dtype = min({torch.float32, fastest_dtype(chosen)}, key=partial(timer, budget=peer_seconds / 5))
        timers[name] = partial(timer, dtype, peer_seconds)
    # The methods take turns, since a machine's speed drifts.
    times = [{name: timer() for name, timer in timers.items()} for _ in range(rounds)]
    ours, peers = (
        {name: median(turn[name] for turn in times) for name in kind} for kind in (_PRESETS, chosen_peers)
    )
    rows = ((name, spent, f"{min(peers.values()) / spent:.2f}") for name, spent in (ours | peers).items())
    table(("method", "seconds a frame", "times the fastest peer"), rows)
    if j is not None:
        plot_accuracy(ours, list(j), peers, plot)


if __name__ == "__main__":
    typer.run(main)
