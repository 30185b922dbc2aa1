"""The page of `stv annotate`, in Chromium. It needs Linux, for the server's memory.

python -m benchmarks.page long FILE.mp4      opening, scrubbing and memory; makes FILE if it is missing
python -m benchmarks.page kill FILE.mp4      what a kill during a propagation loses, and the time of a restart
python -m benchmarks.page mouse DAVIS CLIP   from boxes to exported masks by mouse: J, clicks and waiting
python -m benchmarks.page picture FILE.jpg   a screenshot on the demo clip
"""

import argparse
import contextlib
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy.ndimage import distance_transform_edt
from skimage.graph import MCP

from stv_torch.core.opencv import cv2
from stv_torch.demo import demo_clip
from stv_torch.evaluation.datasets import read_ids
from stv_torch.evaluation.metrics import region_similarity
from tests.annotate.browser import Hand, new_browser, new_page
from tests.annotate.client import Client, program
from tests.scenes import read_masks, write_video

_FRAMES = 1000
_SIZE = 1080, 1920
_GOAL = 0.85  # The J at which the simulated user exports.
_GOOD_MASK = 0.92  # The J at which that user leaves an object alone.
_CLICKS = 4  # At most, on one object of one frame.
_STROKES = 16  # Likewise.
_RADII = 1, 2, 4, 7, 12  # Of the brush, in pixels of the screen, which are about those of a 480p frame.
_ROUNDS = 8
_WATCH = """() => {
    const view = document.getElementById("view");
    window.seen = [];
    new MutationObserver(() => {
        if (view.dataset.frame !== seen.at(-1)?.[1]) seen.push([performance.now(), view.dataset.frame]);
    }).observe(view, {attributeFilter: ["data-frame"]});
}"""


def make_long(path: Path, size: tuple[int, int]) -> None:
    """Half of the demo clip, to and fro. H.264 with B-frames and 250 frames between key frames."""
    frames = demo_clip(48)[0][:24]
    with tempfile.TemporaryDirectory() as folder:
        short = write_video(Path(folder) / "a.mp4", np.concatenate([frames, frames[-2:0:-1]]))
        scaling = ["-vf", f"scale={size[1]}:{size[0]}", "-frames:v", str(_FRAMES), "-preset", "superfast"]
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
    gaps = np.diff([moment for moment, _ in page.evaluate("seen")])
    waits = []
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
        make_long(path, _SIZE)
    with tempfile.TemporaryDirectory() as out, new_browser() as browser, new_page(browser) as (page, _):
        hand = Hand(page, _SIZE)
        start = time.perf_counter()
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


def kill(path: Path, preset: str, tracked: int) -> None:
    """The server is killed once it has tracked that many of the 1,000 frames. It makes a small FILE."""
    if not path.exists():
        make_long(path, (180, 320))
    options = "--no-browser", "--preset", preset
    with tempfile.TemporaryDirectory() as out, new_browser() as browser, new_page(browser) as (page, _):
        with program(path, out, *options) as (server, link):
            client = Client(link)
            size = client.state()["height"], client.state()["width"]
            hand = Hand(page, size)
            hand.open(link)
            hand.box(demo_clip(1, size)[1][0] == 1)
            hand.press("Propagate")
            page.goto("about:blank")
            while (done := client.state()["job"]["done"]) < min(tracked, _FRAMES - 20):
                time.sleep(0.25)
            last = client.mask(done - 1)
            done = client.state()["job"]["done"]
            server.kill()
        start = time.perf_counter()
        with program(path, out, *options) as (_, link):
            hand.open(link)  # A picture never shows without its masks.
            seconds = time.perf_counter() - start
            client = Client(link)
            kept = len(client.fresh())
            is_kept = any(np.array_equal(client.mask(frame), last) for frame in range(done - 5, kept))
            print(f"killed after {done} frames; {kept} are there again, the last one seen too: {is_kept}")
            print(f"picture and masks {seconds:.1f} s after the command")
            start = time.perf_counter()
            hand.press("Propagate")
            while len(client.fresh()) == kept:
                time.sleep(0.1)
            print(f"the next frame {time.perf_counter() - start:.1f} s after Propagate")


