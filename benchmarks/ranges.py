"""The cost of a range at the end of a long MP4, against that of the same frames as a file of their own."""

import statistics
import tempfile
import time
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import typer

import stv_torch as stv
from benchmarks.mattes import CLIPS, compose

LONG = 10_000
RANGE = 50
GROUP = 250  # Frames from one key frame to the next, as x264 has it. The range lies at the end of a group.


def encode(path: Path, frames: list[np.ndarray]) -> Path:
    with av.open(str(path), "w") as container:
        options = {"preset": "veryfast", "g": str(GROUP), "sc_threshold": "0"}
        stream = container.add_stream("libx264", 25, options=options)
        stream.height, stream.width = frames[0].shape[:2]
        for index, pixels in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(pixels, format="rgb24")
            frame.pts = index
            frame.time_base = Fraction(1, 25)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def repeat(source: Path, path: Path, times: int) -> Path:
    """The packets of `source` over and over, which is much quicker than encoding so many frames."""
    with av.open(str(path), "w") as container:
        stream = None
        for turn in range(times):
            with av.open(str(source)) as group:
                template = group.streams.video[0]
                stream = stream or container.add_stream_from_template(template)
                for packet in group.demux(template):
                    if packet.size:
                        packet.pts += turn * template.duration
                        packet.dts += turn * template.duration
                        packet.stream = stream
                        container.mux(packet)
    return path


def main(height: int = 480, preset: str = "fast", runs: int = 3) -> None:
    """Each run goes from the file to PNG masks. The two take turns, and medians are shown."""
    clip = compose(*CLIPS["hairy cat"], height)
    there_and_back = [*range(len(clip.frames)), *range(len(clip.frames) - 2, 0, -1)]
    order = [there_and_back[index % len(there_and_back)] for index in range(GROUP)]
    frames = [clip.frames[index] for index in order]
    mask = clip.alpha[order[-RANGE]] > 0.5
    stv.segment(clip.frames[:3], clip.alpha[0] > 0.5, preset=preset)  # It loads the models.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        long = repeat(encode(folder / "group.mp4", frames), folder / "long.mp4", LONG // GROUP)
        short = encode(folder / "short.mp4", frames[-RANGE:])
        sources = {"range": (long, range(LONG - RANGE, LONG)), "file": (short, None)}
        times: dict[str, list[tuple[float, float]]] = {kind: [] for kind in sources}
        for _ in range(runs):
            for kind, (video, numbers) in sources.items():
                cpu = time.process_time()
                wall = time.perf_counter()
                stv.stream(video, mask, frames=numbers, preset=preset).save(folder / kind)
                times[kind].append((time.process_time() - cpu, time.perf_counter() - wall))
    for place, clock in enumerate(("CPU", "wall")):
        part, whole = (statistics.median(run[place] for run in times[kind]) for kind in sources)
        print(f"{clock} seconds: range {part:.2f}, file {whole:.2f}, ratio {part / whole:.2f}")


if __name__ == "__main__":
    typer.run(main)
