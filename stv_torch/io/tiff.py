"""TIFF files with the sample types and the axes that Pillow does not know."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from stv_torch.errors import InputError
from stv_torch.io.limits import MOST_MASK_BYTES, check_size

TIFF_SUFFIXES = (".tif", ".tiff")
_GREY, _RGB = 1, 2


@contextlib.contextmanager
def open_tiff(path: Path) -> Iterator[Any]:
    """Open a `TiffFile` and check its size. Any failure inside the block becomes an InputError."""
    import tifffile

    try:
        with path.open("rb") as file, tifffile.TiffFile(file) as tiff:
            page: Any = tiff.pages[0]
            check_size(page.imagelength, page.imagewidth, path)
            yield tiff
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path}: is truncated or damaged ({error}); write the file again") from None


def is_deep(page: Any) -> bool:
    """Return whether a page has samples that Pillow would refuse, wrap around or cut to 8 bits."""
    if page.dtype is None or page.photometric not in (_GREY, _RGB) or page.samplesperpixel > 4:
        return False
    return page.dtype.name not in ("bool", "uint8", *(("uint16", "float32") * (page.samplesperpixel == 1)))


def page_pixels(page: Any) -> np.ndarray | None:
    """Decode a page to (H, W) or (H, W, S). Return None if only Pillow knows its compression."""
    try:
        pixels = page.asarray(maxworkers=1)
    except (ImportError, KeyError, NotImplementedError, ValueError):
        if page.compression == 1:
            raise
        return None
    return np.moveaxis(pixels, 0, -1) if page.axes.startswith("S") else pixels


def deep_pixels(path: Path, index: int = 0) -> np.ndarray | None:
    """Read one page of a TIFF file that Pillow would not read faithfully. Return None for other files."""
    if path.suffix.lower() not in TIFF_SUFFIXES:
        return None
    with contextlib.suppress(InputError), open_tiff(path) as tiff:  # Pillow then says what is wrong.
        page = tiff.pages[index]
        return page_pixels(page) if is_deep(page) else None
    return None


def read_labels(path: Path) -> np.ndarray | None:
    """Read a TIFF file with several pages or deep samples as one array. Return None for other files."""
    if path.suffix.lower() not in TIFF_SUFFIXES:
        return None
    with contextlib.suppress(InputError), open_tiff(path) as tiff:
        first = tiff.pages[0]
        count = len(tiff.pages)
        is_planes = first.axes.startswith("S") and first.photometric != _RGB
        if (count > 1 or is_planes or is_deep(first)) and count * math.prod(first.shape) <= MOST_MASK_BYTES:
            return np.stack([page.asarray(maxworkers=1) for page in tiff.pages]).squeeze(
                0 if count == 1 else ()
            )
    return None
