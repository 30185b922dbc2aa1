"""The stated limits on input. They are checked on headers, before memory is taken."""

from pathlib import Path

from stv_torch.errors import InputError

MOST_SIDE = 16_384
MOST_PIXELS = 2**26
MOST_OBJECTS = 255
MOST_MASK_BYTES = 512 * 2**20
MOST_TEXT_BYTES = 64 * 2**20


def check_size(height: int, width: int, name: object) -> None:
    """Raise InputError if a picture is empty or above the limits."""
    if min(height, width) < 1:
        raise InputError(f"{name}: its size is {width}x{height}; give a picture of at least one pixel")
    if max(height, width) > MOST_SIDE or height * width > MOST_PIXELS:
        raise too_large(f"{name}: {width}x{height}")


def too_large(subject: str) -> InputError:
    """Build the error for a picture above the limits."""
    return InputError(
        f"{subject} is above the limit of {MOST_SIDE:,} pixels a side and {MOST_PIXELS:,} in all; "
        "scale it down"
    )


def check_objects(count: int, name: object) -> None:
    """Raise InputError if there are too many objects."""
    if count > MOST_OBJECTS:
        raise InputError(
            f"{name}: {count} objects are above the limit of {MOST_OBJECTS}; give fewer at a time"
        )


def check_file(path: Path, most_bytes: int) -> None:
    """Raise InputError unless `path` is a regular file of at most `most_bytes`."""
    if not path.is_file():
        raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}; check the path")
    if path.stat().st_size > most_bytes:
        raise InputError(f"{path}: is above the limit of {most_bytes >> 20} MiB; give a smaller file")
