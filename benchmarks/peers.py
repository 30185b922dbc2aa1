"""Our presets beside Cutie and SAM 2.1, on one clip in one run. On a GPU it also checks our masks there.

Our time is a whole call: decoding, flow, first training and writing. A peer's is that of its frames once its
memory is full, without building the model or writing, in its faster number type.
"""

import tempfile
from functools import partial
from pathlib import Path
from statistics import median
from typing import Annotated

import numpy as np
import torch
import typer

import stv_torch as stv
from benchmarks.common import seconds
from benchmarks.peer_models import PEERS
from stv_torch.cli.output import profile_table, say, table
from stv_torch.core.devices import fastest_dtype, resolve_device
from stv_torch.evaluation.metrics import region_similarity
from stv_torch.io.masks.reader import MaskReader
from stv_torch.io.video.sources import open_video
from stv_torch.run.opening import OpenClip, Options

_WARM_FRAMES = 7  # SAM 2's memory holds this many.
_CHECKED_FRAMES = 12
_SAME_MASKS = 0.95  # The J that the masks of two devices must have with each other.


def time_peer(name: str, frames: Path, mask: Path, device: torch.device, budget: float) -> float:
    """Return a peer's seconds a frame, over as many frames as fit in the budget, but at least one."""
    video = open_video(frames)
    ids = MaskReader().read(mask).ids.astype(np.uint8)
    times = []
    for dtype in {torch.float32, fastest_dtype(device)}:
        step = PEERS[name](device)
        spent: list[float] = []
        with torch.autocast(device.type, dtype, enabled=dtype != torch.float32):
            for index in range(len(video)):
                own = seconds(partial(step, video.read(index), None if index else ids))
                spent += [own] if index >= min(_WARM_FRAMES, len(video) - 1) else []
                if sum(spent) > budget:
                    break
        times.append(sum(spent) / len(spent))
    return min(times)


def time_preset(preset: str, frames: Path, mask: Path, device: torch.device, flow: str) -> float:
    """Return our seconds a frame, after a short run that loads the models. Print the stages' profile."""
    stv.segment(frames, mask, frames=range(2), preset=preset, device=device, flow=flow)
    runs = []
    with tempfile.TemporaryDirectory() as output:

        def run() -> None:
            runs.append(OpenClip(frames, Options.of(preset, flow, None, device)))
            stv.Stream(*runs[0].start(mask)).save(output)

        spent = seconds(run)
    say(runs[0].summary)
    profile_table(runs[0].stopwatch.seconds, len(runs[0]))
    return spent / len(runs[0])


def agreement_with_cpu(preset: str, frames: Path, mask: Path, device: torch.device, flow: str) -> float:
    """Return the least J of any object between the masks of a device and those of the CPU."""
    first = range(min(_CHECKED_FRAMES, len(open_video(frames))))
    there, here = (
        stv.segment(frames, mask, frames=first, preset=preset, device=own, flow=flow)
        for own in (device, "cpu")
    )
    masks = there.masks.cpu().numpy(), here.masks.numpy()
    return min(region_similarity(masks[0] == key, masks[1] == key) for key in here.object_ids)


def main(
    frames: Path,
    mask: Path,
    device: str = "auto",
    flow: str = "auto",
    presets: str = "accurate,fast,paper,best",
    peers: Annotated[str, typer.Option(help="Their names, with commas between.")] = ",".join(PEERS),
    peer_seconds: float = 10,
    rounds: int = 1,
) -> None:
    chosen = resolve_device(device)
    ours = presets.split(",")
    theirs = [name for name in peers.split(",") if name]
    checks = {}
    if chosen.type != "cpu":
        checks = {preset: agreement_with_cpu(preset, frames, mask, chosen, flow) for preset in ours}
        table(("preset", "J against the CPU's masks"), checks.items())
    timers = {preset: partial(time_preset, preset, frames, mask, chosen, flow) for preset in ours}
    timers |= {name: partial(time_peer, name, frames, mask, chosen, peer_seconds) for name in theirs}
    # The methods take turns, since a machine's speed drifts.
    turns = [{name: timer() for name, timer in timers.items()} for _ in range(rounds)]
    times = {name: median(turn[name] for turn in turns) for name in timers}
    rows = (
        (name, spent, *(f"{times[peer] / spent:.1f}" for peer in theirs)) for name, spent in times.items()
    )
    table(("method", "seconds a frame", *(f"times {peer}" for peer in theirs)), rows)
    if differing := [preset for preset, j in checks.items() if j < _SAME_MASKS]:
        raise SystemExit(f"the masks of {', '.join(differing)} on {chosen} differ from the CPU's")


if __name__ == "__main__":
    typer.run(main)
