"""The page of `stv annotate`, in Chromium. It needs Linux, for the server's memory.

python -m benchmarks.page long FILE.mp4        opening, scrubbing and memory; makes FILE if it is missing
python -m benchmarks.page mouse DAVIS CLIP     J from one box to exported masks, by mouse alone
"""

import argparse
import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from stv_torch.demo import demo_clip
from stv_torch.evaluation.datasets import read_ids
from stv_torch.evaluation.metrics import region_similarity
from tests.annotate.browser import Hand, new_page
from tests.annotate.client import Client, program
from tests.scenes import read_masks, write_video

_FRAMES, _SIZE = 1000, (1080, 1920)
_WATCH = """() => {
    const view = document.getElementById("view");
    window.seen = [];
    new MutationObserver(() => {
        if (view.dataset.frame !== seen.at(-1)?.[1]) seen.push([performance.now(), view.dataset.frame]);
    }).observe(view, {attributeFilter: ["data-frame"]});
}"""


def make_long(path: Path) -> None:
    """Half of the demo clip, to and fro. H.264 with B-frames and 250 frames between key frames."""
    frames = demo_clip(48)[0][:24]
    with tempfile.TemporaryDirectory() as folder:
        short = write_video(Path(folder) / "a.mp4", np.concatenate([frames, frames[-2:0:-1]]))
        scaling = ["-vf", f"scale={_SIZE[1]}:{_SIZE[0]}", "-frames:v", str(_FRAMES), "-preset", "superfast"]
        subprocess.run(
            ["ffmpeg", "-v", "error", "-stream_loop", "-1", "-i", short, *scaling, path], check=True
        )


def scrub(page: Any, hand: Hand, label: str, seed: int) -> None:
    """Drag over the whole timeline in about four seconds, and then jump to ten frames."""
    box = page.locator("#timeline").bounding_box()
    page.mouse.move(box["x"] + 10, box["y"] + 10)
    page.mouse.down()
    page.evaluate("seen.length = 0")
    start = time.perf_counter()
    while (share := (time.perf_counter() - start) / 4) < 1:
        page.mouse.move(box["x"] + share * box["width"], box["y"] + 10)
        time.sleep(0.015)
    page.mouse.up()
    gaps, waits = np.diff([moment for moment, _ in page.evaluate("seen")]), []
    for frame in np.random.default_rng(seed).integers(_FRAMES, size=10).tolist():
        start = time.perf_counter()
        hand.scrub(frame, _FRAMES)
        waits.append(time.perf_counter() - start)
    print(
        f"{label}: {1000 / gaps.mean():.1f} pictures a second in a drag, longest gap {gaps.max():.0f} ms; "
        f"the exact frame {np.median(waits):.2f} s after a jump, at most {max(waits):.2f} s"
    )


def long(path: Path, preset: str, tracked: int) -> None:
    if not path.exists():
        make_long(path)
    with tempfile.TemporaryDirectory() as out, new_page() as (page, _):
        hand, start = Hand(page, _SIZE), time.perf_counter()
        with program(path, out, "--no-browser", "--preset", preset) as (server, link):

            def memory(label: str) -> None:
                status = Path(f"/proc/{server.pid}/status").read_text()
                print(
                    f"  {label}: {int(re.findall(r'VmRSS:[^0-9]*([0-9]+)', status)[0]) // 1024} MiB",
                    flush=True,
                )

            page.goto(link)
            hand.wait_for_frame(0)
            print(f"first picture {time.perf_counter() - start:.1f} s after the command")
            memory("open")
            page.evaluate(_WATCH)
            scrub(page, hand, "idle", 0)
            memory("scrubbed")
            hand.scrub(0, _FRAMES)
            hand.box(demo_clip(1, _SIZE)[1][0] == 1)
            hand.press("Propagate")
            hand.wait_for_hint("Propagating")
            scrub(page, hand, "propagating", 1)
            page.close()  # The work goes on.
            for goal in np.linspace(0, tracked, 6)[1:]:
                while (job := Client(link).state()["job"]) and job["done"] < goal:
                    time.sleep(0.5)
                memory(
                    f"{job['done'] if job else 'all'} frames tracked, at {time.perf_counter() - start:.0f} s"
                )


def mouse(root: Path, clip: str, preset: str) -> None:
    frames = np.stack([Image.open(path) for path in sorted((root / "JPEGImages/480p" / clip).glob("*.jpg"))])
    files = sorted((root / "Annotations/480p" / clip).glob("*.png"))
    truth = np.stack([read_ids(path, binary=True).ids > 0 for path in files])
    with tempfile.TemporaryDirectory() as folder, new_page() as (page, _):
        video, out = write_video(Path(folder) / f"{clip}.mp4", frames), Path(folder) / "out"
        with program(video, out, "--no-browser", "--preset", preset) as (_, link):
            page.goto(link)
            (hand := Hand(page, truth.shape[1:])).wait_for_frame(0)
            hand.box(truth[0])
            hand.press("Propagate")
            hand.wait_for_hint("worst frame")
            hand.export()
        scores = [
            region_similarity(found > 0, true) for found, true in zip(read_masks(out), truth, strict=True)
        ]
    print(f"{clip}: J {np.mean(scores):.3f} on {len(scores)} frames, from one box")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("experiment", choices=["long", "mouse"])
    parser.add_argument("path", type=Path)
    parser.add_argument("clip", nargs="?", default="bear")
    parser.add_argument("--preset", default="accurate")
    parser.add_argument("--tracked", type=int, default=_FRAMES, help="after how many frames `long` ends")
    given = parser.parse_args()
    if given.experiment == "long":
        long(given.path, given.preset, given.tracked)
    else:
        mouse(given.path, given.clip, given.preset)
