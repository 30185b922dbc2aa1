"""Text and JSON files, in whichever encoding an editor saved them."""

import codecs
import contextlib
import json
import re
import warnings
from pathlib import Path
from typing import Any

from stv_torch.errors import InputError, InputWarning
from stv_torch.io.limits import MOST_TEXT_BYTES, check_file

_EASTERN = {"cp932": "Shift-JIS", "gbk": "GBK", "cp950": "Big5", "cp949": "EUC-KR"}


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark; else a code page of Windows."""
    check_file(path, MOST_TEXT_BYTES)
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    try:
        return content.decode(json.detect_encoding(content)).lstrip("\ufeff")
    except UnicodeDecodeError:
        return _from_code_page(content.removeprefix(codecs.BOM_UTF8), path)


def _from_code_page(content: bytes, path: Path) -> str:
    """In Western text, accented letters stand alone among plain ones. Other scripts can only be guessed."""
    text, name = content.decode("cp1252", errors="replace"), "Windows-1252"
    if not re.search(
        r"[^\0-\x7f]{3}|\ufffd|[^\0-\x7f]\\|(?<![A-Za-z])[^\0-\x7f]{2}(?![A-Za-z])|[\u0192\u2020\u2021\u2030]",
        text,
    ):
        return text
    for codec, title in _EASTERN.items():
        with contextlib.suppress(UnicodeDecodeError):
            guess = content.decode(codec)
            if not re.search(
                r"[\ue000-\uf8ff\uff61-\uff9f]", guess
            ):  # What other code pages look like in it.
                text, name = guess, title
                break
    message = (
        f"{path}: is not UTF-8, and its encoding is taken to be {name}; if names look wrong, save it as UTF-8"
    )
    warnings.warn(message, InputWarning, stacklevel=2)
    return text


def read_json(path: Path) -> Any:
    """The value in a JSON file."""
    text = read_text(path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}); export it again, as UTF-8") from None
