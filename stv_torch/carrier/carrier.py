"""Filling an interval: a classifier that the anchors teach, and their masks carried along the flow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stv_torch.anchors.anchor import Anchor
from stv_torch.anchors.paths import Path
from stv_torch.carrier.confidence import expected_j
from stv_torch.carrier.cues import Cues
from stv_torch.carrier.features import Features
from stv_torch.carrier.mean_field import mean_field
from stv_torch.carrier.priors import Priors, Way, joined, swept, warped
from stv_torch.carrier.replay import ReplayBuffer
from stv_torch.carrier.samples import pick
from stv_torch.carrier.steps import Steps
from stv_torch.carrier.views import Views
from stv_torch.clip.footage import Footage
from stv_torch.core.boxes import enclosing, is_present, padded, whole_frame
from stv_torch.core.devices import batch_size
from stv_torch.core.grids import from_host, look_up, size_of
from stv_torch.core.patches import Estimate, Patch
from stv_torch.core.scores import agreement
from stv_torch.models.foreign_backbone import ForeignBackbone
from stv_torch.models.loading import load_backbone

_ANCHOR_SAMPLES = 6  # In batches.
_ANCHOR_WEIGHT = 6.0  # In logits: how much an anchor's mask counts on its own frame, beside the classifier.
_SURROUNDINGS = 1.2  # In an object's sides: how far around a lone anchor the background is learned.
_PIXEL_BYTES = 400  # That the features of a view take for each of its pixels.
_RULED_OUT = 100.0  # In logits.


@dataclass(frozen=True, kw_only=True)
class CarrierSettings:
    """The classifier, its training and its priors. The defaults are those of `accurate`."""

    backbone: ForeignBackbone | None = None  # in place of the built-in ResNet-18
    object_side: int = 190  # the square root of an object's area in the backbone's picture
    pixels: int = 220_000  # the most in that picture
    cues: bool = True  # whether motion and position are among the classifier's inputs
    hidden: tuple[int, ...] = (128, 64)
    first_steps: int = 80
    steps: int = 24  # for each further anchor
    batch: int = 2048  # It is large, since a GPU pays for each step and hardly for each sample.
    rate: float = 5e-3
    seed: int = 0
    smoothing_radius: int = 3
    priors: Priors = Priors()  # noqa: RUF009 (It is frozen.)


class Carried(NamedTuple):
    """The N objects on one frame, on the host."""

    frame: int
    levels: np.ndarray  # (N, h, w) probabilities in 8 bits
    patch: Patch
    confidence: np.ndarray  # (N,)

    def as_anchor(self, quality: np.ndarray, device: torch.device) -> Anchor:
        """Return the frame as the start of the next interval, for where no anchor model has looked at it."""
        estimate = Estimate.of_objects(from_host(self.levels, device, np.uint8) / 255, self.patch)
        vars(estimate)["levels"] = self.levels  # It saves a wait for the device.
        return Anchor(self.frame, estimate, quality)


class _Interval(NamedTuple):
    """All that is known of an interval's frames before they are classified. Row 0 is its start."""

    views: Views
    cues: Cues
    forward: Way  # from the start to the last frame
    backward: Way | None  # from the end back to the start, if there is an end
    end_shares: np.ndarray  # (B,) how much the end counts on each frame


