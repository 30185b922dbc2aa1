"""Text and JSON files, in whichever encoding an editor saved them."""

import codecs
import contextlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from stv_torch.errors import InputError
from stv_torch.io.limits import MOST_TEXT_BYTES, check_file
from stv_torch.io.warning import warn

_NOT_WESTERN = re.compile(
    r"[^\0-\x7f]{3}|[^\0-\x7f]\\|(?<![A-Za-z])[^\0-\x7f]{2}(?![A-Za-z])|[\ufffd\u0192\u2020\u2021\u2030]"
)
_FOREIGN_WORD = re.compile(rb"[A-Za-z]*(?:[\x80-\xff][\x40-\x7e]?[A-Za-z]*)+")
_SAMPLE_BYTES = 512  # Labels are short, and charset-normalizer does not judge the language of so little.
_EASTERN = r"[^\ue000-\uf8ff\uff61-\uff9f]+"  # Those are what another code page tends to look like.
# The code pages of Windows, each with the letters of its words. In a tie the choosier one, above, wins.
_CODE_PAGES = {
    "cp1251": ("Windows-1251", r"[\u0401-\u042f]?[\u0430-\u0457]+|[\u0401-\u042f]+"),
    "euc_kr": ("EUC-KR", r"[\uac00-\ud7a3]{2,}"),
    "cp932": ("Shift-JIS", _EASTERN),
    "gbk": ("GBK", _EASTERN),
    "cp950": ("Big5", _EASTERN),
}


def read_text(path: Path) -> str:
    """Read a file in UTF-8, UTF-16, UTF-32 or a Windows code page."""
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
    """Decode text that is not Unicode, and warn if its encoding is a guess.

    Western text is recognised by accented letters that stand alone among plain ones.
    """
    western = content.decode("cp1252", errors="replace")
    mostly = content.decode(errors="replace")
    if len(re.findall(r"[^\0-\x7f\ufffd]", mostly)) > 2 * mostly.count("\ufffd"):
        text = mostly
        name = "UTF-8 with stray bytes"
    elif _NOT_WESTERN.search(western):
        text, name = next(_readings(content), (western, "Windows-1252"))
    else:
        return western
    warn(f"{path}: its encoding is taken to be {name}; if names look wrong, save it as UTF-8")
    return text


def _readings(content: bytes) -> Iterator[tuple[str, str]]:
    """Yield the possible decodings of `content` and the names of their encodings, the likeliest first.

    charset-normalizer sees only the labels, since the numbers and keys around them are in no language.
    """
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(_FOREIGN_WORD.findall(content))) + b" "
    sample = words * -(-_SAMPLE_BYTES // len(words))
    guesses = from_bytes(sample, threshold=1, cp_isolation=list(_CODE_PAGES))
    oddness = {codec: guess.chaos for guess in guesses for codec in guess.could_be_from_charset}
    for codec in sorted((codec for codec in _CODE_PAGES if codec in oddness), key=oddness.__getitem__):
        name, letters = _CODE_PAGES[codec]
        with contextlib.suppress(UnicodeDecodeError):
            text = content.decode(codec)
            if all(re.fullmatch(letters, run) for run in re.findall(r"[^\0-\x7f]+", text)):
                yield text, name


def read_json(path: Path) -> Any:
    """Read a JSON file in any encoding that `read_text` knows."""
    text = read_text(path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}); export it again, as UTF-8") from None
