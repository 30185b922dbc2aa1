"""What the memory says of a frame: the labels of the matched frames around it, read along trajectories."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.clip.carrying import trace
from stv_torch.clip.footage import Footage
from stv_torch.core.patches import Patch
from stv_torch.memory.matching import LabelledFrame

FLOOR = 0.03  # Added to a label before its log is taken, so that the memory never rules anything out.
FOUND = 0.6  # The label at which a hidden object is taken to show.
BROKEN = 0.1  # What a broken trajectory counts for, against 1 for one that holds.
_DOUBT = 0.3  # What it adds to every class nearby: a fast limb may be anywhere, and must escape the veto.


class Match(NamedTuple):
    """A matched frame, and as one stack of (K, h, w) maps, all that is read from it."""

    frame: LabelledFrame
    maps: Tensor

    @classmethod
    def of(cls, frame: LabelledFrame, resemblance: Tensor, features: Tensor) -> "Match":
        """From each token's (M, N) resemblance to the objects, and its (M, K) features."""
        own = frame.labels[:, 1:]
        candidates = torch.maximum(own / own.amax(1, keepdim=True).clamp_min(FLOOR), resemblance)
        runner_up = resemblance.topk(min(2, own.shape[1])).values[:, -1:]
        spread = F.max_pool2d(frame.maps(torch.cat([frame.labels, candidates], 1)), 3, 1, 1)
        rest = frame.maps(torch.cat([frame.labels, runner_up, features], 1))
        return cls(frame, torch.cat([spread, rest]))


class Readout(NamedTuple):
    """Maps on a grid of one frame. They are 0 where the memory has not looked."""

    labels: Tensor  # (C, h, w) that sum to 1
    nearby: Tensor  # (C, h, w) each class's highest label within one token
    candidates: Tensor  # (N, h, w) 1 for an object that is labelled nearby, or has a part that looks so
    likeness: Tensor  # (1, h, w) 1 where a part looks as much like one object's as like another's
    features: Tensor  # (K, h, w) the tokens' principal components
    trust: np.ndarray  # (N,) from 0 for an object that is too small for the tokens, to 1

    def part(self, rows: slice, columns: slice) -> tuple[Tensor, ...]:
        """In a box: the first four as if the memory had looked everywhere, and (h, w) how far it has."""
        coverage = self.labels[:, rows, columns].sum(0)
        maps = torch.cat([part[:, rows, columns] for part in self[:4]]) / coverage.clamp_min(1e-3)
        return *maps.split([len(part) for part in self[:4]]), coverage


def read_matches(
    footage: Footage, matches: list[Match], number: int, grid: Patch, trust: np.ndarray
) -> Readout:
    """The readout of frame `number`. Each match counts by its nearness in time and its trajectory's hold."""
    places = grid.places(footage.size, footage.device)
    readings = []
    reliabilities = []
    weights = []
    for frame, maps in matches:
        there, reliability = trace(footage, places, number, frame.number)
        readings.append(frame.grid.read(maps, there, footage.size))
        reliabilities.append(reliability)
        weights.append((reliability + BROKEN) / max(1, abs(frame.number - number)))
    classes = len(trust) + 1
    first, last = readings[0], readings[-1]
    mean = first.lerp(last, weights[-1] / (weights[0] + weights[-1])) if len(matches) > 1 else first
    _, candidates, labels, likeness, features = mean.tensor_split(
        [classes, 2 * classes - 1, 3 * classes - 1, 3 * classes]
    )
    doubt = 1 - torch.maximum(reliabilities[0], reliabilities[-1])
    nearby = torch.maximum(first[:classes], last[:classes]).add_(doubt, alpha=_DOUBT)
    return Readout(labels, nearby, candidates, likeness, features, trust)
