"""Ragged storage of point trajectories (Eq. 1), and their descriptors (Eq. 8)."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from typing_extensions import Self

from stv_torch.core.devices import with_host_fallback
from stv_torch.core.grids import Size, as_colours, sample, xy
from stv_torch.core.ragged import group_mean, group_size, group_sum
from stv_torch.errors import InputError

_VELOCITY_SPAN = 3  # The paper's delta t.


@dataclass(frozen=True, kw_only=True, eq=False)
class Trajectories:
    """P trajectories as one list of their M points, sorted by frame and then by trajectory."""

    points: Tensor  # (M, 2) float32 (x, y), in pixels of `size`
    frame: Tensor  # (M,) the frame of each point
    index: Tensor  # (M,) the trajectory of each point
    count: int  # P
    frame_count: int  # T
    size: Size

    def __len__(self) -> int:
        return self.count

    @cached_property
    def length(self) -> Tensor:
        """(P,) how many points each trajectory has."""
        return group_size(self.index, self.count)

    @cached_property
    def start(self) -> Tensor:
        """(P,) the first frame of each trajectory."""
        frames = self.frame.new_full((self.count,), self.frame_count)
        return with_host_fallback(Tensor.scatter_reduce_, frames, 0, self.index, self.frame, "amin")

    @cached_property
    def end(self) -> Tensor:
        """(P,) the last frame of each trajectory."""
        frames = self.frame.new_full((self.count,), -1)
        return with_host_fallback(Tensor.scatter_reduce_, frames, 0, self.index, self.frame, "amax")

    @cached_property
    def location(self) -> Tensor:
        """(P, 2) mean position (Eq. 8)."""
        return group_mean(self.points, self.index, self.count)

    @cached_property
    def velocity(self) -> Tensor:
        """(P, 2) mean motion a frame (Eq. 8), over the steps of three frames that exist; 0 if none."""
        keys = self.frame * self.count + self.index
        wanted = keys + _VELOCITY_SPAN * self.count
        later = torch.searchsorted(keys, wanted).clamp_max(len(keys) - 1)
        exists = (keys[later] == wanted).float()[:, None]
        steps = (self.points.index_select(0, later) - self.points) * exists / _VELOCITY_SPAN
        sums = group_sum(torch.cat([steps, exists], 1), self.index, self.count)
        return sums[:, :2] / sums[:, 2:].clamp_min(1)

    def colour(self, frames: Tensor) -> Tensor:
        """(P, 3) mean colour in [0, 1] (Eq. 8), from (T, 3, h, w) frames at any resolution."""
        colours = [
            sample(as_colours(frame), self.points[self.on_frame(t)], self.size)
            for t, frame in enumerate(frames)
        ]
        return group_mean(torch.cat(colours, 1).T, self.index, self.count)

    def position(self, frame: Tensor) -> Tensor:
        """(P, 2) where each trajectory is on its own (P,) frame; (0, 0) where it has no point there."""
        there = self.frame == frame[self.index]
        return group_sum(self.points * there[:, None], self.index, self.count)

    def on_frame(self, frame: int) -> slice:
        """Where the points of one frame lie in `points`, `frame` and `index`."""
        return slice(self._offsets[frame], self._offsets[frame + 1])

    @cached_property
    def _offsets(self) -> list[int]:
        frames = torch.arange(self.frame_count + 1, device=self.frame.device)
        return torch.searchsorted(self.frame, frames).tolist()

    def select(self, keep: Tensor) -> Self:
        """The trajectories where (P,) `keep` is true, numbered anew in the same order."""
        kept = keep[self.index].nonzero()[:, 0]
        return replace(
            self,
            points=self.points.index_select(0, kept),
            frame=self.frame[kept],
            index=(keep.cumsum(0) - 1)[self.index[kept]],
            count=int(keep.sum()),
        )

    def resized(self, size: Size) -> Self:
        """The same trajectories in pixels of frames of another size."""
        scale = xy(size[1] / self.size[1], size[0] / self.size[0], self.points.device)
        return replace(self, points=(self.points + 0.5) * scale - 0.5, size=size)

    def to_tracks(self) -> tuple[Tensor, Tensor]:
        """CoTracker's dense form: tracks (1, T, P, 2) and visibility (1, T, P). It takes 9 T P bytes."""
        tracks = self.points.new_zeros(self.frame_count, self.count, 2)
        visibility = torch.zeros_like(tracks[..., 0], dtype=torch.bool)
        tracks[self.frame, self.index] = self.points
        visibility[self.frame, self.index] = True
        return tracks[None], visibility[None]

    @classmethod
    def from_tracks(cls, tracks: Tensor, visibility: Tensor, size: Size) -> Self:
        """From tracks (T, P, 2) in pixels of `size` and visibility (T, P), with or without a batch of one.

        Track i becomes trajectory i. It has no points where it is hidden.
        """
        if tracks.ndim == 4 and len(tracks) == 1 == len(visibility):
            tracks = tracks[0]
            visibility = visibility[0]
        if tracks.ndim != 3 or tracks.shape != (*visibility.shape, 2):
            raise InputError(
                "tracks and visibility must be (1, T, P, 2) and (1, T, P), "
                f"got {tuple(tracks.shape)} and {tuple(visibility.shape)}"
            )
        frame, index = ((visibility > 0.5) & tracks.isfinite().all(-1)).nonzero().T.contiguous()
        return cls(
            points=tracks[frame, index].float(),
            frame=frame,
            index=index,
            count=tracks.shape[1],
            frame_count=len(tracks),
            size=(size[0], size[1]),
        )
