"""The search in FAISS. It also runs as a script, which must load neither torch nor this package."""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

_TRAINING_REGIONS = 16_000
_REGIONS_PER_LIST = 40


def search(frames: np.ndarray, count: int, probes: int | None, threads: int) -> list[np.ndarray]:
    """Squared distances and indices, both (T R, count), of (T, R, D) frames. A missing index is -1."""
    import faiss  # It brings a second OpenMP runtime, so only those who need it load it.

    faiss.omp_set_num_threads(threads)
    dimensions = frames.shape[2]
    index: faiss.Index = faiss.IndexFlatL2(dimensions)
    regions = frames.reshape(-1, dimensions)
    training = regions[:: max(1, len(regions) // _TRAINING_REGIONS)]
    if probes is not None and len(training) >= _REGIONS_PER_LIST * probes:
        index = faiss.IndexIVFFlat(index, dimensions, len(training) // _REGIONS_PER_LIST)
        index.cp.niter = 4
        index.nprobe = probes
        index.train(training)
    found = []
    for frame in frames:
        index.add(frame)
        found.append(index.search(frame, count))
    return [np.concatenate(part) for part in zip(*found, strict=True)]


def search_in_new_process(
    frames: np.ndarray, count: int, probes: int | None, threads: int
) -> list[np.ndarray]:
    """What `search` gives, without loading FAISS into this process."""
    with TemporaryDirectory() as folder:
        np.save(Path(folder, "frames.npy"), frames)
        child = subprocess.run(
            [sys.executable, __file__, folder, str(count), str(probes or 0), str(threads)],
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
        if child.returncode:
            lines = child.stderr.decode(errors="replace").strip().splitlines()
            cause = lines[-1] if lines else f"exit status {child.returncode}"
            raise ChildProcessError(
                f"the neighbour search failed ({cause}); check that {sys.executable} can import faiss"
            )
        with np.load(Path(folder, "found.npz")) as found:
            return list(found.values())


def _main(folder: str, count: str, probes: str, threads: str) -> None:
    frames = np.load(Path(folder, "frames.npy"))
    np.savez(Path(folder, "found.npz"), *search(frames, int(count), int(probes) or None, int(threads)))


if __name__ == "__main__":
    _main(*sys.argv[1:])
