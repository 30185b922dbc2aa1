"""The page's exports: writing one, knowing when it is out of date, and packing it for download."""

import contextlib
import io
import re
import zipfile
import zlib
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stv_torch.annotate.project import Project
from stv_torch.errors import InputError
from stv_torch.io.atomic import write_text
from stv_torch.io.exports.formats import SHAPED_BY_EDGE, Export
from stv_torch.io.exports.locking import sole_writer
from stv_torch.io.video.sources import open_video
from stv_torch.objects.edits import Drop, Edit
from stv_torch.objects.table import ObjectTable
from stv_torch.run.frames import on_host

_WARNING = "OUT-OF-DATE.txt"
_CHUNK_BYTES = 2**20
_MOST_LETTERS = 40  # Of a name within a file's name. At 4 bytes each, they fit any file system.
_OF_ONE_OBJECT = re.compile(r"(?:binary|alpha|cutout|matte|prores)/([0-9]+)(?=[/.])")


class Order(NamedTuple):
    """What the user has asked to export."""

    formats: Sequence[str]
    frames: range
    objects: Sequence[int] | None = None  # By default, all.
    invert: bool = False


class Record(NamedTuple):
    """An export that was written, without the formats that a later export has replaced."""

    number: int
    folder: str  # within the output folder
    files: dict[str, list[str]]  # by format
    frames: list[int]  # start and stop
    marked: list[int]  # start and stop of the frames whose marks it came from
    digest: str  # of those marks
    edge: list[float]  # grow and feather
    checksum: int | None = None  # of its tracked masks and its palette; the first release kept none
    names: Sequence[tuple[int, str]] = ()  # of the objects that had one


