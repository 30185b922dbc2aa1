"""From a window of a frame to its graph: superpixels, their cues, and the borders between them."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.grids import look_up, resize, sample, size_of
from stv_torch.core.opencv import cv2
from stv_torch.models.loading import load_backbone
from stv_torch.paper.regions.superpixels import slic
from stv_torch.prompting.cues.motion import MotionCues
from stv_torch.prompting.cues.tokens import Tokens
from stv_torch.prompting.cues.windows import Window
from stv_torch.prompting.graphs.graph import BLUR, Cues, Graph
from stv_torch.prompting.graphs.likeness import squared_distances

_SUPERPIXEL_SIDE = 9  # In pixels of the scaled window, so that cues have one scale whatever the object's.
_WHITENING = 0.35  # Of colours: 0.5 would make their three axes vary alike, 0 would let lightness rule.
_SLOW_DRIFT = 0.15  # Faster drift is compressed, so that a swinging limb does not dwarf the body.
# Spreads below these are noise, which scaling a cue must not blow up.
_NOISE = Cues(colour=1.0, texture=0.03, meaning=0.03, drift=0.2, change=0.2)
# Squared distances over which tokens are averaged: in superpixels, and in the colour cue.
_TOKEN_REACH = 10.0
_TOKEN_COLOUR_REACH = 0.1
# A border's contrast is a weighted mean of the cues' steps across it and the picture's gradient on it.
_STEP_WEIGHTS = Cues(colour=1.0, texture=0.5, meaning=0.3, drift=0.3, change=0.2)
_GRADIENT_WEIGHT = 1.8


def build_graph(
    frame: Tensor, motion: MotionCues, tokens: Tokens | None, window: Window, classes: np.ndarray, count: int
) -> Graph:
    """The graph of about `count` superpixels.

    Args:
        frame: (3, H, W) uint8.
        motion: of that frame.
        tokens: of about the same window or a larger one; None if there is no model.
        window: the part of the frame to look at.
        classes: uint8 or uint16, of the window's size. No superpixel crosses a border between classes.
        count: of superpixels, before classes split some of them.
    """
    picture = _scaled_crop(frame, window, count)
    colours = picture[0].permute(1, 2, 0).contiguous().cpu().numpy()
    lab = cv2.cvtColor(colours.astype(np.float32) / 255, cv2.COLOR_RGB2Lab)
    smooth = cv2.GaussianBlur(lab, (0, 0), BLUR)
    labels, node_classes = _superpixels(smooth, classes, count)
    areas = np.bincount(labels.ravel())

    pixels = _means(np.indices(labels.shape)[::-1], labels)
    scale = np.divide(window.size, labels.shape)[::-1]
    centres = ((window.left, window.top) + (pixels + 0.5) * scale - 0.5).astype(np.float32)
    levels = _backbone_features(picture, pixels)
    colour = _colour_cue(_means(lab.transpose(2, 0, 1), labels))
    coarse = np.hstack([_directions(level) for level in levels[2:]]) if tokens is None else tokens.at(centres)
    drift, change = (sample(cue, torch.from_numpy(centres), size_of(frame)).T.numpy() for cue in motion)
    drift = drift / np.sqrt(np.linalg.norm(drift, axis=1, keepdims=True) + _SLOW_DRIFT)
    cues = Cues(
        colour=colour,
        texture=np.hstack([_unit_spread(levels[0], _NOISE.texture), _directions(levels[1])]) / math.sqrt(2),
        meaning=_snapped_to_edges(coarse, pixels, colour, areas),
        drift=_unit_spread(drift, _NOISE.drift),
        change=_unit_spread(change, _NOISE.change),
    )

    edges, lengths, gradients = _borders(labels, smooth)
    steps = [np.linalg.norm(cue[edges[0]] - cue[edges[1]], axis=1) for cue in cues]
    measures = np.stack([*steps, gradients])
    measures /= measures.mean(1, keepdims=True) + 0.01
    return Graph(
        window=window,
        labels=labels,
        areas=areas / areas.mean(),
        centres=centres,
        classes=node_classes,
        cues=cues,
        edges=edges,
        lengths=lengths / lengths.mean(),
        contrasts=np.average(measures, 0, [*_STEP_WEIGHTS, _GRADIENT_WEIGHT]),
    )


def _scaled_crop(frame: Tensor, window: Window, count: int) -> Tensor:
    """(1, 3, h, w) with room for `count` superpixels, and sides of 16 k + 1, as the backbone needs."""
    scale = _SUPERPIXEL_SIDE * math.sqrt(count / window.area)
    height, width = (max(1, round(side * scale / 16)) * 16 + 1 for side in window.size)
    rows, columns = window.slices
    return resize(frame[None, :, rows, columns], (height, width))


def _superpixels(lab: np.ndarray, classes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """(h, w) SLIC's labels, split by class and numbered without gaps; and the (R,) class of each."""
    cells, _ = slic(torch.from_numpy(lab).permute(2, 0, 1)[None], count=count)
    scaled = cv2.resize(classes, lab.shape[1::-1], interpolation=cv2.INTER_NEAREST_EXACT)
    kinds = int(scaled.max()) + 1
    keys = cells[0].numpy() * kinds + scaled
    used = np.flatnonzero(np.bincount(keys.ravel()))
    numbers = np.zeros(used[-1] + 1, np.int32)
    numbers[used] = np.arange(len(used))
    return numbers[keys], used % kinds


