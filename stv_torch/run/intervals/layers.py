"""Objects are tracked apart, and meet only here, where their masks are laid into one picture."""

import zlib
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch

from stv_torch.clip.footage import Footage
from stv_torch.core.boundaries import restore_labels
from stv_torch.core.devices import own_modes
from stv_torch.core.grids import from_host
from stv_torch.core.packing import Packed
from stv_torch.core.patches import Patch, union

_MOST_VALUES = 2**25  # Of all objects' probabilities together.


class Layer(NamedTuple):
    """One object on one frame: a row of the estimate of the group that it was tracked in."""

    estimate: Packed
    row: int


def labels_of(estimate: Packed, frame: int, footage: Footage, rows: list[int] | None = None) -> np.ndarray:
    """Return an estimate's (H, W) uint8 classes on the host. No other object covers those in `rows`."""
    if estimate.outlines is not None:
        return estimate.labels(footage.size, rows)
    with own_modes(footage.device, share_cores=True):
        return restore_labels(estimate.levels(), estimate.patch, footage.frame(frame)).cpu().numpy()


def laid_together(layers: Sequence[Layer], frame: int, footage: Footage) -> Packed:
    """Return one estimate of all the layers' objects, in their order.

    Each object keeps the very pixels that it has in its own layer. Where two overlap, the smaller is on top.
    """
    sources = {id(layer.estimate.content): layer.estimate for layer in layers}
    first = layers[0].estimate
    if len(sources) == 1 and [layer.row for layer in layers] == list(range(len(first.scores))):
        return first
    keys = [id(layer.estimate.content) for layer in layers]
    rows = {key: [layer.row for layer in layers if id(layer.estimate.content) == key] for key in sources}
    classes = {key: labels_of(estimate, frame, footage, rows[key]) for key, estimate in sources.items()}
    areas = {key: np.bincount(own.ravel(), minlength=256) for key, own in classes.items()}
    labels = np.zeros(footage.size, np.uint8)
    for number in sorted(range(len(layers)), key=lambda n: -areas[keys[n]][layers[n].row + 1]):
        np.copyto(labels, number + 1, where=classes[keys[number]] == layers[number].row + 1, casting="unsafe")

    shown = [sources[key].patch for key in sources if areas[key][1:].any()] or [first.patch]
    patch = reduce(lambda one, other: union(one, other, min(2**19, _MOST_VALUES // len(layers))), shown)
    levels = {key: _levels_on(estimate, patch, footage) for key, estimate in sources.items()}
    return Packed.of_levels(
        np.stack([levels[key][layer.row] for key, layer in zip(keys, layers, strict=True)]),
        patch,
        np.array([layer.estimate.scores[layer.row] for layer in layers]),
        is_anchor=any(estimate.is_anchor for estimate in sources.values()),
    )._replace(outlines=zlib.compress(labels.tobytes(), 1))


def _levels_on(estimate: Packed, patch: Patch, footage: Footage) -> np.ndarray:
    if estimate.patch == patch:
        return estimate.levels()
    with own_modes(footage.device):
        places = patch.places(footage.size, footage.device)
        levels = estimate.patch.read(from_host(estimate.levels(), footage.device), places, footage.size)
        return levels.round_().to(torch.uint8).cpu().numpy()
