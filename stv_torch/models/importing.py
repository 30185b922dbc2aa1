"""Importing a library without changing the caller's warning filters."""

import contextlib
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import torch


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


def import_transformers() -> ModuleType:
    """Import and return the `transformers` package, leaving the caller's warning filters as they were.

    Raises:
        ImportError: if the installed torch is too old for this `transformers`. The message says what to
            install.
    """
    with keeping_warning_filters():
        import transformers
    if not transformers.is_torch_available():
        raise ImportError(
            f"transformers {transformers.__version__} needs a newer torch than {torch.__version__}; "
            'upgrade torch, or run pip install "transformers<5.19"',
            name="transformers",
        )
    return transformers
