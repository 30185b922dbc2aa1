"""A window of a frame, brought to a standard size, as a graph of superpixels. It lives on the host."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.grids import Size, resize, sample, size_of
from stv_torch.core.opencv import cv2
from stv_torch.models.loading import load_backbone
from stv_torch.prompting.motion import MotionCues
from stv_torch.regions.superpixels import slic

Window = tuple[slice, slice]  # Rows and columns of the frame.

_COMPACTNESS = 10
_BLEND = 1.0  # In pixels of the standard size. It removes the specks that superpixels leave in one another.
_WHITENING = 0.35  # Of colours: 0.5 would make their three axes vary alike, 0 would let lightness rule.
# Spreads below these are noise, which scaling a cue must not blow up.
_COLOUR_FLOOR, _DRIFT_FLOOR, _CHANGE_FLOOR, _FEATURE_FLOOR = 1.0, 0.2, 0.2, 0.03
_SLOW_DRIFT = 0.15  # Faster drift is compressed, so that a swinging limb does not dwarf the body.


class Cues(NamedTuple):
    """Something for each of the ways in which superpixels are compared."""

    colour: float
    texture: float
    meaning: float
    drift: float
    change: float


@dataclass(frozen=True)
class Graph:
    """R superpixels and the E borders between them."""

    window: Window
    labels: np.ndarray  # (h, w) the superpixel of each pixel, at the standard size
    areas: np.ndarray  # (R,) with a mean of 1
    centres: np.ndarray  # (R, 2) in pixels of the frame
    classes: np.ndarray  # (R,) from the map that the graph was built on
    cues: list[np.ndarray]  # (R, D) in the order of `Cues`, each with a spread of about 1
    edges: np.ndarray  # (2, E)
    lengths: np.ndarray  # (E,) with a mean of 1
    gaps: np.ndarray  # (6, E) across each border in each cue, then the picture's gradient on it; means of 1

    def holds(self, row: int, column: int) -> bool:
        """Whether a pixel of the frame lies in the window."""
        rows, columns = self.window
        return rows.start <= row < rows.stop and columns.start <= column < columns.stop

    def node_at(self, row: int, column: int) -> int:
        """The superpixel that holds a pixel of the frame."""
        y, x = (
            int((pixel - span.start + 0.5) * side / (span.stop - span.start))
            for pixel, span, side in zip((row, column), self.window, self.labels.shape, strict=True)
        )
        return int(self.labels[y, x])

    def paint(self, values: np.ndarray) -> np.ndarray:
        """(R,) values on the window's own pixels, blended at the borders."""
        rows, columns = self.window
        size = columns.stop - columns.start, rows.stop - rows.start
        blended = cv2.GaussianBlur(values.astype(np.float32)[self.labels], (0, 0), _BLEND)
        return cv2.resize(blended, size)


def grown(window: Window, margin: int, size: Size) -> Window:
    """`window` with a margin, as far as a frame of `size` allows."""
    rows, columns = (
        slice(max(0, span.start - margin), min(side, span.stop + margin))
        for span, side in zip(window, size, strict=True)
    )
    return rows, columns


