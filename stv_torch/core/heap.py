"""Handing freed memory back to the system."""

import ctypes
import sys


def trim_heap() -> None:
    """Release the gaps between live blocks, which glibc keeps. Crops of changing size leave many."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
