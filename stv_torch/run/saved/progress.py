"""Tracked frames and the page's settings, in one SQLite file that outlasts a kill at any moment."""

import contextlib
import errno
import hashlib
import json
import shutil
import sqlite3
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping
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
from stv_torch.run.saved.prompts import VERSION

TRACKED_FILE = "tracked.sqlite"  # Version 1 had none.
# With the lock held, the log needs no shared memory, which network drives lack. A commit waits for no disk.
_SCHEMA = f"""
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    PRAGMA user_version = {VERSION};
    CREATE TABLE IF NOT EXISTS settings (name TEXT PRIMARY KEY, value TEXT);
    CREATE TABLE IF NOT EXISTS bases (number INTEGER PRIMARY KEY, description TEXT);
    CREATE TABLE IF NOT EXISTS frames (
        frame INTEGER PRIMARY KEY, basis INTEGER, direction INTEGER,
        confidence TEXT, patch TEXT, levels BLOB, outlines BLOB, is_anchor INTEGER DEFAULT 0
    );
    DELETE FROM bases WHERE number NOT IN (SELECT basis FROM frames);
"""
_OTHER_MARK = Mark(is_mended=True)  # Stands for one that has changed since. No edit makes its like.


def digest_of(mark: Mark) -> str:
    """Return a digest of all in a mark that bears on tracking."""
    described = repr((mark.mask[:4], mark.is_mended, mark.prompt and astuple(mark.prompt)))
    return hashlib.sha256(described.encode() + mark.mask.bits).hexdigest()[:16]


def digests_of(table: ObjectTable) -> dict[str, list[tuple[Any, str]]]:
    """Return the id and the digest of each mark by frame, in a form that JSON can hold."""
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
        """Replace the saved frames with `tracked`. Only those that differ are written."""
        changed = [own for frame, own in tracked.items() if self.tracked.get(frame) is not own]
        self.write(changed, gone=self.tracked.keys() - tracked.keys())
        self.tracked = dict(tracked)

    def write(self, frames: Iterable[Tracked], gone: Iterable[int] = ()) -> None:
        """Write some frames and delete others. They are not kept in `tracked`, so memory stays flat."""
        numbers = dict(self._numbers)
        with self._transaction():
            self._database.executemany("DELETE FROM frames WHERE frame = ?", [(frame,) for frame in gone])
            for own in frames:
                if own.basis not in numbers:
                    described = _described(own.basis)
                    added = self._database.execute("INSERT INTO bases VALUES (NULL, ?)", [described])
                    numbers[own.basis] = added.lastrowid or 0
                confidence = json.dumps(np.asarray(own.estimate.confidence).tolist())
                patch = json.dumps(astuple(own.estimate.patch), default=float)
                estimate = confidence, patch, own.estimate.content, own.outlines, bool(own.estimate.is_anchor)
                row = own.frame, numbers[own.basis], own.direction, *estimate
                self._database.execute("REPLACE INTO frames VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
        self._numbers.update(numbers)

    def set_all_bases(self, basis: Basis) -> None:
        """Say that every written frame was tracked from `basis`."""
        with self._transaction():
            self._database.execute("UPDATE bases SET description = ?", [_described(basis)])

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
        if database.execute("PRAGMA user_version").fetchone()[0] > VERSION:
            raise InputError(f"{self._path}: was written by a newer release; upgrade stv_torch")
        database.executescript(_SCHEMA)
        if "is_anchor" not in [column[1] for column in database.execute("PRAGMA table_info(frames)")]:
            database.execute("ALTER TABLE frames ADD COLUMN is_anchor INTEGER DEFAULT 0")  # of version 2
        self.settings = {
            name: json.loads(value) for name, value in database.execute("SELECT * FROM settings")
        }
        self.tracked = {}
        # Another video's frames can go: if its prompts were still here, they would have been refused.
        if self.settings.get("video") != fingerprint:
            database.executescript("DELETE FROM settings; DELETE FROM frames; DELETE FROM bases;")
            self.settings = {}
            self.set("video", fingerprint)
        bases = {number: _basis(text, table) for number, text in database.execute("SELECT * FROM bases")}
        self._numbers = weakref.WeakKeyDictionary()  # Objects may have gone, so new frames get new bases.
        for frame, number, direction, confidence, grid, levels, outlines, is_anchor in database.execute(
            "SELECT * FROM frames"
        ):
            x, y, step_x, step_y, (height, width) = json.loads(grid)
            patch = Patch(x, y, step_x, step_y, (int(height), int(width)))
            estimate = Packed(levels, patch, np.array(json.loads(confidence)), bool(is_anchor))
            self.tracked[frame] = Tracked(frame, bases[number], estimate, outlines, direction)


def read_progress(path: Path, fingerprint: str, table: ObjectTable) -> ProgressStore:
    """Return a closed store with the file's frames and settings. A missing or damaged file gives none.

    It reads a copy, so the file stays as it is, even if it is read-only, of an older version, or in use.
    """
    with tempfile.TemporaryDirectory() as folder:
        for name in (path.name, f"{path.name}-wal"):
            with contextlib.suppress(FileNotFoundError):
                shutil.copyfile(path.with_name(name), Path(folder, name))
        try:
            store = ProgressStore(Path(folder, path.name), fingerprint, table)
        except InputError as error:
            raise InputError(str(error).replace(folder, str(path.parent))) from None
        store.close()
    return store


def count_frames(path: Path) -> int:
    """Return how many frames a closed file holds; 0 if it is missing or cannot be read."""
    if not path.exists():
        return 0
    with contextlib.suppress(sqlite3.Error), contextlib.closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        return database.execute("SELECT COUNT(*) FROM frames").fetchone()[0]
    return 0


def _described(basis: Basis) -> str:
    ids = [None if key is GONE else key for key in basis.ids]
    described = {"reach": [basis.scope.start, basis.scope.stop], "ids": ids, "marks": digests_of(basis.table)}
    return json.dumps(described, default=int)  # The predictor's ids may be NumPy's.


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
