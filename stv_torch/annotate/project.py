"""The objects and their masks, kept the same on disk, in the predictor and on the page."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from stv_torch.annotate import runs
from stv_torch.annotate.store import MOST_ID, Marked, Store
from stv_torch.core.opencv import cv2
from stv_torch.errors import InputError
from stv_torch.io.video.frames import Video
from stv_torch.predictor import Output, VideoPredictor
from stv_torch.run.results import FrameResult

_UNDONE_STEPS = 200


class _Change(NamedTuple):
    """What one object is called, or None for no such object, and what some frames say."""

    key: int
    name: str | None
    frames: dict[int, Marked | None]


class Project:
    """An edit is on disk before it shows, and one that fails changes nothing. One thread makes them."""

    def __init__(self, predictor: VideoPredictor, video: Video, store: Store) -> None:
        self._predictor, self._size, self._count, self._store = predictor, video.size, len(video), store
        self._state = predictor.init_state(video)
        self.marked, names = store.read()
        self.names = names or {1: "object 1"}
        self.shown: dict[int, bytes] = {}  # each frame's latest masks, by `runs.pack`
        self.confidence: dict[int, np.ndarray] = {}  # (T,) of each object; NaN where it was not followed
        self.is_fresh = np.zeros(len(video), bool)  # which frames were tracked since the last edit
        self.undoable, self.redoable = deque[_Change](maxlen=_UNDONE_STEPS), deque[_Change]()
        self._edited = min(self.marked, default=0)
        for frame, marked in self.marked.items():
            self._tell(frame, None, marked)

    @property
    def prompted(self) -> list[int]:
        """The ids of the objects that some frame speaks of, in rising order."""
        return sorted({key for marked in list(self.marked.values()) for key in marked.speaks_of})

    def checked_ids(self) -> list[int]:
        """`prompted`, for work that needs at least one."""
        if not self.marked:
            raise InputError("nothing is marked yet; drag a box around an object first")
        return self.prompted

    def add_object(self) -> int:
        """A new object's id. It is saved with its first prompt."""
        if (key := min(set(range(1, MOST_ID + 2)) - self.names.keys())) > MOST_ID:
            raise InputError(f"there are {MOST_ID} objects, which is the limit; remove one")
        self._do(_Change(key, f"object {key}", {}))
        return key

    def rename(self, key: int, name: str) -> None:
        """Give an object another name."""
        self._do(_Change(key, name, dict(self._frames_of(key))))

    def remove_object(self, key: int) -> None:
        """Forget an object and all its prompts."""
        self._do(_Change(key, None, {at: _without(old, key) for at, old in self._frames_of(key).items()}))

    def forget(self, frame: int, key: int) -> None:
        """Let an object be followed through a frame again."""
        if frame in self._frames_of(key):
            self._do(_Change(key, self.names[key], {frame: _without(self.marked[frame], key)}))

    def box(self, frame: int, key: int, corners: np.ndarray) -> None:
        """The object is what lies in a box."""
        self._prompt(frame, key, partial(self._predictor.add_new_points_or_box, box=corners.ravel()))

    def click(self, frame: int, key: int, points: np.ndarray, adds: bool) -> None:
        """Add the part under a point to the object, or take it away."""
        call = self._predictor.add_new_points_or_box
        self._prompt(frame, key, partial(call, points=points, labels=[int(adds)], clear_old_points=False))

    def stroke(self, frame: int, key: int, points: np.ndarray, radius: int, adds: bool) -> None:
        """Paint or erase along a line of (P, 2) points."""
        inside = (self._ids(self.shown.get(frame)) == key).view(np.uint8)
        line = np.concatenate([points, points[-1:]]).round().astype(np.int32)
        cv2.polylines(inside, [line], False, (int(adds),), max(1, 2 * radius))
        self._prompt(frame, key, partial(self._predictor.add_new_mask, mask=inside > 0))

    def absent(self, frame: int, key: int) -> None:
        """The object cannot be seen on this frame."""
        self._prompt(frame, key, partial(self._predictor.add_new_mask, mask=self._ids(None) > 0))

    def undo(self) -> int | None:
        """Take the last edit back. Returns its frame, if it has just one."""
        return self._revert(self.undoable, self.redoable)

    def redo(self) -> int | None:
        """The opposite of `undo`."""
        return self._revert(self.redoable, self.undoable)

    def track(self) -> Iterator[int]:
        """Bring each frame up to date: onwards from the last edit, and then back from it."""
        keys = self.checked_ids()
        origin = min(self.marked, key=lambda frame: abs(frame - self._edited))
        for reverse, side in ((False, slice(origin, None)), (True, slice(origin))):
            if not len(stale := np.arange(self._count)[side][~self.is_fresh[side]]):
                continue
            start = stale[-1] + 1 if reverse else stale[0]
            for frame, *_ in self._predictor.propagate_in_video(self._state, int(start), reverse=reverse):
                if not self.is_fresh[frame]:
                    result = self.result(frame)
                    self.shown[frame] = runs.pack(result.mask.cpu().numpy())
                    for key, score in zip(keys, result.confidence.tolist(), strict=True):
                        self.confidence.setdefault(key, np.full(self._count, np.nan))[frame] = score
                    self.is_fresh[frame] = True
                    yield frame

    def result(self, frame: int) -> FrameResult:
        """A frame that has been tracked."""
        result = self._predictor.frame_result(self._state, frame)
        assert result is not None
        return result

    def _frames_of(self, key: int) -> dict[int, Marked]:
        if key not in self.names:
            raise InputError(f"there is no object {key}; add one first")
        return {frame: marked for frame, marked in self.marked.items() if key in marked.speaks_of}

    def _ids(self, packed: bytes | None) -> np.ndarray:
        return np.zeros(self._size, np.uint8) if packed is None else runs.unpack(packed, self._size)

    def _prompt(self, frame: int, key: int, call: Callable[..., Output]) -> None:
        self._frames_of(key)
        old = self.marked.get(frame)
        spoken = frozenset({key, *(old.speaks_of if old else ())})
        ids = _ids_of(call(self._state, frame, key))
        new = Marked(spoken, runs.pack(ids * np.isin(np.arange(MOST_ID + 1), list(spoken))[ids]))
        try:
            self._store.write(frame, new, self.names)
        except OSError:
            self._tell(frame, new, old)
            self._drop_unprompted()
            raise
        self.marked[frame], self.shown[frame], self._edited = new, runs.pack(ids), frame
        self.is_fresh[:] = False
        self.undoable.append(_Change(key, self.names[key], {frame: old}))
        self.redoable.clear()

    def _do(self, change: _Change) -> None:
        self.undoable.append(self._apply(change))
        self.redoable.clear()

    def _revert(self, source: deque[_Change], target: deque[_Change]) -> int | None:
        if not source:
            return None
        target.append(self._apply(source[-1]))
        frames = source.pop().frames
        return next(iter(frames)) if len(frames) == 1 else None

    def _apply(self, change: _Change) -> _Change:
        """Make a change, and return its opposite."""
        key, name, frames = change
        before = _Change(key, self.names.get(key), {frame: self.marked.get(frame) for frame in frames})
        names = {other: old for other, old in self.names.items() if other != key}
        names |= {} if name is None else {key: name}
        written = []
        try:
            for frame, marked in frames.items():
                self._store.write(frame, marked, names)
                written.append(frame)
        except OSError:
            for frame in written:
                self._store.write(frame, before.frames[frame], self.names)
            raise
        self.names = names
        for frame, marked in frames.items():
            if marked != before.frames[frame]:
                self._tell(frame, before.frames[frame], marked)
                self._edited = frame
        self._drop_unprompted()
        return before

    def _tell(self, frame: int, old: Marked | None, new: Marked | None) -> None:
        """Bring the predictor, and what is shown, from one state of a frame to another."""
        spoke, speaks = (marked.speaks_of if marked else frozenset() for marked in (old, new))
        ids, output = self._ids(new.ids if new else None), None
        for key in spoke - speaks:
            output = self._predictor.clear_all_prompts_in_frame(self._state, frame, key)
        for key in sorted(speaks):  # All of them: the predictor may hold parts that another object hid.
            output = self._predictor.add_new_mask(self._state, frame, key, ids == key)
        if new is None:
            self.marked.pop(frame, None)
        else:
            self.marked[frame] = new
        if output is not None:
            self.shown[frame] = runs.pack(_ids_of(output))
        self.is_fresh[:] = False

    def _drop_unprompted(self) -> None:
        for key in set(self._state["obj_ids"]) - set(self.prompted):
            self._predictor.remove_object(self._state, key, need_output=False)
            self.confidence.pop(key, None)
            self.shown = {frame: runs.without(packed, key) for frame, packed in self.shown.items()}


def _without(marked: Marked, key: int) -> Marked | None:
    others = marked.speaks_of - {key}
    return Marked(others, runs.without(marked.ids, key)) if others else None


def _ids_of(output: Output) -> np.ndarray:
    _, keys, logits = output
    ids = np.zeros(logits.shape[-2:], np.uint8)
    for key, inside in zip(keys, (logits[:, 0] > 0).cpu().numpy(), strict=True):
        ids[inside] = key
    return ids
