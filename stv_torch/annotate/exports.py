"""The page's exports: writing one, knowing when it is out of date, and packing it for download."""

import contextlib
import io
import zipfile
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from stv_torch.annotate.project import Project
from stv_torch.errors import InputError
from stv_torch.io.atomic import write_text
from stv_torch.io.exports.formats import Export
from stv_torch.io.video.sources import open_video
from stv_torch.run.frames import on_host

_WITH_MATTES = {"cutout", "matte", "prores"}
_WARNING = "OUT-OF-DATE.txt"
_CHUNK_BYTES = 2**20


class Record(NamedTuple):
    """An export that was written, as far as no later one has replaced it."""

    number: int
    folder: str  # within the output folder
    files: dict[str, list[str]]  # by format
    frames: list[int]  # start and stop
    reach: list[int]  # of the marks that it came from
    digest: str  # of those marks
    edge: list[float]  # grow and feather


class Exports:
    """Those of one output folder. A range goes into a folder of its own, so that it replaces no other."""

    def __init__(self, project: Project, output: Path) -> None:
        self._project = project
        self._output = output
        self.outdated: set[int] = set()  # the numbers of records

    @property
    def records(self) -> list[Record]:
        """Oldest first."""
        return [Record(*values) for values in self._project.progress.settings.get("exports", [])]

    @property
    def edge(self) -> list[float]:
        """The grow and feather of mattes, in the views and in exports."""
        return list(self._project.progress.settings.get("edge", [0, 0]))

    def folder_of(self, frames: range) -> Path:
        """Where an export of those frames goes."""
        is_whole = len(frames) == len(self._project.video)
        return self._output if is_whole else self._output / f"frames-{frames.start}-{frames[-1]}"

    def check(self, formats: Sequence[str], frames: range) -> None:
        """Raise now what `write` would raise at its start, which may be a long propagation away."""
        if self._project.editor.table.marks:
            self._export(formats, frames)

    def write(self, formats: Sequence[str], frames: range) -> Generator[int, None, None]:
        """Export fresh frames one by one, since all their masks may not fit in memory. Yields the count."""
        project = self._project
        editor = project.editor
        table = editor.table.within(range(len(project.video)))
        reaches = {editor.tracked[frame].basis.reach for frame in frames}
        reach = range(min(own.start for own in reaches), max(own.stop for own in reaches))
        source = [reach.start, reach.stop], project.digest(reach), self.edge
        folder = self.folder_of(frames).relative_to(self._output).as_posix()
        export = self._export(formats, frames)
        with _without_leftovers(self._output / folder, export), export:
            for done, frame in enumerate(frames):
                yield done
                export.add(on_host(editor.frame_result(frame, table)))
        records = []
        for old in self.records:
            kept = {
                kind: own for kind, own in old.files.items() if old.folder != folder or kind not in formats
            }
            records += [old._replace(files=kept)] if kept else []
        number = max((record.number for record in self.records), default=0) + 1
        records.append(Record(number, folder, export.files, [frames.start, frames.stop], *source))
        project.progress.set("exports", records)

    def review(self) -> None:
        """Find the exports that edits have overtaken, and say so in a file beside them."""
        records = self.records
        outdated = {
            record.number
            for record in records
            if record.digest != self._project.digest(range(*record.reach))
            or (record.edge != self.edge and _WITH_MATTES & record.files.keys())
        }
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

    def archive(self, number: int) -> Iterator[bytes]:
        """A ZIP file of an export, in pieces. Only files that we wrote are in it."""
        if (record := next((one for one in self.records if one.number == number), None)) is None:
            raise InputError("that export has been replaced by a later one; reload the page")
        names = dict.fromkeys(name for own in record.files.values() for name in own)
        paths = {name: self._output / record.folder / name for name in names}
        for path in paths.values():
            if not (path.is_file() and path.resolve().is_relative_to(self._output.resolve())):
                raise InputError(f"{path}: is no longer in the output folder; export again")
        return _zipped(paths)

    def _export(self, formats: Sequence[str], frames: range) -> Export:
        project = self._project
        table = project.editor.table.within(range(len(project.video)))
        run = replace(project.editor.run([]), objects=table, video=open_video(project.video, frames=frames))
        grow, feather = self.edge if _WITH_MATTES & set(formats) else (0, 0)
        return run.export(self.folder_of(frames), formats, grow, feather)


@contextlib.contextmanager
def _without_leftovers(folder: Path, export: Export) -> Iterator[None]:
    """A first export writes its pictures one by one. If it is stopped, they would look like a whole one."""
    paths = [folder / name for own in export.files.values() for name in own]
    new = [path for path in paths if not path.exists()]
    try:
        yield
    except BaseException:
        for path in new:
            with contextlib.suppress(OSError):
                path.unlink()
        raise


class _Pipe(io.RawIOBase):
    """Takes what a ZIP file writes, until it is drained."""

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
