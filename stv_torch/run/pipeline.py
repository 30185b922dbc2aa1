"""The one pipeline: sweeps away from the given masks, in both directions, and their blend."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

import torch
from torch import Tensor

from stv_torch.clip.windows import Windows
from stv_torch.core.devices import own_modes
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.packing import Packed
from stv_torch.core.patches import Estimate, union
from stv_torch.core.ragged import group_size
from stv_torch.presets import Preset
from stv_torch.run.confidence import Rater, blended_confidence


def sweep(
    windows: Windows, preset: Preset, keyframes: Mapping[int, Keyframe], step: int
) -> Iterator[tuple[int, Estimate]]:
    """An estimate for each frame from the first keyframe on; with a `step` of -1, from the last one back."""
    stops = sorted(keyframes)[::step]
    estimate = keyframes[stops[0]].seed()
    yield stops[0], estimate
    rater = Rater(windows.footage, len(estimate.probabilities) - 1)
    follower = preset.appearance.follower(windows, keyframes)
    for start, end in pairwise([*stops, len(windows.footage) - 1 if step > 0 else 0]):
        for leg in windows.legs(start, end):
            estimates = follower.follow(estimate, leg)
            if preset.walk is not None:
                estimates = preset.walk(windows, estimate, estimates, leg)
            estimates = rater.rated(estimates, estimate, leg, keyframes.get(leg[0]))
            for frame, found in zip(leg[1:], estimates, strict=True):
                estimate = keyframes[frame].seed(found) if frame in keyframes else found
                yield frame, estimate


class Propagation:
    """The estimate of any frame. Each sweep runs only as far as it is needed, and only once."""

    def __init__(self, windows: Windows, preset: Preset, keyframes: Mapping[int, Keyframe]) -> None:
        self.footage, self.keyframes = windows.footage, keyframes
        self._reads_ahead = preset.walk is None  # The walk needs a whole window's flow before it begins.
        self._sweeps = {step: sweep(windows, preset, keyframes, step) for step in (1, -1)}
        self._done: dict[int, dict[int, Packed]] = {1: {}, -1: {}}
        self._complete = {frame for frame, keyframe in keyframes.items() if keyframe.speaks_of.all()}
        self._present = {
            frame: group_size(keyframe.labels.flatten().long(), len(keyframe.speaks_of))[1:] > 0
            for frame, keyframe in keyframes.items()
        }

    def take(self, frame: int) -> Packed:
        """The estimate of a frame. Each frame can be taken once."""
        with own_modes(self.footage.device, share_cores=self._reads_ahead):
            if frame < min(self.keyframes):
                return self._swept(frame, -1)
            ahead = self._swept(frame, 1)
            if frame >= max(self.keyframes) or frame in self._complete:
                return ahead
            estimates = (packed.unpack(self.footage.device) for packed in (ahead, self._swept(frame, -1)))
            return Packed.of(self._blend(frame, *estimates))

    def _swept(self, frame: int, step: int) -> Packed:
        while frame not in self._done[step]:
            index, estimate = next(self._sweeps[step])
            with self.footage.stopwatch("packing"):
                self._done[step][index] = Packed.of(estimate)
        return self._done[step].pop(frame)

    def _blend(self, frame: int, forward: Estimate, backward: Estimate) -> Estimate:
        """Each object trusts each sweep by how recently that sweep was told of it."""
        patch = union(forward.patch, backward.patch)
        ahead, back = (estimate.on(patch).probabilities[1:] for estimate in (forward, backward))
        trust_ahead, trust_back = (self._trust(frame, step)[:, None, None] for step in (1, -1))
        # An object that was given only later must not take over one that was given earlier.
        back = torch.where(trust_ahead > 0, back, back * (1 - ahead.sum(0)).clamp_min(0))
        share = trust_back / (trust_ahead + trust_back).clamp_min(1e-12)
        blend = Estimate.of_objects(ahead.lerp(back, share), patch)
        return blend.rated(blended_confidence(forward, backward, ahead, back, share.flatten()))

    def _trust(self, frame: int, step: int) -> Tensor:
        """(N,) 1 / the frames since a sweep was last told of each object; 0 if it has never seen it."""
        passed = [key for key in self.keyframes if (frame - key) * step >= 0]
        told = torch.stack(
            [self.keyframes[key].speaks_of[1:] / max(abs(frame - key), 1e-3) for key in passed]
        ).amax(0)
        return told * torch.stack([self._present[key] for key in passed]).any(0)
