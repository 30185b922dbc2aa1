"""Text and JSON files, in whichever encoding an editor saved them."""

import codecs
import contextlib
import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from stv_torch.errors import InputError, InputWarning
from stv_torch.io.limits import MOST_TEXT_BYTES, check_file

_NOT_WESTERN = re.compile(
    r"[^\0-\x7f]{3}|[^\0-\x7f]\\|(?<![A-Za-z])[^\0-\x7f]{2}(?![A-Za-z])|[\ufffd\u0192\u2020\u2021\u2030]"
)
_EASTERN = r"[^\ue000-\uf8ff\uff61-\uff9f]+"  # Those are what another code page tends to look like.
_CODE_PAGES = (  # Each with the pattern of its words, the choosiest first.
    ("cp1251", "Windows-1251", r"[\u0401-\u042f]?[\u0430-\u0457]{2,}"),
    ("euc_kr", "EUC-KR", r"[\uac00-\ud7a3]{2,}"),
    ("cp932", "Shift-JIS", _EASTERN),
    ("gbk", "GBK", _EASTERN),
    ("cp950", "Big5", _EASTERN),
)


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
    western = content.decode("cp1252", errors="replace")
    mostly = content.decode(errors="replace")
    if len(re.findall(r"[^\0-\x7f\ufffd]", mostly)) > 2 * mostly.count("\ufffd"):
        text, name = mostly, "UTF-8 with stray bytes"
    elif _NOT_WESTERN.search(western):
        text, name = next(_readings(content), (western, "Windows-1252"))
    else:
        return western
    message = f"{path}: its encoding is taken to be {name}; if names look wrong, save it as UTF-8"
    warnings.warn(message, InputWarning, stacklevel=2)
    return text


def _readings(content: bytes) -> Iterator[tuple[str, str]]:
    for codec, name, word in _CODE_PAGES:
        with contextlib.suppress(UnicodeDecodeError):
            text = content.decode(codec)
            if all(re.fullmatch(word, run) for run in re.findall(r"[^\0-\x7f]+", text)):
                yield text, name


def read_json(path: Path) -> Any:
    """The value in a JSON file."""
    text = read_text(path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}); export it again, as UTF-8") from None