class Exports:
    """The exports in one output folder. A range gets a folder of its own, so that it replaces no other."""

    def __init__(self, project: Project, output: Path) -> None:
        self._project = project
        self._output = output
        self.outdated: set[int] = set()  # the numbers of records
        self.warnings: list[str] = []  # of the last export

    @property
    def records(self) -> list[Record]:
        """The exports that were written, oldest first."""
        return [Record(*values) for values in self._project.progress.settings.get("exports", [])]

    @property
    def edge(self) -> list[float]:
        """The grow and feather of mattes, in the views and in exports."""
        return list(self._project.progress.settings.get("edge", [0, 0]))

    def folder_of(self, frames: range) -> Path:
        """Return the folder for an export of `frames`."""
        is_whole = len(frames) == len(self._project.video)
        return self._output if is_whole else self._output / f"frames-{frames.start}-{frames[-1]}"

    def check(self, order: Order) -> None:
        """Raise now what `write` would raise at its start, which may be a long propagation away."""
        if self._project.editor.table.marks:
            self._export(order, self._marked_objects())

    def write(self, order: Order) -> Generator[int, None, None]:
        """Export fresh frames one by one, since all their masks may not fit in memory. Yields the count."""
        project = self._project
        editor = project.editor
        formats, frames = order.formats, order.frames
        table = self._marked_objects()
        if len(frames) < len(project.video):
            table = yield from self._visible_objects(order, table)
        ranges = {editor.tracked[frame].basis.scope for frame in frames}
        marked = range(min(own.start for own in ranges), max(own.stop for own in ranges))
        source = [marked.start, marked.stop], project.digest(marked), self.edge, self._checksum(frames)
        folder = self.folder_of(frames).relative_to(self._output).as_posix()
        if order.objects is not None:
            order = order._replace(objects=[key for key in order.objects if key in table.ids])
        with sole_writer(self.folder_of(frames)) as warnings:
            with self._export(order, table).all_or_nothing() as export:
                for done, frame in enumerate(frames):
                    yield done
                    export.add(on_host(editor.frame_result(frame, table)))
            self.warnings = list(warnings.values())
            warnings.clear()  # The page shows them, in place of the terminal.
        records = []
        for old in self.records:
            kept = {
                kind: own for kind, own in old.files.items() if old.folder != folder or kind not in formats
            }
            records += [old._replace(files=kept)] if kept else []
        number = max((record.number for record in self.records), default=0) + 1
        names = list(table.given_names.items())
        records.append(Record(number, folder, export.files, [frames.start, frames.stop], *source, names))
        project.progress.set("exports", records)

    def review(self) -> None:
        """Find the exports that edits have overtaken, and say so in a file beside them."""
        records = self.records
        outdated = {record.number for record in records if self._is_outdated(record)}
        for folder in {record.folder for record in records}:
            kinds = [
                kind
                for one in records
                if one.folder == folder and one.number in outdated
                for kind in one.files
            ]
            text = f"These exports are older than the last edit in stv annotate: {', '.join(kinds)}.\n"
            path = self._output / folder / _WARNING
            with contextlib.suppress(OSError):  # The page says so too.
                if not kinds:
                    path.unlink(missing_ok=True)
                elif path.parent.is_dir() and not (path.exists() and path.read_text() == text):
                    write_text(path, text)
        self.outdated = outdated

    def archive(self, number: int) -> tuple[str, Iterator[bytes]]:
        """Return the name and the pieces of an export's ZIP file. It holds only files that we wrote."""
        if (record := next((one for one in self.records if one.number == number), None)) is None:
            raise InputError("that export has been replaced by a later one; reload the page")
        names = dict.fromkeys(name for own in record.files.values() for name in own)
        paths = {_with_object_name(name, record): self._output / record.folder / name for name in names}
        for path in paths.values():
            if not (path.is_file() and path.resolve().is_relative_to(self._output.resolve())):
                raise InputError(f"{path}: is no longer in the output folder; export again")
        source = self._project.video.path
        title = "" if source is None else source.absolute().name if source.is_dir() else source.stem
        parts = [_for_file_name(title) or "video", record.folder.strip("."), *record.files]
        return "-".join(filter(None, parts)) + ".zip", _zipped(paths)

    def _is_outdated(self, record: Record) -> bool:
        frames = range(*record.frames)
        return (
            record.digest != self._project.digest(range(*record.marked))
            or (record.edge != self.edge and not record.files.keys().isdisjoint(SHAPED_BY_EDGE))
            or not all(map(self._project.editor.is_fresh, frames))
            or record.checksum not in (None, self._checksum(frames))
        )

    def _checksum(self, frames: range) -> int:
        checksum = zlib.crc32(self._palette().tobytes())
        for frame in frames:
            checksum = zlib.crc32(self._project.editor.tracked[frame].outlines, checksum)
        return checksum

    def _palette(self) -> np.ndarray:
        palette = self._project.progress.settings.get("palette", self._project.editor.table.palette)
        return np.array(palette, np.uint8).reshape(-1, 3)

    def _marked_objects(self) -> ObjectTable:
        table = self._project.editor.table.within(range(len(self._project.video)))
        return replace(table, palette=self._palette())

    def _visible_objects(self, order: Order, table: ObjectTable) -> Generator[int, None, ObjectTable]:
        """Return `table` without the objects that never show in an export, unless that leaves none of it."""
        unseen = set(table.ids)
        for frame in order.frames:
            if unseen and (labels := self._project.labels(frame)) is not None:
                unseen -= set(np.flatnonzero(np.bincount(labels.ravel())).tolist())
                yield 0
        if unseen.issuperset(order.objects or table.ids):
            return table
        return table.apply(Edit(key, Drop.OBJECT) for key in unseen)[0]

    def _export(self, order: Order, table: ObjectTable) -> Export:
        project = self._project
        video = open_video(project.video, frames=order.frames)
        grow, feather = (0, 0) if set(order.formats).isdisjoint(SHAPED_BY_EDGE) else self.edge
        return Export(
            self.folder_of(order.frames),
            order.formats,
            video,
            table.ids,
            table.palette,
            table.files,
            table.given_names,
            grow=grow,
            feather=feather,
            device=project.editor.footage.device,
            objects=order.objects,
            invert=order.invert,
        )


def _with_object_name(path: str, record: Record) -> str:
    """Add an object's name after its id in a file's path, so that prores/1.mov becomes prores/1-cat.mov."""
    if (match := _OF_ONE_OBJECT.match(path)) is None:
        return path
    name = _for_file_name(dict(record.names).get(int(match[1]), ""))
    return f"{match[0]}-{name}{path[match.end() :]}" if name else path


def _for_file_name(text: str) -> str:
    """Keep the letters and digits of a text, with hyphens between its words."""
    return re.sub(r"\W+", "-", text)[:_MOST_LETTERS].strip("-")


class _Pipe(io.RawIOBase):
    """A stream that holds what a ZIP file writes, until it is drained."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def write(self, content: Any) -> int:
        self._pieces.append(bytes(content))
        return len(content)

    def drain(self) -> bytes:
        content = b"".join(self._pieces)
        self._pieces.clear()
        return content


def _zipped(paths: dict[str, Path]) -> Iterator[bytes]:
    pipe = _Pipe()
    with zipfile.ZipFile(pipe, "w") as archive:
        for name, path in paths.items():
            entry = zipfile.ZipInfo.from_file(path, name, strict_timestamps=False)
            with path.open("rb") as source, archive.open(entry, "w") as member:
                while chunk := source.read(_CHUNK_BYTES):
                    member.write(chunk)
                    yield pipe.drain()
    yield pipe.drain()