class Carrier:
    """Fills one pass's intervals. It learns from given masks and anchors, and from nothing else."""

    def __init__(self, settings: CarrierSettings, footage: Footage, given: Sequence[Anchor]) -> None:
        self._settings = settings
        self._footage = footage
        with footage.stopwatch("loading"):
            self._backbone = settings.backbone or load_backbone(footage.device)
        self._random = np.random.default_rng(settings.seed)
        self._replay: ReplayBuffer | None = None
        self._given = list(given)  # which are yet to be learned
        self._areas = np.max([anchor.areas for anchor in given], 0)  # as last seen
        self._is_trained = False

    def fill(self, start: Anchor, path: Path, end: Anchor | None, *, searches: bool = False) -> list[Carried]:
        """Return the objects on the frames of a `path`, but for the first, which is the start's.

        The `end` is the anchor on its last frame. Without one, the masks are carried from the start alone.
        An object that neither shows is looked for only if the carrier `searches`, and then everywhere.
        """
        interval = self._prepare(start, path, end, searches)
        last = len(path.frames) - 1
        lessons = [(start, 0)] if end and start in self._given else []
        lessons += [(end, last)] if end else []
        known = self._learn(interval, lessons)
        logits, colours = self._classify(interval, known)
        with self._footage.stopwatch("priors"):
            logits, agreed = self._with_priors(logits, interval)
            if not searches:
                logits = joined(logits, _ruling_out(start, end, len(logits)))
        with self._footage.stopwatch("smoothing"):
            probabilities = mean_field(logits, colours, radius=self._settings.smoothing_radius)[:, 1:]
            levels = probabilities.mul(255).round_().to(torch.uint8)
            read = torch.cat([agreed[..., None], levels.flatten(2)], 2).cpu().numpy()  # The one wait.
        carried = []
        for row, grid in enumerate(interval.views.grids(0)[1:]):
            quality = start.quality + interval.end_shares[row + 1] * ((end or start).quality - start.quality)
            own = read[row, :, 1:].reshape(levels.shape[1:])
            carried.append(
                Carried(path.frames[row + 1], own, grid, expected_j(own, quality, read[row, :, 0] / 255))
            )
        return carried

    def learn(self, anchor: Anchor) -> None:
        """Learn from an anchor and from the background around it, which the objects may come to next."""
        self._given.append(anchor)

    def _prepare(self, start: Anchor, path: Path, end: Anchor | None, searches: bool) -> _Interval:
        footage = self._footage
        frames = path.frames
        shares = np.linspace(0, 1 if end else 0, len(frames))
        seen = np.maximum(start.areas, (end or start).areas)
        self._areas = np.where(seen > 0, seen, self._areas)
        boxes = path.boxes if end is None else _boxes_between(path, end)
        if searches:
            boxes = np.where(is_present(boxes)[..., None], boxes, whole_frame(footage.size))
        with footage.stopwatch("cues"):
            views = self._views(list(frames), boxes, pixels=self._settings.pixels)
            back, onward = Steps.of(footage, views, -1), Steps.of(footage, views, 1)
            to_start, to_end = (back, onward)[:: frames.step]
            forward = _way(start, views, to_start.places, to_start.reliability, footage)
            objects = torch.cat([_on_view(start, views, 0, 1, footage), warped(forward)])
            backward = None
            if end is not None:
                turned = views.part(slice(None, None, -1))
                backward = _way(end, turned, to_end.places.flip(0), to_end.reliability.flip(0), footage)
                from_end = torch.cat([_on_view(end, turned, 0, 1, footage), warped(backward)]).flip(0)
                objects = objects.lerp(from_end, from_host(shares[:, None, None, None], footage.device))
            return _Interval(views, Cues.of(footage, views, back, onward, objects), forward, backward, shares)

    def _views(self, frames: list[int], boxes: np.ndarray, *, pixels: int) -> Views:
        return Views.around(
            frames, boxes, self._areas, self._footage.size, self._settings.object_side, pixels
        )

    def _features(self, views: Views, cues: Cues) -> Features:
        with self._footage.stopwatch("backbone"):
            cues = cues if self._settings.cues else Cues(*map(torch.zeros_like, cues))
            return Features.of(views.look(self._footage), self._backbone, cues)

    def _learn(self, interval: _Interval, lessons: list[tuple[Anchor, int]]) -> dict[int, Features]:
        """Train on the waiting anchors, and on those in the interval's rows. Return the rows' features."""
        footage = self._footage
        waiting = [anchor for anchor in self._given if all(anchor is not other for other, _ in lessons)]
        self._given = []
        for anchor in waiting:
            views = self._views(
                [anchor.frame], padded(anchor.boxes, _SURROUNDINGS)[None], pixels=2 * self._settings.pixels
            )
            steps = Steps.of(footage, views, -1), Steps.of(footage, views, 1)
            cues = Cues.of(footage, views, *steps, _on_view(anchor, views, 0, 1, footage))
            self._add_samples(anchor, views, self._features(views, cues))
        known = {}
        for anchor, row in lessons:
            views = interval.views.part(slice(row, row + 1))
            known[row] = self._features(views, interval.cues.part(slice(row, row + 1)))
            self._add_samples(anchor, views, known[row])
        if self._replay is not None and (waiting or lessons):
            with footage.stopwatch("training"):
                steps_due = self._settings.steps if self._is_trained else self._settings.first_steps
                self._replay.train(steps_due, self._settings.rate)
            self._is_trained = True
        return known

    def _add_samples(self, anchor: Anchor, views: Views, features: Features) -> None:
        """An anchor gives samples in proportion to its quality, and none if it shows no object."""
        settings = self._settings
        footage = self._footage
        if self._replay is not None and not anchor.areas.any():
            return
        with footage.stopwatch("training"):
            best, objects = _on_view(anchor, views, 0, 0, footage)[0].max(0)
            labels = (objects + 1) * (best > 0.5)
            usable = torch.ones_like(labels, dtype=torch.bool)
            if anchor.unlabelled is not None:
                usable = look_up(anchor.unlabelled[None, None].float(), views.places(0, footage))[0, 0] < 0.5
            shows = anchor.areas > 0
            quality = anchor.quality[shows].mean() if shows.any() else 1
            count = round(_ANCHOR_SAMPLES * settings.batch * max(quality, 0.1))
            samples = pick(features, labels, usable, np.array([True, *shows]), count, self._random)
            if self._replay is None:
                self._replay = ReplayBuffer(samples, features, settings.hidden, settings.batch, self._random)
            self._replay.add(samples, is_given=anchor.is_given)

    def _classify(self, interval: _Interval, known: dict[int, Features]) -> tuple[Tensor, Tensor]:
        """Return the logits and the colours of all frames but the start. Each frame is encoded once."""
        assert self._replay is not None
        views = interval.views
        last = len(views.frames) - 1
        stop = last if last in known else last + 1
        height, width = views.pictures[0].size
        count = batch_size(_PIXEL_BYTES * height * width, self._footage.device)
        logits = []
        colours = []
        for first in (*range(1, stop, count), *range(stop, last + 1)):
            rows = slice(first, min(first + count, stop))
            features = known.get(first) or self._features(views.part(rows), interval.cues.part(rows))
            with self._footage.stopwatch("classifier"):
                logits.append(self._replay.classifier.logits(features.levels))
            colours.append(features.colours)
        return torch.cat(logits), torch.cat(colours)

    def _with_priors(self, logits: Tensor, interval: _Interval) -> tuple[Tensor, Tensor]:
        """Return the logits with both ends' priors, and (B, N) uint8: how well the two ends agree."""
        priors = self._settings.priors
        device = self._footage.device
        size = size_of(logits)
        ahead = swept(interval.forward.on_grid(size), logits, priors)
        from_start = joined(logits, ahead)
        if interval.backward is None:
            return from_start, _agreement(from_start, logits)
        way = interval.backward.on_grid(size)
        behind = [_ANCHOR_WEIGHT * (2 * way.first - 1)]
        if len(logits) > 1:
            inner = Way(way.first, way.places[:-1], way.reliability[:-1])
            behind.insert(0, swept(inner, logits[:-1].flip(0), priors).flip(0))
        behind_all = torch.cat(behind)
        prior = ahead.lerp(behind_all, from_host(interval.end_shares[1:, None, None, None], device))
        return joined(logits, prior), _agreement(from_start, joined(logits, behind_all))


