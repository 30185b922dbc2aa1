"""The memory that exporting many objects as `matte` and `prores` takes at 1080p, with 256 file handles.

python -m benchmarks.many_objects [FRAMES]

Each count of objects runs in a process of its own. The masks are given, so only the export is measured.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from stv_torch.demo import demo_clip, write_clip
from stv_torch.io.exports.formats import Export
from stv_torch.io.exports.job import FrameData
from stv_torch.io.palette import davis_palette
from stv_torch.io.video.sources import open_video

_SIZE = 1080, 1920
_COUNTS = 5, 50
_FILE_HANDLES = 256
_TILE = 192  # Each object is a disc on a tile of this many pixels.


def discs(count: int) -> np.ndarray:
    """Return the (H, W) ids of `count` objects."""
    rows, columns = np.ogrid[: _SIZE[0], : _SIZE[1]]
    ids = rows // _TILE * (_SIZE[1] // _TILE) + columns // _TILE + 1
    is_inside = np.hypot(rows % _TILE - _TILE / 2, columns % _TILE - _TILE / 2) < _TILE / 3
    return np.uint8(ids * (is_inside & (ids <= count)))


def measure(clip: Path, count: int) -> tuple[float, float, int]:
    """Export `count` objects, and return the peak memory in MiB, the CPU seconds and the number of videos."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (_FILE_HANDLES, _FILE_HANDLES))
    video = open_video(clip)
    masks = discs(count)
    folder = clip.with_name(str(count))
    start = time.process_time()
    with Export(folder, ["matte", "prores"], video, range(1, count + 1), davis_palette(), []) as export:
        for number in video.numbers:
            export.add(FrameData(number, masks, [1.0] * count, lambda: np.zeros(0)))
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    peak = int(status["VmHWM"].split()[0]) / 1024  # Unlike getrusage, it leaves out the parent's peak.
    return peak, time.process_time() - start, len(list(folder.glob("*/*.m*")))


def main(frames: int = 3) -> None:
    """Print a line for each count of objects."""
    with tempfile.TemporaryDirectory() as folder:
        clip = Path(folder, "clip.mp4")
        write_clip(clip, demo_clip(frames, _SIZE)[0])
        peaks = []
        for count in _COUNTS:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                peak, seconds, videos = process.submit(measure, clip, count).result()
            peaks.append(peak)
            print(f"{count} objects: {videos} videos, {seconds:.1f} s of CPU time, peak {peak:.0f} MiB")
        print(f"{peaks[-1] / peaks[0]:.2f} times the memory")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
