"""What it costs to take a result up again: a fix of one frame, an export, and a run that was killed."""

import contextlib
import io
import shutil
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import typer
from PIL import Image

import stv_torch as stv
from benchmarks.common import cases, mean_j
from benchmarks.ranges import encode
from stv_torch.cli import main
from stv_torch.io.exports.formats import Export
from stv_torch.io.exports.job import FrameData
from stv_torch.io.video.sources import open_video

FRAMES = 300
FIXED = 150
KILLED = 240
app = typer.Typer()


@app.callback()
def jobs() -> None:
    """Measure whole jobs, through the commands."""


@app.command()
def again(root: Path, clip: str, split: str = "dev", preset: str = "accurate") -> None:
    """Play a clip forth and back for 300 frames of an MP4, and time each command against the first run.

    The commands run in this process once it has loaded its models, so start-up is left out. Times are
    processor seconds of all threads. The killed run is a copy of the first run's folder, taken while that
    writes frame 240, which is what a kill at that moment leaves.
    """
    case = next(case for case in cases(root, split) if case.name == clip)
    source = open_video(case.video)
    order = np.resize([*range(len(source)), *range(len(source) - 2, 0, -1)], FRAMES)
    truth = case.truth[order]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        out = folder / "out"
        killed = folder / "killed"
        pictures = [source.read(index) for index in range(len(source))]
        video = encode(folder / "clip.mp4", [pictures[index] for index in order])
        for frame in (0, FIXED):
            Image.fromarray(truth[frame]).convert("P").save(folder / f"{frame}.png")
        segment = ["segment", video, folder / "0.png", "--preset", preset, "-o"]
        _seconds(*segment, folder / "warm-up", "--frames", ":4")
        with _copied_at(KILLED, out, killed):
            first = _seconds(*segment, out)
        whole_j = _j(out, truth)
        rows = [("the first run", first, whole_j)]
        rows.append((f"resumed at frame {KILLED}", _seconds(*segment, killed), _j(killed, truth)))
        rows.append(("an export as tracks", _seconds("export", out, "--export", "tracks"), _j(out, truth)))
        before = stv.open_result(out).masks
        fix = _seconds("fix", out, "--keyframe", f"{FIXED}={folder / f'{FIXED}.png'}")
        rows.append((f"a fix of frame {FIXED}", fix, _j(out, truth)))
        changed = int((stv.open_result(out).masks != before).flatten(1).any(1).sum())
        size = sum(path.stat().st_size for path in (out / ".stv-result").iterdir())
    for label, seconds, j in rows:
        print(f"{label:24} {seconds:6.1f} s  {seconds / first:5.3f} of the first run  J {j:.4f}")
    print(f"the fix changed {changed} frames; the saved result takes {size / FRAMES / 1000:.0f} kB a frame")


def _seconds(*arguments: object) -> float:
    """Run a command, and return the processor time that it took."""
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        try:
            main(list(map(str, arguments)))
        except SystemExit as end:
            if end.code:
                raise
    return time.process_time() - start


def _copied_at(frame: int, output: Path, copy: Path) -> contextlib.AbstractContextManager[object]:
    """Copy the output folder when a run is about to export `frame`."""
    add = Export.add

    def copying(export: Export, data: FrameData) -> None:
        if data.number == frame:
            shutil.copytree(output, copy)
        add(export, data)

    return mock.patch.object(Export, "add", copying)


def _j(output: Path, truth: np.ndarray) -> float:
    return mean_j(stv.open_result(output).masks, truth, skipped=[FIXED])


if __name__ == "__main__":
    app()
