"""Warnings about input. A mistake that is repeated in many files is reported once."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

from stv_torch.errors import InputWarning

_DETAILS = re.compile(r"'[^']*'|[0-9]+")  # Names and numbers, in which repeats of one mistake differ.
# For each kind of mistake, the first message about each file. None while warnings are not held back.
_HELD: ContextVar[dict[str, dict[str, str]] | None] = ContextVar("held_warnings", default=None)


def warn(message: str) -> None:
    """Issue an InputWarning of the form "FILE: what is wrong; what to do"."""
    held = _HELD.get()
    if held is None:
        warnings.warn(message, InputWarning, stacklevel=2)
        return
    file, _, text = message.partition(": ")
    held.setdefault(_DETAILS.sub("", text or message), {}).setdefault(file, message)


@contextlib.contextmanager
def merged_warnings(*, silent: bool = False) -> Iterator[None]:
    """Hold back what `warn` is given in this block, and then issue one warning for each kind of mistake.

    With `silent` nothing is issued, which is for reading files a second time.
    """
    held: dict[str, dict[str, str]] = {}
    token = _HELD.set(held)
    try:
        yield
    finally:
        _HELD.reset(token)
        for messages in () if silent else held.values():
            first, *others = messages.values()
            warn(f"{first} (and likewise {len(others)} more)" if others else first)
