"""One video on the page: its project, the thread that works on it, and the long job that may be running."""

import contextlib
import secrets
import threading
import time
import traceback
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import NamedTuple, TypeVar

import torch
from typing_extensions import Self

from stv_torch.anchors.sam import SamAnchors
from stv_torch.annotate.downloads import ModelDownload
from stv_torch.annotate.exports import Exports, Order
from stv_torch.annotate.project import Project
from stv_torch.core.devices import Helper
from stv_torch.errors import InputError
from stv_torch.io.exports.replacing import ReplaceError
from stv_torch.io.video.frames import Video
from stv_torch.models.loading import models_are_missing
from stv_torch.objects.edits import Drop, Edit
from stv_torch.objects.marks import Mark
from stv_torch.objects.prompt import Prompt
from stv_torch.predictor import VideoPredictor

FAULTS = (InputError, MemoryError, OSError)  # which are not the program's
_GIVEN_WAY = 0.6  # Seconds: longer than a request for a picture takes.
_PAUSE = 0.05  # Seconds between two looks at whether the user still waits.
_SEARCH_DELAY = 1.0  # Seconds. The first picture comes before the search for cuts.

Value = TypeVar("Value")


class Progress(NamedTuple):
    """How far a job is."""

    doing: str  # "tracking", "reaching" a frame to correct it, "searching" for cuts, or "exporting"
    done: int
    total: int
    frame: int | None = None  # the one that was tracked last


class _Job(NamedTuple):
    steps: Generator[Progress, None, None]
    ended: Future[None]
    if_stopped: str  # what to tell the user


