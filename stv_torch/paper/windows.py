"""Overlapping windows of a video, and all that can be worked out in each without a mask."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from stv_torch.clip.footage import Footage
from stv_torch.core.devices import batch_size
from stv_torch.core.grids import as_colours
from stv_torch.core.recent import Recent
from stv_torch.motion.super_trajectories import SuperTrajectories, cluster_trajectories
from stv_torch.motion.tracking import track
from stv_torch.motion.trajectories import Trajectories
from stv_torch.paper.regions.descriptors import describe_regions
from stv_torch.paper.regions.links import RegionMotion, link_regions
from stv_torch.paper.regions.neighbours import Neighbours, nearest_neighbours, principal_components
from stv_torch.paper.regions.superpixels import slic

_CORE = 100  # Frames that a window answers for. The last one takes up to `_SLACK` more.
_SLACK = 10
_MARGIN = 5  # Frames that it sees beyond them, so that trajectories are not cut short at its edge.
_PROBES = 2  # Lists that the neighbour search looks in. With flow's links beside it, more add nothing.


@dataclass(frozen=True, kw_only=True)
class Grouping:
    """How trajectories are made and grouped."""

    spacing: int = 2  # working pixels between trajectories
    cells: int = 1200  # the paper's K
    tracker: Callable[..., Trajectories] = field(default=track, repr=False)  # A repr is a run's record.


class Regions(NamedTuple):
    """The superpixels of a window."""

    labels: Tensor  # (T, h, w) int16
    descriptors: Tensor  # (T, R, D) float16


class Windows:
    """Super-trajectories and regions by window, made on demand. With `keep`, each is made once."""

    def __init__(self, footage: Footage, grouping: Grouping, *, keep: bool) -> None:
        self.footage = footage
        self.grouping = grouping
        self._groups: Recent[SuperTrajectories] = Recent(None if keep else 1)
        self._regions: Recent[Regions] = Recent(None if keep else 1)
        self._neighbours: Recent[Neighbours] = Recent(2 * len(self) if keep else 1)

    def __len__(self) -> int:
        return max(1, -(-(len(self.footage) - _SLACK) // _CORE))

    def regrouped(self, grouping: Grouping) -> "Windows":
        """The same windows with another grouping of trajectories. They share their regions."""
        other = copy.copy(self)
        if grouping != self.grouping:
            other.grouping = grouping
            other._groups = Recent(self._groups.size)
        return other

    def number_of(self, frame: int) -> int:
        """The window that answers for a frame."""
        return min(frame // _CORE, len(self) - 1)

    def core(self, window: int) -> range:
        """The frames that a window answers for."""
        return range(window * _CORE, len(self.footage) if window == len(self) - 1 else (window + 1) * _CORE)

    def frames(self, window: int) -> range:
        """The frames that a window sees."""
        core = self.core(window)
        return range(max(0, core.start - _MARGIN), min(len(self.footage), core.stop + _MARGIN))

    def spans(self, start: int, end: int) -> Iterator[range]:
        """The way from `start` to `end` in runs within one window. Each begins where the last one ended."""
        while start != end:
            step = 1 if end > start else -1
            core = self.core(self.number_of(start + step))
            stop = min(end, core[-1]) if step > 0 else max(end, core[0])
            yield range(start, stop + step, step)
            start = stop

    def super_trajectories(self, window: int) -> SuperTrajectories:
        """In working pixels, with frames counted from the first that the window sees."""
        return self._groups.get(window, self._group)

    def joined(self) -> SuperTrajectories:
        """Those of all windows on their own frames, in pixels of the full-size frames."""
        points = []
        frames = []
        indices = []
        labels = []
        count = 0
        groups = 0
        for window in range(len(self)):
            grouped = self.super_trajectories(window)
            core = self.core(window)
            part = grouped.trajectories.resized(self.footage.size)
            frame = part.frame + self.frames(window).start
            own = (frame >= core.start) & (frame < core.stop)
            kept, index = part.index[own].unique(return_inverse=True)
            used, label = grouped.labels[kept].unique(return_inverse=True)
            points.append(part.points[own])
            frames.append(frame[own])
            indices.append(index + count)
            labels.append(label + groups)
            count += len(kept)
            groups += len(used)
        trajectories = Trajectories(
            points=torch.cat(points),
            frame=torch.cat(frames),
            index=torch.cat(indices),
            count=count,
            frame_count=len(self.footage),
            size=self.footage.size,
        )
        return SuperTrajectories(trajectories=trajectories, labels=torch.cat(labels), count=groups)

    def restore(self, window: int, groups: SuperTrajectories | None, regions: Regions | None) -> None:
        """Take saved results in place of working them out."""
        if groups is not None:
            self._groups.get(window, lambda _: groups)
        if regions is not None:
            self._regions.get(window, lambda _: regions)

    def regions(self, window: int) -> Regions:
        """Of the frames that the window sees."""
        return self._regions.get(window, self._describe)

    def within(self, span: range) -> tuple[int, range]:
        """A span's window, and its frames as that window counts them."""
        window = self.number_of(span[-1])
        first = self.frames(window).start
        return window, range(span.start - first, span.stop - first, span.step)

    def neighbours(self, span: range, count: int) -> Neighbours:
        """For the regions after a span's first frame, those they take after, on theirs and earlier frames."""

        def search(_: object) -> Neighbours:
            window, frames = self.within(span)
            descriptors = self.regions(window).descriptors[list(frames)]
            with self.footage.stopwatch("neighbours"):
                alike = nearest_neighbours(descriptors, count=count, probes=_PROBES)
                return link_regions(alike, descriptors, self._motions(span))

        return self._neighbours.get((span, count), search)

    def _motions(self, span: range) -> Iterator[RegionMotion]:
        window, frames = self.within(span)
        labels, descriptors = self.regions(window)
        flow = self.footage.flow_between
        count = descriptors.shape[1]
        first = labels[frames[0]]
        onward = flow(span[0], span[1])
        yield RegionMotion.of(first, first, -onward, onward, count)  # As if it had come the way it goes on.
        for frame, (before, index) in zip(frames[1:], pairwise(span), strict=True):
            fields = flow(index, before), flow(before, index)
            yield RegionMotion.of(labels[frame], labels[frame - span.step], *fields, count)

    def _group(self, window: int) -> SuperTrajectories:
        footage = self.footage
        frames = self.frames(window)
        flow = footage.flow(frames)
        pictures = footage.working_frames(frames)
        with footage.stopwatch("trajectories"):
            trajectories = self.grouping.tracker(pictures, flow, spacing=self.grouping.spacing)
        with footage.stopwatch("super-trajectories"):
            return cluster_trajectories(trajectories, pictures, cells=self.grouping.cells)

    def _describe(self, window: int) -> Regions:
        from kornia.color import rgb_to_lab  # kornia takes a second to import.

        footage = self.footage
        labels = []
        descriptors = []
        pictures = footage.working_frames(self.frames(window))
        for batch in pictures.split(batch_size(100 * pictures[0].numel(), footage.device)):
            with footage.stopwatch("superpixels"):
                colours = as_colours(batch).contiguous()
                lab = rgb_to_lab(colours)
                regions, count = slic(lab)
                labels.append(regions.to(torch.int16))
            with footage.stopwatch("descriptors"):
                descriptors.append(describe_regions(colours, lab, regions, count))
        with footage.stopwatch("descriptors"):
            whole = torch.cat(descriptors)
            reduced = principal_components(whole, whole.flatten(0, 1)[:: len(whole) // 8 + 1])
        return Regions(torch.cat(labels), reduced.half())
