"""The paper's method in the paper's order, on one way through a video."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

from stv_torch.core.keyframes import Keyframe
from stv_torch.core.patches import Estimate
from stv_torch.paper.colour_model import ColourMixtures, MixtureFollower
from stv_torch.paper.recurrence import Walk
from stv_torch.paper.sweeps.rating import Rater
from stv_torch.paper.windows import Windows


class Parts(NamedTuple):
    """The two stages that follow the super-trajectories."""

    mixtures: ColourMixtures
    walk: Walk | None


class Pass:
    """Labels trajectories, fits colour mixtures and walks. It may go on from an `earlier` pass's colours."""

    def __init__(
        self,
        windows: Windows,
        parts: Parts,
        keyframes: Mapping[int, Keyframe],
        earlier: MixtureFollower | None = None,
    ) -> None:
        self._windows = windows
        self._walk = parts.walk
        self._keyframes = keyframes
        self._rater = Rater(windows.footage, len(next(iter(keyframes.values())).is_marked) - 1)
        self.follower = parts.mixtures.follower(windows, keyframes, earlier)

    def run(self, estimate: Estimate, start: int, end: int) -> Iterator[Estimate]:
        """Given the estimate of frame `start`, yield those of the next frames up to and including `end`."""
        keyframes = self._keyframes
        stops = [frame for frame in keyframes if min(start, end) < frame < max(start, end)]
        for first, last in pairwise([start, *sorted(stops, reverse=end < start), end]):
            for span in self._windows.spans(first, last):
                estimates = self.follower.follow(estimate, span)
                if self._walk is not None:
                    estimates = self._walk(self._windows, estimate, estimates, span)
                estimates = self._rater.rated(estimates, estimate, span, keyframes.get(span[0]))
                for frame, found in zip(span[1:], estimates, strict=True):
                    estimate = keyframes[frame].seed(found) if frame in keyframes else found
                    yield estimate
