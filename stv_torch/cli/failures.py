"""What the program says when a run is stopped, or runs out of memory."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

from stv_torch.cli.output import note

# How torch, OpenCV and C++ word a failed allocation on the CPU. None of them raises a MemoryError.
_NO_MEMORY = ("can't allocate memory", "not enough memory", "Insufficient memory", "bad_alloc")
_ADVICE = (
    "out of memory; free some, or take fewer frames with --frames, fewer objects or exports at a time, "
    "--preset fast or a smaller copy of the video"
)


def memory_advice(error: BaseException) -> str | None:
    """Return what to lower if `error` says that memory ran out, and else None."""
    if isinstance(error, MemoryError):
        return str(error) if "ran out of memory" in str(error) else _ADVICE  # A GPU's has advice of its own.
    if isinstance(error, OSError):
        return _ADVICE if error.errno == errno.ENOMEM else None
    return _ADVICE if any(words in str(error) for words in _NO_MEMORY) else None


@contextlib.contextmanager
def telling_what_is_kept(output: Path) -> Iterator[None]:
    """Say what an output folder holds if the block is interrupted or runs out of memory."""
    try:
        yield
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt) or memory_advice(error):
            from stv_torch.run.saved.folder import describe_state

            note(describe_state(output))
        raise