def _means(planes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(R, C) each superpixel's mean of (C, h, w) planes."""
    sums = np.stack([np.bincount(labels.ravel(), plane.ravel()) for plane in planes], 1)
    return (sums / np.bincount(labels.ravel())[:, None]).astype(np.float32)


def _backbone_features(picture: Tensor, pixels: np.ndarray) -> list[np.ndarray]:
    """(R, D) of each of the backbone's levels, at the picture's (R, 2) pixels."""
    levels = [level.float().cpu() for level in load_backbone(picture.device)(picture)]
    levels[0] = F.avg_pool2d(levels[0], 3, 1, 1, count_include_pad=False)
    last_pixel = np.array(size_of(picture)[::-1]) - 1
    places = torch.from_numpy(2 * pixels / last_pixel - 1).float().T[None, :, None]
    return [look_up(level, places, corners=True)[0, :, 0].T.numpy() for level in levels]


def _colour_cue(lab: np.ndarray) -> np.ndarray:
    variances, axes = np.linalg.eigh(np.cov(lab.T, bias=True))
    shares = (variances + 1) / (variances.mean() + 1)
    whitened = lab @ axes * (shares + 0.01) ** -_WHITENING
    return _unit_spread(whitened, _NOISE.colour).astype(np.float32)


def _snapped_to_edges(
    features: np.ndarray, pixels: np.ndarray, colour: np.ndarray, areas: np.ndarray
) -> np.ndarray:
    """(R, D) coarse features after a bilateral filter, at unit length.

    A token beside an object takes on some of its meaning. Averaging among near superpixels of one colour
    moves the step between the two to the picture's edge.
    """
    place = pixels / (_SUPERPIXEL_SIDE * math.sqrt(_TOKEN_REACH))
    guide = np.hstack([place, colour / math.sqrt(_TOKEN_COLOUR_REACH)])
    distances = squared_distances(guide, guide).clamp_(max=30)  # Beyond, slow denormal numbers would come.
    weights = distances.neg_().exp_()
    weighted = torch.from_numpy(features * areas[:, None]).float()
    return F.normalize(weights @ weighted, dim=1).numpy()


def _unit_spread(values: np.ndarray, noise: float) -> np.ndarray:
    return (values - values.mean(0)) / math.sqrt(values.var(0).sum() + noise**2)


def _directions(features: np.ndarray) -> np.ndarray:
    """Standardised channels, then unit length: distances between these are cosine distances."""
    standard = (features - features.mean(0)) / (features.std(0) + _NOISE.meaning)
    return standard / (np.linalg.norm(standard, axis=1, keepdims=True) + _NOISE.meaning)


def _borders(labels: np.ndarray, lab: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (2, E) pairs of superpixels that touch, and each border's length and mean gradient."""
    count = int(labels.max()) + 1
    squares = cv2.Sobel(lab, -1, 1, 0, scale=1 / 8) ** 2 + cv2.Sobel(lab, -1, 0, 1, scale=1 / 8) ** 2
    gradient = np.sqrt(squares @ np.ones(3, np.float32))
    keys = []
    values = []
    for here, there in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
        crossed = labels[here] != labels[there]
        first = labels[here][crossed]
        second = labels[there][crossed]
        keys.append(np.minimum(first, second) * count + np.maximum(first, second))
        values.append(np.maximum(gradient[here], gradient[there])[crossed])
    pairs, border, lengths = np.unique(np.concatenate(keys), return_inverse=True, return_counts=True)
    gradients = np.bincount(border, np.concatenate(values)) / lengths
    return np.stack(np.divmod(pairs, count)), lengths, gradients
