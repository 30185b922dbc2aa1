"""The record of which formats an output folder holds, and from which masks each was made."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

HISTORY_FILE = ".stv-exports.json"


class Entry(NamedTuple):
    """The last export of one format."""

    file: str  # one of its files; if that is gone, the user has removed the format
    checksum: str  # of the masks and the names
    options: dict[str, Any]  # grow, feather, objects and invert


def read_history(folder: Path) -> dict[str, Entry]:
    """Return the entry of each format that is still in `folder`. A damaged record counts as empty."""
    try:
        document = json.loads((folder / HISTORY_FILE).read_bytes())
        entries = {
            name: Entry(entry["file"], entry["checksum"], dict(entry["options"]))
            for name, entry in document.items()
        }
        return {name: entry for name, entry in entries.items() if (folder / entry.file).exists()}
    except (OSError, AttributeError, KeyError, TypeError, ValueError):
        return {}


def encode_history(entries: Mapping[str, Entry]) -> bytes:
    """Return the content of `HISTORY_FILE`."""
    return json.dumps({name: entry._asdict() for name, entry in entries.items()}, sort_keys=True).encode()


def earlier_exports(folder: Path) -> list[tuple[list[str], dict[str, Any]]]:
    """List the formats and keyword arguments of the calls to `save` that rewrite all that `folder` holds."""
    calls: dict[str, tuple[list[str], dict[str, Any]]] = {}
    for name, entry in read_history(folder).items():
        calls.setdefault(repr(entry.options), ([], entry.options))[0].append(name)
    return list(calls.values())
