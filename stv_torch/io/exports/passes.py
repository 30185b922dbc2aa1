"""Writing a video for each of many objects, a few objects at a time.

Each open video takes file handles and an encoder's memory. So the first few objects are written as the
frames arrive, while the masks are kept in a temporary file. The source is then read again for each
further group of objects.
"""

import contextlib
import tempfile
import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from stv_torch.io.exports.destination import Destination
from stv_torch.io.exports.job import Format, Frame, FrameData, Job, Write

OBJECTS_IN_A_PASS = 5


@contextlib.contextmanager
def writing_in_passes(parts: Sequence[Format], job: Job, destination: Destination) -> Iterator[Write]:
    """Yield a function that writes a frame in each of `parts`. Any further passes run when the body ends."""
    clips = [part for part in parts if part.has_encoder_per_object]
    starts = range(0, len(job.ids), OBJECTS_IN_A_PASS)
    groups = [job._replace(ids=job.ids[start : start + OBJECTS_IN_A_PASS]) for start in starts]
    if not clips or len(groups) < 2:
        with _writers([(part, job) for part in parts], destination) as write:
            yield write
        return
    with tempfile.TemporaryFile(dir=destination.folder) as spool:
        lengths = []

        def write_and_keep(frame: Frame) -> None:
            write(frame)
            lengths.append(spool.write(zlib.compress(frame.ids.astype(np.int32).tobytes(), 1)))

        first_pass = [(part, groups[0] if part in clips else job) for part in parts]
        with _writers(first_pass, destination) as write:
            yield write_and_keep
        for group in groups[1:]:
            spool.seek(0)
            with _writers([(part, group) for part in clips], destination) as write:
                for number, length in zip(job.video.numbers, lengths, strict=True):
                    ids = np.frombuffer(zlib.decompress(spool.read(length)), np.int32).reshape(job.video.size)
                    write(Frame(job, FrameData(number, ids, [], _no_probabilities)))


@contextlib.contextmanager
def _writers(parts: Sequence[tuple[Format, Job]], destination: Destination) -> Iterator[Write]:
    def write(frame: Frame) -> None:
        for writer in writers:
            writer(frame)

    with contextlib.ExitStack() as stack:
        writers = [stack.enter_context(part.writer(job, destination)) for part, job in parts]
        yield write
    writers.clear()  # They hold their encoders.


def _no_probabilities() -> np.ndarray:
    raise AssertionError("a later pass has only the masks")
