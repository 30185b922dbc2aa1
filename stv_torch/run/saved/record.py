"""What a saved result holds beside its prompts and frames: which video it is of, and how it was made."""

import contextlib
import hashlib
import json
import os
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from typing_extensions import Self

from stv_torch.errors import InputError
from stv_torch.io.atomic import write_text
from stv_torch.io.images import list_files
from stv_torch.io.text import read_json
from stv_torch.io.video.frames import Video
from stv_torch.io.video.sources import VideoSource, open_video
from stv_torch.objects.table import ObjectTable
from stv_torch.run.saved.prompts import VERSION

_FILE = ".result.json"  # It is hidden, so that the page's folder remains one of LabelMe files.


@dataclass(frozen=True)
class Record:
    """The record of one saved result. `Record()` stands for the page's folders of versions 1 and 2."""

    fingerprint: str | None = None  # of the video
    is_of_pixels: bool = False  # whether that is of the pixels, since the video was in memory
    length: int | None = None  # of the whole video
    paths: list[str] = field(default_factory=list)  # the video's file or folder, or a file for each frame
    relative_path: str | None = None  # from the output folder, in case both are moved together
    frames: list[int] | None = None  # the start and stop of a run's range
    options: dict[str, Any] = field(default_factory=dict)  # as in `Options.record`
    summary: str = "saved by stv annotate"
    inputs: list[str] = field(default_factory=list)  # the files that the prompts were read from
    unmarked: dict[str, str] = field(default_factory=dict)  # the names of objects without a mark, by id
    class_numbers: dict[str, int] = field(default_factory=dict)  # a detector's own, by the objects' name
    run_digest: str | None = None  # of all that a run depends on; None if it cannot be resumed
    prompts_digest: str | None = None  # of the prompts' files as the run left them
    page_digest: str | None = None  # of the page's own prompts when the run ended, if it had any

    @classmethod
    def read(cls, store: Path) -> Self:
        """Read the record in the folder of a saved result."""
        path = store / _FILE
        if not path.exists():
            return cls()
        document = read_json(path)
        if not isinstance(document, dict) or not isinstance(document.get("version"), int):
            raise InputError(f"{path}: is damaged; delete it, and give the video")
        if document["version"] > VERSION:
            raise InputError(f"{path}: was written by a newer release; upgrade stv_torch")
        return cls(**{own.name: document[own.name] for own in fields(cls) if own.name in document})

    def write(self, store: Path) -> None:
        """Write the record into the folder of a saved result."""
        write_text(store / _FILE, json.dumps({"version": VERSION, **asdict(self)}, indent=1))

    def with_video(self, video: Video, output: Path) -> Self:
        """Return this record with the fingerprint and the present place of `video`."""
        whole = video.whole
        paths = [path.absolute() for path in ([whole.path] if whole.path else whole.files)]
        relative_path = None
        if whole.path:
            with contextlib.suppress(ValueError):  # Windows has none between two drives.
                relative_path = Path(os.path.relpath(whole.path.resolve(), output.resolve())).as_posix()
        return replace(
            self,
            fingerprint=video.fingerprint,
            is_of_pixels=self.is_of_pixels or not whole.files,
            length=len(whole),
            paths=list(map(str, paths)),
            relative_path=relative_path,
        )

    def with_objects(self, table: ObjectTable) -> Self:
        """Return this record with all that `table` knows and the prompts' files do not hold."""
        return replace(
            self,
            inputs=list(map(str, table.files)),
            unmarked={str(key): name for key, name in table.names.items() if key not in table.marked_frames},
            class_numbers={table.name_of(key): int(number) for key, number in table.class_numbers.items()},
        )

    def open_video(self, output: Path, given: VideoSource | None) -> Video:
        """Open the recorded range of the `given` video, or of the recorded one. Another video is refused."""
        frames = None if self.frames is None else range(*self.frames)
        video = None
        for source in self._places(output) if given is None else [given]:
            video = open_video(source, frames=frames, quick=True)
            if video.path is not None and self.length not in (None, len(video.whole)):
                video = open_video(video.path, frames=frames)  # The run skipped frames that are damaged.
            if self.is_of_pixels and video.files:
                video.fingerprint = video.pixel_fingerprint()
            if self.fingerprint in (None, video.fingerprint):
                return video
        if video is not None:
            fault = f"was made on another video than {video.path or 'this one'}"
        elif self.paths:
            fault = f"its video is no longer at {self.paths[0]}"
        else:
            fault = "does not say where its video is"
        raise InputError(f"{output}: {fault}; give the one that was segmented with --video, or as video=")

    def _places(self, output: Path) -> list[VideoSource]:
        """List the places that may hold the video now, the likeliest first."""
        if len(self.paths) != 1 or self.relative_path is None:
            return [self.paths] if self.paths and all(map(os.path.exists, self.paths)) else []
        places = [Path(self.paths[0]), (output.resolve() / self.relative_path).resolve()]
        return [place for place in dict.fromkeys(places) if place.exists()]


def prompts_digest(store: Path) -> str:
    """Return a digest of the prompts' files. It changes with any correction, whichever program makes it."""
    digest = hashlib.sha256()
    for path in list_files(store, {".json"}):
        digest.update(os.fsencode(path.name) + path.read_bytes())
    return digest.hexdigest()
