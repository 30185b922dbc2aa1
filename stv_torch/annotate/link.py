"""The page's link, and how a page that was left open finds the server again after a restart.

Each start has a new token. It also has a secret key, which it gives to its page and saves in a private file.
The next start takes the same port, and makes its token by signing a random challenge with that key. Anyone
may ask for the challenge, but only the old page can sign it. A token that was simply kept would go to whoever
listened on the port in between.
"""

import contextlib
import hmac
import json
import os
import secrets
from pathlib import Path
from typing import NamedTuple

_FILE = "prompts/.last-start.json"
_TOKEN_BYTES = 16  # static/api.js has the same number.


class Start(NamedTuple):
    """The port and the secret key of one start of the server."""

    port: int
    key: str


def last_start(output: Path) -> Start | None:
    """Read the last start in an output folder. A file that others could have read or written is ignored."""
    with contextlib.suppress(LookupError, OSError, TypeError, ValueError), (output / _FILE).open() as file:
        if _is_private(os.fstat(file.fileno())):
            saved = json.load(file)
            return Start(int(saved["port"]), str(saved["key"]))
    return None


def new_token(output: Path, start: Start) -> tuple[str, str]:
    """Save a start, and return its token and the challenge from which the last start's page can make that."""
    last = last_start(output)
    key = last.key if last is not None and last.port == start.port else secrets.token_hex()
    challenge = secrets.token_hex()
    with contextlib.suppress(OSError):  # The printed link works all the same.
        write_private(output / _FILE, json.dumps(start._asdict()))
    return hmac.digest(key.encode(), challenge.encode(), "sha256")[:_TOKEN_BYTES].hex(), challenge


def write_private(path: Path, text: str) -> None:
    """Write a file that only this user can read, or raise OSError."""
    path.unlink(missing_ok=True)
    with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        if not _is_private(os.fstat(file.fileno())):
            raise PermissionError("this file system keeps nothing private")
        file.write(text)


def _is_private(status: os.stat_result) -> bool:
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o077)