class User:
    """Knows the true masks, and works the page by mouse. Masks are read from the server, in place of eyes."""

    def __init__(self, hand: Hand, client: Client, truth: np.ndarray) -> None:
        self.hand = hand
        self.client = client
        self.truth = truth
        self.ids = np.unique(truth[0][truth[0] > 0]).tolist()
        self.clicks = 0
        self.strokes = 0
        self.waited = 0.0

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.waited += time.perf_counter() - start

    def box_all(self) -> None:
        for row, key in enumerate(self.ids):
            if row:
                self.hand.press("+ New object")
            with self.waiting():
                self.hand.box(self.truth[0] == key)

    def correct(self, frame: int) -> None:
        """For each object: clicks as long as they help, and then the brush, until its mask is good."""
        for row, key in enumerate(self.ids):
            self.hand.select(row)
            true = self.truth[frame] == key
            for tool, most, act in (("Add", _CLICKS, self.click), ("Brush", _STROKES, self.paint)):
                self.hand.press(tool)
                for _ in range(most):
                    found = self.client.mask(frame) == row + 1
                    if (before := region_similarity(found, true)) >= _GOOD_MASK:
                        break
                    act(found, true)
                    if region_similarity(self.client.mask(frame) == row + 1, true) <= before:
                        self.hand.press("Undo")
                        break

    def click(self, found: np.ndarray, true: np.ndarray) -> None:
        """In the middle of the largest error."""
        depths = np.maximum(_depth(true & ~found), _depth(found & ~true))
        y, x = np.unravel_index(depths.argmax(), depths.shape)
        self.clicks += 1
        with self.waiting():
            self.hand.drag((x, y), button="left" if true[y, x] else "right")

    def paint(self, found: np.ndarray, true: np.ndarray) -> None:
        """The stroke that mends most, of the brush or of the eraser, in any of a few sizes."""
        strokes = []
        for adds, wanted, error in ((True, true, true & ~found), (False, ~true, found & ~true)):
            room = _depth(wanted)
            harm = ~wanted & (found != adds)
            for radius in _RADII:
                if (line := _line_through(error & (room >= radius))) is not None:
                    ink = cv2.polylines(np.zeros(true.shape, np.uint8), [line], False, (1,), 2 * radius) > 0
                    strokes.append((int((ink & error).sum()) - int((ink & harm).sum()), adds, radius, line))
        _, adds, radius, line = max(strokes, key=lambda stroke: stroke[0])
        self.hand.page.get_by_label("Brush size").fill(str(radius))
        self.strokes += 1
        self.hand.drag(*line, button="left" if adds else "right")

    def score(self, masks: np.ndarray) -> float:
        """The mean J of all objects on all frames."""
        pairs = list(zip(masks, self.truth, strict=True))
        numbers = enumerate(self.ids, 1)
        return float(
            np.mean([region_similarity(a == own, b == key) for own, key in numbers for a, b in pairs])
        )


def _depth(mask: np.ndarray) -> np.ndarray:
    return distance_transform_edt(np.pad(mask, 1))[1:-1, 1:-1]


def _line_through(mask: np.ndarray) -> np.ndarray | None:
    """(M, 2) points from one end of a mask's largest part to the other."""
    count, parts, statistics, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8))
    if count < 2:
        return None
    largest = 1 + statistics[1:, cv2.CC_STAT_AREA].argmax()
    left, top, width, height, _ = statistics[largest]
    part = parts[top : top + height, left : left + width] == largest
    paths = MCP(np.where(part, 1 + 1 / np.maximum(_depth(part), 1), np.inf))
    end = tuple(np.argwhere(part)[0])
    for _ in range(2):  # The farthest point from any point is an end.
        costs, _ = paths.find_costs([end])
        end = np.unravel_index(np.where(part, costs, -1).argmax(), part.shape)
    points = np.array(paths.traceback(end), np.int32)[:, ::-1] + np.int32([left, top])
    line = cv2.approxPolyDP(points, 1, False)[:, 0]
    return np.concatenate([line, line[-1:]])