def build_graph(
    frame: Tensor, motion: MotionCues, classes: np.ndarray, window: Window, *, side: int, count: int
) -> Graph:
    """About `count` superpixels of a (3, H, W) frame's window, which is scaled to about `side` squared.

    No superpixel crosses a border of the (H, W) uint8 or uint16 `classes`.
    """
    crop = frame[:, window[0], window[1]]
    scale = side / math.sqrt(math.prod(size_of(crop)))
    height, width = (max(1, round(length * scale / 16)) * 16 + 1 for length in size_of(crop))
    picture = resize(crop[None], (height, width))
    maps = [level.float().cpu() for level in load_backbone(frame.device)(picture)]
    colours = picture[0].permute(1, 2, 0).contiguous().cpu().numpy()
    lab = cv2.cvtColor(colours.astype(np.float32) / 255, cv2.COLOR_RGB2Lab)

    smooth = cv2.GaussianBlur(lab, (0, 0), _BLEND)
    cells = slic(torch.from_numpy(smooth).permute(2, 0, 1)[None], count=count, compactness=_COMPACTNESS)[0][0]
    scaled = cv2.resize(classes[window], (width, height), interpolation=cv2.INTER_NEAREST_EXACT)
    kinds = int(scaled.max()) + 1
    keys = cells.numpy() * kinds + scaled
    used = np.flatnonzero(np.bincount(keys.ravel()))
    numbers = np.zeros(used[-1] + 1, np.int32)
    numbers[used] = np.arange(len(used))
    labels = numbers[keys]
    areas = np.bincount(labels.ravel())

    def means(planes: np.ndarray) -> np.ndarray:
        sums = [np.bincount(labels.ravel(), plane.ravel()) for plane in planes]
        return (np.stack(sums, 1) / areas[:, None]).astype(np.float32)

    places = means(np.indices((height, width))[::-1])
    origin, extent = np.array([window[1].start, window[0].start]), np.array(size_of(crop)[::-1])
    centres = (origin + (places + 0.5) * extent / (width, height) - 0.5).astype(np.float32)
    unit = torch.from_numpy(places / (width - 1, height - 1) * 2 - 1).float()[None, None]
    maps[0] = F.avg_pool2d(maps[0], 3, 1, 1, count_include_pad=False)
    features = [F.grid_sample(level, unit, align_corners=True)[0, :, 0].T.numpy() for level in maps]
    drift, change = (sample(cue, torch.from_numpy(centres), size_of(frame)).T.numpy() for cue in motion)
    cues = _scaled_cues(means(lab.transpose(2, 0, 1)), features, drift, change)

    edges, lengths, gradients = _borders(labels, smooth)
    gaps = np.stack([*(np.linalg.norm(cue[edges[0]] - cue[edges[1]], axis=1) for cue in cues), gradients])
    gaps /= gaps.mean(1, keepdims=True) + 0.01
    return Graph(
        window,
        labels,
        areas / areas.mean(),
        centres,
        used % kinds,
        cues,
        edges,
        lengths / lengths.mean(),
        gaps,
    )


def _scaled_cues(
    lab: np.ndarray, features: list[np.ndarray], drift: np.ndarray, change: np.ndarray
) -> list[np.ndarray]:
    variances, axes = np.linalg.eigh(np.cov(lab.T, bias=True))
    colour = lab @ axes * ((variances + 1) / (variances.mean() + 1) + 0.01) ** -_WHITENING
    first, *deeper = features
    second, third, fourth = map(_directions, deeper)
    drift = drift / np.sqrt(np.linalg.norm(drift, axis=1, keepdims=True) + _SLOW_DRIFT)
    cues = [
        _unit_spread(colour, _COLOUR_FLOOR),
        np.hstack([_unit_spread(first, _FEATURE_FLOOR), second]) / math.sqrt(2),
        np.hstack([third, fourth]) / math.sqrt(2),
        _unit_spread(drift, _DRIFT_FLOOR),
        _unit_spread(change, _CHANGE_FLOOR),
    ]
    return [cue.astype(np.float32) for cue in cues]


def _unit_spread(values: np.ndarray, floor: float) -> np.ndarray:
    return (values - values.mean(0)) / math.sqrt(values.var(0).sum() + floor**2)


def _directions(features: np.ndarray) -> np.ndarray:
    """Standardised channels, then unit length: distances between these are cosine distances."""
    standard = (features - features.mean(0)) / (features.std(0) + _FEATURE_FLOOR)
    return standard / (np.linalg.norm(standard, axis=1, keepdims=True) + _FEATURE_FLOOR)


def _borders(labels: np.ndarray, lab: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (2, E) pairs of superpixels that touch, and each border's length and mean gradient."""
    count = int(labels.max()) + 1
    squares = cv2.Sobel(lab, -1, 1, 0, scale=1 / 8) ** 2 + cv2.Sobel(lab, -1, 0, 1, scale=1 / 8) ** 2
    gradient = np.sqrt(squares @ np.ones(3, np.float32))
    keys, values = [], []
    for here, there in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
        crossed = labels[here] != labels[there]
        first, second = labels[here][crossed], labels[there][crossed]
        keys.append(np.minimum(first, second) * count + np.maximum(first, second))
        values.append(np.maximum(gradient[here], gradient[there])[crossed])
    pairs, border, lengths = np.unique(np.concatenate(keys), return_inverse=True, return_counts=True)
    return np.stack(np.divmod(pairs, count)), lengths, np.bincount(border, np.concatenate(values)) / lengths
