"""Arrays with one layer for each object, as instance segmenters give them."""

import numpy as np

from stv_torch.core.grids import Size
from stv_torch.io.masks.pictures import looks_inverted


def as_layers(values: np.ndarray, size: Size | None) -> np.ndarray | None:
    """Return (N, H, W) bool if `values` are two or more masks of one object each, and else None."""
    if values.ndim == 4 and 1 in (values.shape[1], values.shape[3]):
        values = values[:, 0] if values.shape[1] == 1 else values[..., 0]
    if values.ndim != 3 or not values.size:
        return None
    is_last = (
        values.shape[2] < min(values.shape[:2])
        if size not in (values.shape[1:], values.shape[:2])
        else values.shape[1:] != size
    )
    layers = values.transpose(2, 0, 1) if is_last else values
    if not 1 < len(layers) <= 256:
        return None
    if values.dtype.kind == "f" and values.min() >= 0 and values.max() <= 1 + 1e-3:
        inside = layers > 0.5
    else:
        inside = layers > 0
        if values.min() < 0 or any(
            np.ptp(layer[on] * 1) for layer, on in zip(layers, inside, strict=True) if on.any()
        ):
            return None
    if len(layers) in (3, 4) and (is_last or (values.dtype == np.uint8 and values.max() > 1)):
        # These may be colours. As RGBA, though, the fourth would have to cover the other three.
        shared = (inside.sum(0) > 1).sum() > inside.any(0).sum() / 2
        if len(layers) == 3 or shared or not inside[:3].any() or inside[:3].all(0).any():
            return None
    return inside


def ids_in_layers(layers: np.ndarray) -> np.ndarray:
    """Merge layers into (H, W) ids, with small objects in front.

    Layer n is object n + 1. A first layer that is the background is left out.
    """
    if len(layers) == 3 and (layers == layers[0]).all():  # The channels of a grey picture.
        return layers[0]
    if (
        looks_inverted(layers[0])
        and not (layers[0] & layers[1:].any(0)).any()
        and layers.any(0).mean() > 0.95
    ):
        layers = layers[1:]
    ids = np.zeros(layers.shape[1:], np.int32)
    for index in np.argsort(-layers.sum((1, 2)), kind="stable"):
        ids[layers[index]] = index + 1
    return ids


def is_painted_stack(values: np.ndarray) -> bool:
    """Return whether (T, H, W) values are a viewer's labels, painted on some frames, and not objects."""
    is_painted = values.any((1, 2))
    may_be_colours = len(values) in (3, 4) and values.dtype == np.uint8 and values.max() == 255
    if is_painted.all() or not is_painted.any() or may_be_colours:
        return False
    if 2 * is_painted.sum() <= len(values):
        return True
    layers = as_layers(values, None)
    return layers is None or follows_one_object(layers[is_painted])


def follows_one_object(layers: np.ndarray) -> bool:
    """Return whether each layer overlaps the next by much, as the masks of a video's frames do."""
    shared = (layers[1:] & layers[:-1]).sum((1, 2))
    return bool((shared > 0.25 * (layers[1:] | layers[:-1]).sum((1, 2))).all())
