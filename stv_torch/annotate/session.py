"""One video on the page: its project, the thread that works on it, and the long job that may be running."""

import base64
import time
import traceback
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from typing_extensions import Self

from stv_torch.annotate.project import Project
from stv_torch.annotate.store import Store
from stv_torch.core.devices import Helper
from stv_torch.errors import InputError
from stv_torch.io.exports.formats import Export
from stv_torch.io.palette import davis_palette
from stv_torch.io.video.frames import Video
from stv_torch.predictor import VideoPredictor
from stv_torch.run.confidence import frames_to_correct
from stv_torch.run.results import on_host

FAULTS = (InputError, MemoryError, OSError)  # which are not the program's
_GIVEN_WAY = 0.6  # Seconds: longer than a request for a picture takes.
_UNKNOWN = 255  # among confidences in hundredths

Value = TypeVar("Value")


class Progress(NamedTuple):
    """How far a job is."""

    doing: str  # "tracking" or "exporting"
    done: int
    frame: int | None = None  # the one that was tracked last


Job = Generator[Progress, None, None]


class Session:
    """All work goes through `submit`, to one thread. A job takes a turn there for each frame."""

    def __init__(self, predictor: VideoPredictor, video: Video, output: Path) -> None:
        self.video, self._output, self.store = video, output, Store(output, video)
        try:
            self.project = Project(predictor, video, self.store)
        except BaseException:
            self.store.close()
            raise
        self._worker = Helper(torch.device("cpu"))  # It is alone on the device, so MPS may have it too.
        self._job: Job | None = None
        self._progress: Progress | None = None
        self._resumes_at = 0.0
        self._worst: list[list[int]] = []
        self._revision, self._exported, self._fault = 0, list[str](), ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.submit(self.stop).result()
        self._worker.shutdown()
        self.store.close()

    def submit(self, work: Callable[[], Value]) -> Future[Value]:
        """Do `work` after all that was submitted before."""

        def run() -> Value:
            try:
                return work()
            finally:
                self._revision += 1

        return self._worker.submit(run)

    def edit(self, change: Callable[..., Value], *arguments: object) -> Value:
        """Make a change to the masks, which ends the tracking."""
        if self._progress is not None and self._progress.doing == "exporting":
            raise InputError("an export is being written; wait for it, or stop it")
        self.stop()
        self._exported, self._fault = [], ""
        return change(*arguments)

    def propagate(self) -> None:
        """Start to bring all frames up to date."""
        self._start(self._tracking())

    def export(self, formats: Sequence[str]) -> None:
        """Start to write the masks, after tracking what is out of date."""
        self._start(self._exporting(formats))

    def stop(self) -> None:
        """End the job. Tracked frames stay."""
        job, self._job, self._progress = self._job, None, None
        if job is not None:
            job.close()

    def give_way(self) -> None:
        """Hold the job for a moment, as the user is waiting for the cores. Any thread may ask."""
        self._resumes_at = time.monotonic() + _GIVEN_WAY

    def describe(self) -> dict[str, Any]:
        """All that the page shows, but for pictures and masks. Any thread may ask."""
        revision, progress, project, video = self._revision, self._progress, self.project, self.video
        marked, palette, is_done = (
            sorted(project.marked.copy().items()),
            davis_palette(),
            project.is_fresh.all(),
        )
        objects = [
            {
                "id": key,
                "name": name,
                "colour": (palette[key] * (255 / palette[key].max())).round().tolist(),
                "keyframes": [frame for frame, said in marked if key in said.speaks_of],
                "confidence": _text(
                    np.nan_to_num(100 * project.confidence.get(key, np.empty(0)), nan=_UNKNOWN)
                ),
            }
            for key, name in sorted(project.names.items())
        ]
        return {
            "revision": revision,
            "title": _readable(video.path.name if video.path else "video"),
            "output": _readable(self._output.absolute()),
            "frames": len(video),
            "height": video.size[0],
            "width": video.size[1],
            "aspect": float(video.pixel_aspect),
            "rate": float(len(video) / video.times[-1]),
            "objects": objects,
            "fresh": _text(project.is_fresh),
            "job": progress and progress._asdict(),
            "worst": self._worst if is_done else [],
            "undo": bool(project.undoable),
            "redo": bool(project.redoable),
            "exported": self._exported,
            "fault": self._fault,
        }

    def _start(self, job: Job) -> None:
        self.edit(self.submit, lambda: self._turn(job))
        self._job, self._progress = job, Progress("tracking", int(self.project.is_fresh.sum()))

    def _turn(self, job: Job) -> None:
        if job is not self._job:
            return
        try:
            if time.monotonic() < self._resumes_at:
                time.sleep(0.05)
            else:
                self._progress = next(job)
            self.submit(lambda: self._turn(job))
        except StopIteration:
            self.stop()
        except Exception as error:
            if not isinstance(error, FAULTS):
                traceback.print_exc()
            self._fault = explain(error)
            self.stop()

    def _tracking(self) -> Job:
        project = self.project
        for frame in project.track():
            if project.is_fresh.all():
                keys = project.prompted
                scores = torch.from_numpy(np.stack([project.confidence[key] for key in keys], 1))
                given = {at: [key in own.speaks_of for key in keys] for at, own in project.marked.items()}
                worst = frames_to_correct(scores, given, 3, keys)
                self._worst = [[int(found), found.object_id] for found in worst]
            yield Progress("tracking", int(project.is_fresh.sum()), frame)

    def _exporting(self, formats: Sequence[str]) -> Job:
        """Frame by frame: a whole `Result` would hold every mask at full size."""
        project, keys = self.project, self.project.checked_ids()
        labels = {key: project.names[key] for key in keys if project.names[key] != f"object {key}"}
        export = Export(self._output, formats, self.video, keys, davis_palette(), [], labels)
        yield from self._tracking()
        with export:
            for frame in range(len(self.video)):
                yield Progress("exporting", frame)
                export.add(on_host(project.result(frame)))
        self._exported = list(formats)


def explain(error: Exception) -> str:
    """One line for the page."""
    if isinstance(error, OSError):
        place = error.filename or "the output"
        return _readable(f"{place}: {error.strerror or error}; what was saved before is intact, so try again")
    if isinstance(error, FAULTS):
        return _readable(error) or "out of memory; free some, or scale the video down"
    return _readable(
        f"stv_torch failed ({error!r}); your prompts are saved, and the terminal has the details"
    )


def _readable(value: object) -> str:
    """A file's name may hold bytes that are no text."""
    return str(value).encode(errors="replace").decode()


def _text(values: np.ndarray) -> str:
    return base64.b64encode(values.round().astype(np.uint8).tobytes()).decode()
