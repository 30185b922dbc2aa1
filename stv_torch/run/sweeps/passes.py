"""A preset's parts at work on one way through a video."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

from stv_torch.core.keyframes import Keyframe
from stv_torch.core.patches import Estimate
from stv_torch.paper.colour_model import ColourMixtures, MixtureFollower
from stv_torch.paper.windows import Windows
from stv_torch.presets import Preset
from stv_torch.run.confidence import Rater


class Pass:
    """Every tracked frame comes from one of these. It may go on from an `earlier` follower's model."""

    def __init__(
        self,
        windows: Windows,
        preset: Preset,
        keyframes: Mapping[int, Keyframe],
        earlier: MixtureFollower | None = None,
    ) -> None:
        assert isinstance(preset.appearance, ColourMixtures)
        self._windows = windows
        self._walk = preset.walk
        self._keyframes = keyframes
        self._rater = Rater(windows.footage, len(next(iter(keyframes.values())).speaks_of) - 1)
        self.follower = preset.appearance.follower(windows, keyframes, earlier)

    def run(self, estimate: Estimate, start: int, end: int) -> Iterator[Estimate]:
        """Given the estimate of frame `start`, those of the others up to and including `end`."""
        keyframes = self._keyframes
        stops = [frame for frame in keyframes if min(start, end) < frame < max(start, end)]
        for first, last in pairwise([start, *sorted(stops, reverse=end < start), end]):
            for leg in self._windows.legs(first, last):
                estimates = self.follower.follow(estimate, leg)
                if self._walk is not None:
                    estimates = self._walk(self._windows, estimate, estimates, leg)
                estimates = self._rater.rated(estimates, estimate, leg, keyframes.get(leg[0]))
                for frame, found in zip(leg[1:], estimates, strict=True):
                    estimate = keyframes[frame].seed(found) if frame in keyframes else found
                    yield estimate
