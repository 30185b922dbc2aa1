"""Reading the saved result of an output folder."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from typing_extensions import Self

from stv_torch.errors import InputError, InputWarning
from stv_torch.io.video.frames import Video
from stv_torch.io.video.sources import VideoSource
from stv_torch.objects.edits import Edit
from stv_torch.objects.table import ObjectTable
from stv_torch.run.editing.tracked import Tracked
from stv_torch.run.saved.folder import UNFINISHED, find_store
from stv_torch.run.saved.progress import TRACKED_FILE, read_progress
from stv_torch.run.saved.prompts import PromptFiles
from stv_torch.run.saved.record import Record


@dataclass(frozen=True)
class SavedResult:
    """All that a store holds. Frames go by their numbers in the whole video."""

    store: Path
    record: Record  # with the place where the video is now
    video: Video  # the whole one
    table: ObjectTable
    tracked: dict[int, Tracked]
    frames: range  # that make the result

    @classmethod
    def read(cls, output: Path, video: VideoSource | None) -> Self | None:
        """Read an output folder without changing it. Return None if it has no saved result.

        Raises:
            InputError: if its only run is unfinished, or its video is missing or is not `video`.
        """
        if not output.is_dir():
            fault = "is a file" if output.exists() else "no such folder"
            raise InputError(f"{output}: {fault}; give the output folder of an earlier run")
        store = find_store(output)
        if (output / UNFINISHED).is_dir():
            advice = "wait for it, or if it was stopped, run the same command again to finish it"
            if store is None:
                raise InputError(f"{output}: is incomplete, as its run has not ended; {advice}")
            message = f"{output}: this is the earlier result, since a later run is incomplete; {advice}"
            warnings.warn(message, InputWarning, stacklevel=2)
        if store is None:
            return None
        record = Record.read(store)
        source = record.open_video(output, video)
        table = read_table(PromptFiles(store, source.whole, source.fingerprint), record)
        progress = read_progress(store / TRACKED_FILE, source.fingerprint, table)
        table = described(table, record, progress.settings)
        frames = source.whole.numbers
        if len(progress.tracked) < len(frames):
            frames = range(*(record.frames or progress.settings.get("span") or [len(frames)]))
        return cls(store, record.with_video(source, output), source.whole, table, progress.tracked, frames)

    def named_options(self) -> dict[str, Any]:
        """Return the arguments of `Options.of` that the result was made with, as far as names give them."""
        options = {name: value for name, value in self.record.options.items() if value is not None}
        if custom := [name for name, value in options.items() if value == "custom"]:
            message = (
                f"{self.store.parent}: was made with a program's own {' and '.join(custom)}, "
                "so corrections are tracked with the default instead"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        return {name: value for name, value in options.items() if name not in custom}

    @property
    def fingerprint(self) -> str:
        """The fingerprint of the video, as the store's files have it."""
        assert self.record.fingerprint is not None
        return self.record.fingerprint

    @property
    def stale_frames(self) -> list[int]:
        """The frames of the result that have not been tracked since the last edit that bears on them."""
        missing = {frame for frame in self.frames if frame not in self.tracked}
        if not self.table.marks:  # A detector found nothing.
            return sorted(missing)
        return [at for at in self.frames if at in missing or not self.tracked[at].is_fresh(self.table)]

    @property
    def confidence(self) -> np.ndarray:
        """(T, N) as the frames were tracked. Every frame must have been."""
        estimates = (self.tracked[at].estimate_for(self.table, self.video.size) for at in self.frames)
        return np.array([estimate.scores for estimate in estimates], float)


def read_table(prompts: PromptFiles, record: Record) -> ObjectTable:
    """Read the objects and their marks."""
    unmarked = [Edit(int(key), name) for key, name in record.unmarked.items()]
    return ObjectTable().apply([*unmarked, *prompts.read()])[0]


def described(table: ObjectTable, record: Record, settings: Mapping[str, Any]) -> ObjectTable:
    """Return `table` with the saved palette, class numbers and input files."""
    palette = settings.get("palette")
    names = {key: table.name_of(key) for key in table.ids}
    return replace(
        table,
        palette=table.palette if palette is None else np.array(palette, np.uint8).reshape(-1, 3),
        files=tuple(map(Path, record.inputs)),
        class_numbers={
            key: record.class_numbers[name] for key, name in names.items() if name in record.class_numbers
        },
    )
