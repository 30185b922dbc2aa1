"""A window of another model's masks, made anew: its best frames become anchors for the carrier."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from stv_torch.anchors.anchor import Anchor
from stv_torch.anchors.overlaps import settled
from stv_torch.anchors.paths import trace_path
from stv_torch.anchors.windows import Sides, Window, windows_around
from stv_torch.carrier.carrier import Carrier, CarrierSettings
from stv_torch.core.boxes import boxes_of, patch_over
from stv_torch.core.grids import from_host, size_of
from stv_torch.core.opencv import cv2
from stv_torch.core.packing import Packed
from stv_torch.core.patches import Estimate, Patch, picture_of
from stv_torch.core.scores import agreement
from stv_torch.models.sam import Answer, Sam
from stv_torch.paper.consensus import Consensus
from stv_torch.presets import PromptModel
from stv_torch.run.opening import OpenClip

_ANCHOR_SPACING = 6  # One frame in this many becomes an anchor.
_SIDES = Sides(640, 768, 768)
_SPECK = 0.15  # Of the area of an object's largest part.
_CLICKS = 3
_APARTNESS = 0.3  # How much a click's distance from the others counts, beside its depth in the mask.
_LABELS = (2, 3, *[1] * _CLICKS)  # SAM 2's labels for the corners of a box, and for clicks on the object.
_HINT_LOGIT = 2.0  # How sure the rough mask looks to SAM 2.
_ABSENT = 32.0  # The logit against an object outside its window.


class Redrawing:
    """Finds the most trustworthy frames among some estimates, and redraws them with SAM 2 if it is there."""

    def __init__(self, clip: OpenClip, given: Mapping[int, Packed], consensus: Consensus) -> None:
        self._clip = clip
        self._footage = clip.footage
        self._given = given
        self._consensus = consensus
        frames = list(given)
        trust = {frame: self._trust(frame) for frame in frames}
        inner = frames[_ANCHOR_SPACING // 2 : -(_ANCHOR_SPACING // 2)]
        runs = [inner[start : start + _ANCHOR_SPACING] for start in range(0, len(inner), _ANCHOR_SPACING)]
        chosen = sorted({frames[0], *(max(run, key=trust.__getitem__) for run in runs), frames[-1]})
        network = PromptModel(clip.preset, self._footage.device)()
        self._anchors = [self._anchor(frame, network) for frame in chosen]

    @property
    def shortfall(self) -> float:
        """How much less the given masks agree with SAM 2's than true masks would, by its own estimate."""
        gaps = np.concatenate([own.shortfall for own in self._anchors])
        return float(np.median(gaps)) if len(gaps) else 0.0

    def carried(self) -> dict[int, Packed]:
        """Return new estimates of all frames."""
        footage = self._footage
        anchors = [own.anchor for own in self._anchors]
        appearance = self._clip.preset.appearance
        settings = appearance if isinstance(appearance, CarrierSettings) else CarrierSettings()
        carrier = Carrier(settings, footage, anchors[:1])
        found = {anchors[0].frame: Packed.of(anchors[0].estimate)}
        for start, end in pairwise(anchors):
            path = trace_path(footage, start, range(start.frame, end.frame + 1))
            for frame, levels, patch, confidence in carrier.fill(start, path, end):
                found[frame] = Packed.of_levels(levels, patch, confidence)
        return found

    def _opinions(self, frame: int) -> tuple[Estimate, Estimate]:
        given = self._given[frame].unpack(self._footage.device)
        return given, self._consensus.on(frame, given)

    def _trust(self, frame: int) -> float:
        """Return how well a frame's masks agree with what the other frames say along the trajectories."""
        given, agreed = self._opinions(frame)
        return float(agreement(given.on(agreed.patch).masks, agreed.masks).mean())

    def _anchor(self, frame: int, network: Sam | None) -> "_Redrawn":
        footage = self._footage
        given, agreed = self._opinions(frame)
        count = len(given.levels)
        if network is None:
            return _Redrawn(Anchor(frame, given, np.ones(count)), np.zeros(0))
        mean = given.on(agreed.patch).probabilities.lerp(agreed.probabilities, 0.5)
        rough = Estimate(mean, agreed.patch)
        boxes = boxes_of(_without_specks(rough.masks), rough.patch)
        grid = Patch.covering(footage.size, given.patch.size)
        places = grid.places(footage.size, footage.device)
        logits = torch.full((count, *grid.size), -_ABSENT, device=footage.device)
        quality = np.ones(count)
        for window in windows_around(boxes, np.ones(count), _SIDES, footage.size):
            answer = self._ask(network, frame, window, rough, boxes)
            patch = patch_over(window.box, size_of(answer.logits))
            own = patch.read(answer.logits + _ABSENT, places, footage.size)
            for row, number in enumerate(window.objects):
                logits[number] += own[row]
            quality[window.objects] = answer.quality.cpu().numpy().clip(0, 1)
        anchor = Anchor(frame, Estimate.of_objects(settled(logits).sigmoid(), grid), quality)
        shortfall = quality - agreement(anchor.estimate.masks, given.on(grid).masks)
        return _Redrawn(anchor, shortfall[anchor.areas > 0])

    def _ask(self, network: Sam, frame: int, window: Window, rough: Estimate, boxes: np.ndarray) -> Answer:
        """Prompt SAM 2 with each object's box, its rough mask, and a few clicks deep inside that mask."""
        footage = self._footage
        box, side, objects, _ = window
        encoding = network.encode(picture_of(footage.frame(frame), patch_over(box, (side, side))))
        clicks = np.stack([_deep_points(rough.masks[number], rough.patch) for number in objects])
        in_frame = np.concatenate([boxes[objects].reshape(-1, 2, 2), clicks], 1)
        points = from_host((in_frame - box[:2]) * side / (box[2:] - box[:2]) - 0.5, footage.device)
        labels = from_host(np.tile(_LABELS, (len(objects), 1)), footage.device, np.int64)
        places = patch_over(box, (side // 4, side // 4)).places(footage.size, footage.device)
        shares = rough.objects_at(places, footage.size)
        hints = _HINT_LOGIT * (2 * torch.stack([shares[number] for number in objects]) - 1)
        return network.prompt(encoding, points, labels, hints)


class _Redrawn(NamedTuple):
    anchor: Anchor
    shortfall: np.ndarray  # of each object that shows


def _deep_points(mask: np.ndarray, patch: Patch) -> np.ndarray:
    """Return a few (x, y) in the frame that lie deep inside an (h, w) mask, and apart from each other."""
    depths = cv2.distanceTransform(np.pad(mask, 1).view(np.uint8), cv2.DIST_L2, 3)[1:-1, 1:-1]
    x, y = patch.lines()
    rows, columns = np.indices(mask.shape)
    points = []
    for _ in range(_CLICKS):
        row, column = np.unravel_index(depths.argmax(), mask.shape)
        points.append((x[column] + 0.5, y[row] + 0.5))
        depths = np.minimum(depths, _APARTNESS * np.hypot(rows - row, columns - column))
    return np.array(points)


def _without_specks(masks: np.ndarray) -> np.ndarray:
    """Return (N, h, w) masks without their small, separate parts, which would widen their boxes."""
    kept = np.zeros_like(masks)
    for own, mask in zip(kept, masks, strict=True):
        _, parts, statistics, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8))
        areas = statistics[:, cv2.CC_STAT_AREA] * (np.arange(len(statistics)) > 0)
        own[:] = (areas > _SPECK * areas.max())[parts]
    return kept
