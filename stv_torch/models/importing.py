"""Importing a library without changing the caller's warning filters."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def keeping_warning_filters() -> Iterator[None]:
    """Take out the warning filters that the body adds, as many libraries do when they are imported.

    `warnings.catch_warnings` would also put back how warnings are shown, behind the back of other threads.
    """
    filters: Any = warnings.filters
    before = list(filters)
    try:
        yield
    finally:
        filters[:] = before