class Session:
    """The work of one page. It all goes through `submit` to one thread, where a job has a turn a frame."""

    def __init__(self, predictor: VideoPredictor, video: Video, output: Path) -> None:
        self.video = video
        self.output = output
        self.project = Project(predictor.init_state(video)["_editor"], output)
        self.exports = Exports(self.project, output)
        anchors = predictor._options.preset.anchors
        self.models = ModelDownload(anchors.model if isinstance(anchors, SamAnchors) else None, self._refresh)
        self.key = secrets.token_hex()  # It tells this start from others; see link.py.
        self.revision = 0  # It grows with every change.
        self.progress: Progress | None = None
        self.worst: list[tuple[int, int]] = []
        self.exported: list[str] = []  # the formats of an export that has just ended
        self.fault = ""
        self.notice = ""
        if self.project.progress.was_damaged:
            self.notice = "The file of tracked masks was damaged. Your marks are intact: propagate again."
        self._worker = Helper(torch.device("cpu"))  # It is alone on the device, so MPS may have it too.
        self._searcher = Helper(torch.device("cpu"))
        self._encoder = Helper(self.project.editor.footage.device)
        self._viewed: int | None = None  # the frame on which a prompt is expected
        self._ending = threading.Event()
        self._job: _Job | None = None
        self._resumes_at = 0.0

    def __enter__(self) -> Self:
        self.models.start()
        self._refresh()
        self._searcher.submit(self._search_cuts)
        return self

    def __exit__(self, *_: object) -> None:
        self._ending.set()
        self._searcher.shutdown()
        self.submit(self.stop).result()
        self._worker.shutdown()
        self._encoder.shutdown()
        self.project.close()

    def submit(self, work: Callable[[], Value]) -> Future[Value]:
        """Do `work` after all that was submitted before."""

        def run() -> Value:
            try:
                return work()
            finally:
                if self._job is None:
                    self._review()
                self.revision += 1

        return self._worker.submit(run)

    def submit_command(self, work: Callable[[], Value]) -> Future[Value]:
        """Submit what the user has asked for, which ends the last notice."""

        def run() -> Value:
            self.notice = ""
            return work()

        return self.submit(run)

    def prepare(self, frame: int) -> None:
        """Encode a frame that the user looks at, so that a first prompt on it is answered sooner."""

        def encode() -> None:
            is_idle = self._job is None and self.models.status.stage == "ready" and not self._ending.is_set()
            if is_idle and frame == self._viewed:
                try:
                    self.project.editor.prepare(frame)
                except FAULTS:
                    pass  # A prompt on that frame will fail alike, and tell the user.
                except Exception:
                    traceback.print_exc()

        self._viewed = frame
        self._worker.submit(lambda: self._encoder.submit(encode))  # On MPS, that is the worker's thread.

    def change(self, work: Callable[..., Value], *arguments: object) -> Value:
        """Do something that ends the tracking, and that must wait for an export."""
        if self.progress is not None and self.progress.doing == "exporting":
            raise InputError("an export is being written; wait for it, or stop it")
        self.exported = []
        self.fault = ""
        self.stop()
        return work(*arguments)

    def mark_absent(self, object_id: int, frames: range | None) -> Future[None] | None:
        """Say that an object is not visible on `frames`, or else from the in point to the out point.

        In and out points that were set around those frames have done their job, and widen to their shots.
        """
        span = self.project.span
        dropped = self._replace_marks(object_id, Mark(), frames or span)
        ended = self.select_shots(span) if frames is None or frames == span else None
        self.notice = dropped or self.notice
        return ended

    def clear_marks(self, object_id: int, frames: range | None) -> None:
        """Drop an object's marks on `frames`, or else from the in point to the out point."""
        dropped = self._replace_marks(object_id, Drop.MARK, frames or self.project.span)
        if frames is None or object_id not in self.project.editor.table.marked_frames:
            self.notice = dropped or self.notice

    def select_shots(self, frames: range) -> Future[None] | None:
        """Set in and out around the shots of `frames`. Returns the end of a job that finds their cuts."""
        cuts = self.project.cuts
        if cuts.knows_shots_of(frames):
            self.project.set_span(cuts.shots_of(frames))
            return None
        searching = Progress("searching", 0, 0)

        def steps() -> Generator[Progress, None, None]:
            yield from (searching for _ in cuts.search_around(frames))
            self.project.set_span(cuts.shots_of(frames))

        return self._start(steps(), searching, "Stopped before the shot's ends were found; in and out stay.")

    def correct(self, edit: Edit) -> Future[None] | None:
        """Make a click or a stroke. If its frame must be tracked first, this returns that job's end."""
        old = self.project.editor.table.mark(edit.object_id, edit.frame)
        if isinstance(edit.says, Prompt):
            edit.says.check(self.video.size)
            edit = edit._replace(says=old.prompt.then(edit.says)) if old and old.prompt else edit
        if not self.change(self.project.lacks_mask, edit):
            self.project.edit([edit])
            return None

        def steps() -> Generator[Progress, None, None]:
            for done, frame in enumerate(self.project.track([edit.frame], self.project.span), 1):
                yield Progress("reaching", done, 0, frame)
            self.project.edit([edit])

        if_stopped = f"Stopped before frame {edit.frame} was reached, so the correction there was not made."
        return self._start(steps(), Progress("reaching", 0, 0), if_stopped)

    def propagate(self, frames: Sequence[int] | None = None) -> None:
        """Start to make those frames fresh, or else all from the in point to the out point."""
        span = self.project.span
        frames = self.project.outward(span) if frames is None else frames
        self._start(self._tracking(frames, span), self._tracked(frames, None), "")

    def track_again(self) -> None:
        """Start to track the frames from the in point to the out point, even those that are up to date."""
        self.change(self.project.outdate, self.project.span)
        self.exports.review()
        self.propagate()

    def export(self, order: Order) -> None:
        """Start to write an export, after tracking the frames of it that are out of date."""
        frames = order.frames

        def steps() -> Generator[Progress, None, None]:
            self.exports.check(order)
            yield from self._tracking(self.project.outward(frames), frames)
            with contextlib.closing(self.exports.write(order)) as counts:
                for done in counts:
                    yield Progress("exporting", done, len(frames))
            self.exported = list(order.formats)
            self.notice = readable(" ".join(self.exports.warnings))

        if_stopped = "The export was stopped, so none of it was written. Earlier exports are as they were."
        self._start(steps(), self._tracked(frames, None), if_stopped)

    def stop(self) -> None:
        """End the job. Tracked frames stay."""
        if (job := self._job) is not None:
            self.notice = job.if_stopped
            self._end(job)

    def give_way(self) -> None:
        """Hold long work for a moment, as the user is waiting for the cores. Any thread may call this."""
        self._resumes_at = time.monotonic() + _GIVEN_WAY

    def _replace_marks(self, object_id: int, says: Mark | Drop, frames: range) -> str:
        """Say the same of an object on all `frames`. Returns a notice of the masks that this has dropped."""
        table = self.project.editor.table
        drawn = [frame for frame in frames if (mark := table.mark(object_id, frame)) and mark.mask]
        self.change(self.project.edit, [Edit(object_id, says, frame) for frame in frames])
        if not drawn:
            return ""
        where = f"frame {drawn[0]}" if len(drawn) == 1 else f"{len(drawn)} frames"
        has_mask = any(
            object_id in own and own[object_id].mask for own in self.project.editor.table.marks.values()
        )
        which = "mask" if has_mask else "only mask"
        return f"That dropped your {which} of “{table.name_of(object_id)}”, on {where}. Undo brings it back."

    def _refresh(self) -> None:
        with contextlib.suppress(RuntimeError):  # The models may arrive after the session has ended.
            self.submit(lambda: None)

    def _review(self) -> None:
        """Work out what follows from the last change, once no job is running."""
        with contextlib.suppress(OSError):  # It is tried again after the next change.
            has_models = self.models.status.stage == "ready" and not models_are_missing()
            if has_models and self.project.outdate_modelless():
                self.notice = (
                    "The models are here now. Masks tracked without them are out of date: propagate."
                )
        self.worst = self.project.worst_frames()
        self.exports.review()

    def _start(
        self, steps: Generator[Progress, None, None], first: Progress, if_stopped: str
    ) -> Future[None]:
        job = _Job(steps, Future(), if_stopped)
        job.ended.set_running_or_notify_cancel()  # A request that is dropped must not cancel it.
        self.change(self.submit, lambda: self._turn(job))
        self._job = job
        self.worst = []
        self.progress = first
        return job.ended

    def _turn(self, job: _Job) -> None:
        if job is not self._job:
            return
        try:
            if time.monotonic() < self._resumes_at:
                time.sleep(_PAUSE)
            else:
                self.progress = next(job.steps)
            self.submit(lambda: self._turn(job))
        except StopIteration:
            self._end(job)
        except Exception as error:
            if not isinstance(error, FAULTS):
                traceback.print_exc()
            self.fault = explain(error)
            self._end(job, error)

    def _end(self, job: _Job, error: Exception | None = None) -> None:
        """End a job. It shows as running until all that follows from its end is known."""
        self._job = None
        try:
            job.steps.close()
            self._review()
        finally:
            self.progress = None
            self.revision += 1
            job.ended.set_result(None) if error is None else job.ended.set_exception(error)

    def _tracking(self, frames: Sequence[int], span: range) -> Generator[Progress, None, None]:
        """Track `frames`. Other frames that the work passes through are not reported, as the view follows."""
        wanted = set(frames)
        last = None
        with contextlib.closing(self.project.track(frames, span)) as reached:
            for frame in reached:
                last = frame if frame in wanted else last
                yield self._tracked(frames, last)

    def _tracked(self, frames: Sequence[int], last: int | None) -> Progress:
        return Progress("tracking", sum(map(self.project.editor.is_fresh, frames)), len(frames), last)

    def _search_cuts(self) -> None:
        """Search until a frame cannot be read. The user is told of that frame when it is needed."""
        if self._ending.wait(_SEARCH_DELAY) or self.project.cuts.searched >= len(self.video):
            return
        with contextlib.suppress(*FAULTS):
            for is_cut in self.project.cuts.search():
                if is_cut:
                    self.submit(self.project.save_cuts)
                while time.monotonic() < self._resumes_at and not self._ending.wait(_PAUSE):
                    pass
                if self._ending.is_set():
                    break
        self.submit(self.project.save_cuts)


def explain(error: Exception) -> str:
    """Describe an error in one line for the page."""
    if isinstance(error, OSError):
        cause = f"{error.filename or 'the output'}: {error.strerror or error}"
        advice = "" if isinstance(error, ReplaceError) else "; what was saved before is intact, so try again"
        return readable(cause + advice)
    if isinstance(error, FAULTS):
        return readable(error) or "out of memory; free some, or scale the video down"
    return readable(f"stv_torch failed ({error!r}); your prompts are saved, and the terminal has the details")


def readable(value: object) -> str:
    """Return a value as valid text, since a file's name may hold any bytes."""
    return str(value).encode(errors="replace").decode()