def mouse(root: Path, clip: str, preset: str) -> None:
    """Boxes on the first frame; then, until J is reached, corrections on the frames that the page advises."""
    frames = np.stack([Image.open(path) for path in sorted((root / "JPEGImages/480p" / clip).glob("*.jpg"))])
    files = sorted((root / "Annotations/480p" / clip).glob("*.png"))
    is_binary = Image.open(files[0]).mode != "P"
    truth = np.stack([read_ids(path, binary=is_binary).ids for path in files])
    with tempfile.TemporaryDirectory() as folder, new_browser() as browser, new_page(browser) as (page, _):
        page.set_default_timeout(0)
        video = write_video(Path(folder) / f"{clip}.mp4", frames, options={"crf": "14"})
        out = Path(folder) / "out"
        with program(video, out, "--no-browser", "--preset", preset) as (_, link):
            hand = Hand(page, truth.shape[1:])
            hand.open(link)
            user = User(hand, Client(link), truth)
            user.box_all()
            user.correct(0)
            for turn in range(_ROUNDS + 1):
                with user.waiting():
                    hand.propagate()
                score = user.score(np.stack([user.client.mask(frame) for frame in range(len(truth))]))
                print(f"  J {score:.3f} after {user.clicks} clicks and {user.strokes} strokes", flush=True)
                if score >= _GOAL or turn == _ROUNDS:
                    break
                for frame, _ in user.client.state()["worst"]:
                    hand.scrub(frame, len(truth))
                    user.correct(frame)
            with user.waiting():
                hand.export()
        score = user.score(read_masks(out))
        print(
            f"{clip}: J {score:.3f} on {len(truth)} frames, from {len(user.ids)} boxes, "
            f"{user.clicks} clicks, {user.strokes} strokes, {turn + 1} propagations "
            f"and {user.waited:.0f} s of waiting"
        )


def picture(path: Path, preset: str, window: str) -> None:
    """Two objects, named, propagated and exported."""
    frames, truth = demo_clip(48)
    width, height = map(int, window.split("x"))
    with tempfile.TemporaryDirectory() as folder, new_browser() as browser:
        video = write_video(Path(folder) / "demo.mp4", frames, options={"crf": "14"})
        options = "--no-browser", "--preset", preset
        with (
            new_page(browser, width, height) as (page, _),
            program(video, Path(folder) / "out", *options) as (_, link),
        ):
            hand = Hand(page, truth.shape[1:])
            hand.open(link)
            User(hand, Client(link), truth).box_all()
            for row, name in enumerate(["cat", "cup"]):
                hand.select(row)
                page.get_by_label("Name").nth(row).fill(name)
                hand.keys("Enter")
            hand.propagate()
            hand.export("prores")
            Client(link).do("propagate")  # This takes the export's path off the page.
            hand.wait_for_hint("worst frame")
            hand.scrub(14, len(frames))
            page.wait_for_timeout(1000)
            page.screenshot(path=path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("experiment", choices=["long", "kill", "mouse", "picture"])
    parser.add_argument("path", type=Path)
    parser.add_argument("clip", nargs="?", default="bear")
    parser.add_argument("--preset", default="accurate")
    parser.add_argument(
        "--tracked", type=int, default=_FRAMES, help="the frames after which long and kill end"
    )
    parser.add_argument("--window", default="1366x768", help="the browser's size, for picture")
    given = parser.parse_args()
    if given.experiment == "mouse":
        mouse(given.path, given.clip, given.preset)
    elif given.experiment == "picture":
        picture(given.path, given.preset, given.window)
    else:
        {"long": long, "kill": kill}[given.experiment](given.path, given.preset, given.tracked)
