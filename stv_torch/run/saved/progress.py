"""Tracked frames and the page's settings, in one SQLite file that outlasts a kill at any moment."""

import contextlib
import errno
import hashlib
import json
import sqlite3
import weakref
from collections.abc import Iterator, Mapping
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from stv_torch.core.packing import Packed
from stv_torch.core.patches import Patch
from stv_torch.errors import InputError
from stv_torch.objects.marks import Mark
from stv_torch.objects.table import ObjectTable
from stv_torch.run.editing.tracked import GONE, Basis, Tracked

_VERSION = 2  # The same as the prompts'. Version 1 had no such file.
# With the lock held, the log needs no shared memory, which network drives lack. A commit waits for no disk.
_SCHEMA = f"""
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    PRAGMA user_version = {_VERSION};
    CREATE TABLE IF NOT EXISTS settings (name TEXT PRIMARY KEY, value TEXT);
    CREATE TABLE IF NOT EXISTS bases (number INTEGER PRIMARY KEY, description TEXT);
    CREATE TABLE IF NOT EXISTS frames (
        frame INTEGER PRIMARY KEY, basis INTEGER, direction INTEGER,
        confidence TEXT, patch TEXT, levels BLOB, outlines BLOB
    );
    DELETE FROM bases WHERE number NOT IN (SELECT basis FROM frames);
"""
_OTHER_MARK = Mark(is_mended=True)  # Stands for one that has changed since. No edit makes its like.


def digest_of(mark: Mark) -> str:
    """Tells a mark from others, as far as tracking goes."""
    described = repr((mark.mask[:4], mark.is_mended, mark.prompt and astuple(mark.prompt)))
    return hashlib.sha256(described.encode() + mark.mask.bits).hexdigest()[:16]


def digests_of(table: ObjectTable) -> dict[str, list[tuple[Any, str]]]:
    """By frame, the id and the digest of each mark, as JSON can hold them."""
    return {str(at): [(key, digest_of(mark)) for key, mark in own.items()] for at, own in table.marks.items()}


class ProgressStore:
    """Each frame is saved with the digests of the marks that it came from.

    So whether it is stale is worked out anew on opening, and never has to be kept in step with the prompts.
    """

    def __init__(self, path: Path, fingerprint: str, table: ObjectTable) -> None:
        """Open the file, for the marks in `table`. A damaged one is put aside, as it can be made again."""
        self._path = path
        self._numbers: weakref.WeakKeyDictionary[Basis, int] = weakref.WeakKeyDictionary()
        self.settings: dict[str, Any] = {}
        self.tracked: dict[int, Tracked] = {}  # as saved
        self.was_damaged = False
        try:
            self._open(fingerprint, table)
        except (LookupError, TypeError, ValueError, sqlite3.DatabaseError) as error:
            with contextlib.suppress(AttributeError):
                self.close()
            if isinstance(error, InputError):
                raise
            if isinstance(error, sqlite3.OperationalError):  # The disk's fault, and not the file's.
                raise OSError(errno.EIO, str(error), str(path)) from None
            path.replace(path.with_suffix(".damaged"))
            self.was_damaged = True
            self._open(fingerprint, table)

    def close(self) -> None:
        """End the use of the file."""
        self._database.close()

    def set(self, name: str, value: Any) -> None:
        """Save one of the `settings`."""
        with self._transaction():
            self._database.execute("REPLACE INTO settings VALUES (?, ?)", (name, json.dumps(value)))
        self.settings = self.settings | {name: value}

    def save(self, tracked: Mapping[int, Tracked]) -> None:
        """Make the saved frames these. Only those that differ are written."""
        numbers = dict(self._numbers)
        with self._transaction():
            gone = [(frame,) for frame in self.tracked.keys() - tracked.keys()]
            self._database.executemany("DELETE FROM frames WHERE frame = ?", gone)
            for frame, own in tracked.items():
                if self.tracked.get(frame) is own:
                    continue
                if own.basis not in numbers:
                    added = self._database.execute(
                        "INSERT INTO bases VALUES (NULL, ?)", [_described(own.basis)]
                    )
                    numbers[own.basis] = added.lastrowid or 0
                levels, patch, confidence = own.estimate[:3]
                texts = json.dumps(np.asarray(confidence).tolist()), json.dumps(astuple(patch), default=float)
                row = frame, numbers[own.basis], own.direction, *texts, levels, own.outlines
                self._database.execute("REPLACE INTO frames VALUES (?, ?, ?, ?, ?, ?, ?)", row)
        self._numbers.update(numbers)
        self.tracked = dict(tracked)

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            with self._database:
                yield
        except sqlite3.Error as error:
            raise OSError(errno.EIO, str(error), str(self._path)) from None

    def _open(self, fingerprint: str, table: ObjectTable) -> None:
        database = self._database = sqlite3.connect(self._path, check_same_thread=False)
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        if database.execute("PRAGMA user_version").fetchone()[0] > _VERSION:
            raise InputError(f"{self._path}: was written by a newer release; upgrade stv_torch")
        database.executescript(_SCHEMA)
        self.settings = {
            name: json.loads(value) for name, value in database.execute("SELECT * FROM settings")
        }
        self.tracked = {}
        if (
            self.settings.get("video") != fingerprint
        ):  # Its prompts are gone, or they would have been refused.
            database.executescript("DELETE FROM settings; DELETE FROM frames; DELETE FROM bases;")
            self.settings = {}
            self.set("video", fingerprint)
        bases = {number: _basis(text, table) for number, text in database.execute("SELECT * FROM bases")}
        self._numbers = weakref.WeakKeyDictionary()  # Objects may have gone, so new frames get new bases.
        for frame, number, direction, confidence, grid, levels, outlines in database.execute(
            "SELECT * FROM frames"
        ):
            x, y, step_x, step_y, (height, width) = json.loads(grid)
            patch = Patch(x, y, step_x, step_y, (int(height), int(width)))
            estimate = Packed(levels, patch, np.array(json.loads(confidence)))
            self.tracked[frame] = Tracked(frame, bases[number], estimate, outlines, direction)


def _described(basis: Basis) -> str:
    ids = [None if key is GONE else key for key in basis.ids]
    return json.dumps(
        {"reach": [basis.reach.start, basis.reach.stop], "ids": ids, "marks": digests_of(basis.table)}
    )


def _basis(text: str, table: ObjectTable) -> Basis:
    """A saved basis, whose marks are those of `table` wherever they are still the same."""
    described = json.loads(text)

    def mark_of(object_id: int, frame: int, digest: str) -> Mark:
        mark = table.mark(object_id, frame)
        return mark if mark is not None and digest_of(mark) == digest else _OTHER_MARK

    marks = {
        int(frame): {key: mark_of(key, int(frame), digest) for key, digest in own}
        for frame, own in described["marks"].items()
    }
    ids = tuple(key if key in table.marked_frames else GONE for key in described["ids"])
    return Basis(ObjectTable({}, marks), range(*described["reach"]), ids)