def _ruling_out(start: Anchor, end: Anchor | None, count: int) -> Tensor:
    """Return (B, N, 1, 1) logits against the objects that neither end shows, or the last frame lacks."""
    last = (end or start).areas == 0
    is_absent = np.stack([last & (start.areas == 0)] * (count - 1) + [last])
    return from_host(-_RULED_OUT * is_absent[..., None, None], start.estimate.probabilities.device)


def _boxes_between(path: Path, end: Anchor) -> np.ndarray:
    """Return (B, N, 4): each object's box along its path from the nearer end, and on a straight way."""
    shares = np.linspace(0, 1, len(path.frames))[:, None, None]
    first = np.where(is_present(path.boxes[0])[:, None], path.boxes[0], end.boxes)
    traced = path.boxes + (shares > 0.5) * np.nan_to_num(end.boxes - path.boxes[-1])
    return enclosing(np.stack([traced, first + shares * (end.boxes - first)], 2))


def _on_view(anchor: Anchor, views: Views, row: int, level: int, footage: Footage) -> Tensor:
    """Return an anchor's (1, N, h, w) objects on a level of one of the views."""
    return anchor.estimate.objects_at(views.part(slice(row, row + 1)).places(level, footage), footage.size)[
        None
    ]


def _way(anchor: Anchor, views: Views, places: Tensor, reliability: Tensor, footage: Footage) -> Way:
    """Return the way from the anchor on the first view, given each frame's step to the one before it."""
    origins = views.part(slice(-1)).within(places[1:], footage.size)
    return Way(_on_view(anchor, views, 0, 0, footage), origins, reliability[1:])


def _agreement(first: Tensor, second: Tensor) -> Tensor:
    """Return (B, N) uint8: the J between the objects that two sets of (B, N + 1, h, w) logits give."""
    masks = []
    for logits in (first[..., ::2, ::2], second[..., ::2, ::2]):
        masks.append((logits[:, 1:] >= logits.amax(1, keepdim=True)).flatten(0, 1))
    return (255 * agreement(*masks)).to(torch.uint8).view(len(first), -1)
