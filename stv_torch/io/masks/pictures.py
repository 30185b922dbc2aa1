"""Finding the objects in a picture, by its alpha, its grey levels or its colours."""

import numpy as np

from stv_torch.core.opencv import cv2
from stv_torch.io.limits import check_objects
from stv_torch.io.masks.flat_colours import SAME_COLOUR, exact_colours, flat_colours, has_soft_edges
from stv_torch.io.masks.legend import NO_LABEL, Legend
from stv_torch.io.masks.trimaps import is_trimap, object_in_trimap
from stv_torch.io.palette import UNLABELLED, davis_palette
from stv_torch.io.warning import warn


def ids_in_picture(pixels: np.ndarray, legend: Legend, name: object, *, lossy: bool = False) -> np.ndarray:
    """Convert (H, W, 1 | 3 | 4) uint8 to (H, W) ids, or to bool if it shows one object without an id."""
    if pixels.shape[2] == 4:
        alpha = pixels[..., 3]
        pixels = pixels[..., :3]
        opaque = alpha > alpha.max() // 2
        if not (opaque.all() or _is_painted_on_black(pixels[opaque]) or _are_known(pixels[opaque], legend)):
            _warn_of_layers(pixels[opaque], name)
            return opaque
        pixels = pixels * opaque[..., None]
    if (pixels == pixels[..., :1]).all():
        pixels = pixels[..., :1]
    pixels = np.ascontiguousarray(pixels)
    if pixels.shape[2] == 1 and is_trimap(pixels[..., 0]):
        warn(
            f"{name}: is taken as a trimap, so it is one object with its edge in the middle of the grey; "
            "if grey is another object, give each a colour"
        )
        return object_in_trimap(pixels[..., 0])
    if lossy or (_may_be_painted(pixels) and has_soft_edges(pixels)):
        colours, choice = flat_colours(pixels, name)
        if len(colours) == 2 and np.ptp(colours, axis=1).max() <= SAME_COLOUR:
            return choice == colours.sum(1).argmax()
        return _from_colours(colours * np.ones(3, int), choice, legend, name, SAME_COLOUR)
    if pixels.shape[2] == 1:
        return _from_grey_levels(pixels[..., 0], legend)
    return _from_colours(*exact_colours(pixels), legend, name, 0)


def _from_colours(
    colours: np.ndarray, choice: np.ndarray, legend: Legend, name: object, tolerance: int
) -> np.ndarray:
    """Give each colour an id. Known colours and those of the DAVIS palette keep theirs.

    The background is black, or else the colour of the border.
    """
    check_objects(len(colours) - 1, name)
    background = colours.max(1).argmin()
    if colours[background].max() > tolerance:
        background = np.bincount(_border(choice)).argmax()
    standard = np.abs(colours[:, None] - davis_palette()[1:].astype(int)).max(2)
    is_standard = np.delete(standard.min(1) <= tolerance // 5, background).all()
    ids = np.zeros(len(colours), np.int32)
    uncoloured = legend.used - {0, *legend.colours.values()}
    for index in np.delete(np.arange(len(colours)), background)[::-1]:
        known = legend.known_colour(colours[index], tolerance)
        if known is None and not is_standard and uncoloured:
            warn(
                f"{name}: its colours are taken as new objects, as objects {sorted(uncoloured)} have none; "
                "to correct those, use their ids or say which object it is, with {id: mask}"
            )
            uncoloured = set()
        is_davis = is_standard and known is None
        ids[index] = (
            standard[index].argmin() + 1 if is_davis else legend.id_of_colour(colours[index], tolerance)
        )
    return np.where(ids == UNLABELLED, NO_LABEL if is_standard else UNLABELLED, ids)[choice]


def looks_inverted(ids: np.ndarray) -> bool:
    """Return whether most of the mask's border is object."""
    return bool((_border(ids) > 0).mean() > 0.5)


def _border(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])


def _from_grey_levels(levels: np.ndarray, legend: Legend) -> np.ndarray:
    """Read grey levels as ids. White alone is one object; beside small ids or as a rim it is unlabelled."""
    white = levels == 255
    ids = levels.astype(np.int32)
    highest = ids[~white].max(initial=0)
    if highest == 0:
        return white
    greys = {round(0.299 * r + 0.587 * g + 0.114 * b): n for (r, g, b), n in legend.colours.items()}
    if len(greys) == len(legend.colours) > 0:  # An editor may have turned a coloured mask grey.
        shown = set(np.unique(levels).tolist()) - {0}
        if shown <= greys.keys() and not shown & {*greys.values(), *legend.used}:
            return np.array([greys.get(level, 0) if level else 0 for level in range(256)], np.int32)[levels]
    is_thin = not cv2.erode(white.view(np.uint8), np.ones((7, 7), np.uint8)).any()
    is_one_of_many = highest == 254
    return np.where(white, NO_LABEL, ids) if (highest < 32 or is_thin) and not is_one_of_many else ids


def _may_be_painted(pixels: np.ndarray) -> bool:
    """Return False for a few grey levels without white, which are ids however thin their objects."""
    if pixels.shape[2] > 1 or pixels.max() == 255:
        return True
    return bool(pixels.max() > SAME_COLOUR and np.count_nonzero(np.bincount(pixels.ravel())) > 8)


def _is_painted_on_black(opaque: np.ndarray) -> bool:
    """Return whether the (M, 3) opaque pixels are a mask themselves, inside a transparent rim."""
    return len(opaque) > 0 and 0.5 < (opaque.max(1) == 0).mean() < 1 and len(exact_colours(opaque)[0]) <= 16


def _are_known(opaque: np.ndarray, legend: Legend) -> bool:
    """Return whether all (M, 3) opaque pixels have the colours of earlier objects."""
    if not legend.colours or not len(opaque):
        return False
    return all(tuple(colour.tolist()) in legend.colours for colour in exact_colours(opaque)[0])


def _warn_of_layers(opaque: np.ndarray, name: object) -> None:
    if 1 < len(exact_colours(opaque)[0]) <= 16:
        warn(f"{name}: all that is opaque is one object; for one object a colour, flatten it onto black")
