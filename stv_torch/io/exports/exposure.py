"""Finding the frames on which a video that hides objects may still show one."""

import numpy as np

from stv_torch.io.exports.job import Frame, Job

_LEAST_CONFIDENCE = 0.5  # Below it, a mask is probably wrong.
_BORDER = 0.02  # An object this near the picture's edge may have left it, as a share of the shorter side.
_LEAST_BORDER = 5  # In pixels.


class Exposure:
    """Notes where each object is seen and how surely, and then names the frames that need a look."""

    def __init__(self, job: Job) -> None:
        self._job = job
        shape = len(job.ids), len(job.video)
        self._is_seen = np.zeros(shape, bool)
        self._is_at_border = np.zeros(shape, bool)
        self._is_doubtful = np.zeros(shape, bool)

    def add(self, frame: Frame) -> None:
        """Take note of one frame."""
        ids = frame.ids
        width = max(_LEAST_BORDER, round(_BORDER * min(ids.shape)))
        border = np.concatenate([ids[:width], ids[-width:], ids[:, :width], ids[:, -width:]], axis=None)
        self._is_seen[:, frame.index] = np.isin(self._job.ids, ids[ids > 0])
        self._is_at_border[:, frame.index] = np.isin(self._job.ids, border)
        self._is_doubtful[:, frame.index] = ~(np.array(frame.confidence) >= _LEAST_CONFIDENCE)

    def findings(self) -> list[str]:
        """Return a phrase for each object that may show, or with `invert` may let something else show."""
        job = self._job
        if not job.ids:
            return [] if job.invert else ["there are no objects, so nothing is hidden"]
        phrases = []
        for row, key in enumerate(job.ids):
            if job.invert:  # An empty mask shows nothing.
                subject = f"something other than object {key}"
                is_risky = self._is_doubtful[row] & self._is_seen[row]
            else:
                subject = f"object {key}"
                is_risky = self._is_doubtful[row] | _gaps(self._is_seen[row], self._is_at_border[row])
            spans = [job.video.numbers[start:stop] for start, stop in _runs(is_risky)]
            if spans:
                listed = ", ".join(f"{span[0]} to {span[-1]}" if span[1:] else str(span[0]) for span in spans)
                phrases.append(f"{subject} may show on frame{'s' * int(is_risky.sum() > 1)} {listed}")
        return phrases


def _gaps(is_seen: np.ndarray, is_at_border: np.ndarray) -> np.ndarray:
    """Mark the frames without a mask, except before an object enters at the border and after it leaves."""
    is_gap = ~is_seen
    seen = np.flatnonzero(is_seen)
    if seen.size and is_at_border[seen[0]]:
        is_gap[: seen[0]] = False
    if seen.size and is_at_border[seen[-1]]:
        is_gap[seen[-1] :] = False
    return is_gap


def _runs(flags: np.ndarray) -> list[list[int]]:
    """Return the start and stop of each run of true values."""
    return np.flatnonzero(np.diff(np.pad(flags, 1))).reshape(-1, 2).tolist()
