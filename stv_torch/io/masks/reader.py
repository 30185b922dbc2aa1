"""Masks in every form that users bring, as maps of object ids."""

import warnings
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from PIL import Image, ImageOps
from torch import Tensor

from stv_torch.core.grids import Size
from stv_torch.errors import InputError, InputWarning
from stv_torch.io.images import IMAGE_SUFFIXES, as_array, open_image, upright
from stv_torch.io.limits import MOST_MASK_BYTES, check_file, check_objects, check_size
from stv_torch.io.masks.annotations import read_annotations
from stv_torch.io.masks.flat_colours import has_soft_edges
from stv_torch.io.masks.legend import NO_LABEL, Legend
from stv_torch.io.masks.pictures import ids_in_picture
from stv_torch.io.palette import UNLABELLED, davis_palette

_SWAPPED = "(are the video and the mask swapped?)"
_ASPECT_TOLERANCE = 0.02


class Mask(NamedTuple):
    """One frame's objects."""

    ids: np.ndarray  # (H, W) int32, 0 for the background and for unlabelled pixels
    unlabelled: np.ndarray  # (H, W) bool


MaskSource: TypeAlias = str | PathLike[str] | np.ndarray | Tensor | Image.Image | Mask


class MaskReader:
    """Reads the masks of one video. A colour or a label is the same object in all of them."""

    def __init__(self, size: Size | None = None) -> None:
        """Masks are brought to `size`, if one is given."""
        self.size, self.legend = size, Legend()
        self.files: list[Path] = []

    def read(self, source: MaskSource, name: object = "the mask", stem: str = "") -> Mask:
        """`name` is for errors about an array. `stem` picks the frame in a COCO file of several."""
        if isinstance(source, Mask):
            ids = np.where(source.unlabelled, NO_LABEL, source.ids)
        elif isinstance(source, str | PathLike):
            name = path = Path(source)
            ids = self._from_file(path, stem)
            self.files.append(path.absolute())
        elif isinstance(source, Image.Image):
            ids = self._from_image(ImageOps.exif_transpose(source), name, lossy=source.format == "JPEG")
        else:
            ids = self._from_array(source, name)
        present = set(np.unique(ids).tolist()) - {0, NO_LABEL}
        check_objects(len(present), name)
        self.legend.used |= present
        ids = self._fitted(ids.astype(np.int32), name)
        return Mask(np.maximum(ids, 0), ids == NO_LABEL)

    def _from_file(self, path: Path, stem: str) -> np.ndarray:
        suffix = path.suffix.lower()
        if path.is_dir() or (path.is_file() and suffix not in {*IMAGE_SUFFIXES, ".json", ".npy", ""}):
            raise InputError(f"{path}: is not a mask; give an image, .npy or .json file {_SWAPPED}")
        check_file(path, MOST_MASK_BYTES)
        if suffix == ".json":
            indices, names = read_annotations(path, self.size or (0, 0), stem)
            self.legend.used |= {name for name in names if isinstance(name, int)}
            return _checked_ids(np.array([self.legend.id_of(name) for name in names]), path, NO_LABEL)[
                indices
            ]
        if suffix == ".npy":
            try:
                values = np.load(path, mmap_mode="r", allow_pickle=False)
            except Exception:  # NumPy parses the header as Python, and raises whatever that does.
                raise InputError(
                    f"{path}: is not a whole .npy file of plain numbers; save it again"
                ) from None
            return self._from_array(values, path)
        with open_image(path) as image:
            if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:
                raise InputError(f"{path}: has several frames; give one {_SWAPPED}")
            return self._from_image(upright(image), path, lossy=image.format in ("JPEG", "MPO"))

    def _from_image(self, image: Image.Image, name: object, *, lossy: bool) -> np.ndarray:
        check_size(image.height, image.width, name)
        if image.mode == "P" and (ids := self._from_indexed(image)) is not None:
            return ids
        if image.mode.startswith(("I", "F")):
            return self._from_array(np.asarray(image), name)
        pixels = np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))
        return ids_in_picture(pixels, self.legend, name, lossy=lossy)

    def _from_indexed(self, image: Image.Image) -> np.ndarray | None:
        """None where the indices are no ids: an editor has put a picture into a palette of its own."""
        indices, palette = np.asarray(image), davis_palette()
        listed = np.array(image.getpalette() or [], np.uint8).reshape(-1, 3)[:256]
        palette[: len(listed)] = listed
        used = np.unique(indices)
        clear = np.asarray(image.convert("RGBA"))[..., 3] == 0
        black_elsewhere = palette[0].any() and not palette[used].any(1).all() and not clear.any()
        is_davis = np.array_equal(palette[used], davis_palette()[used])
        is_soft = (
            not is_davis
            and len(used) > 3
            and has_soft_edges(palette[indices])
            and has_soft_edges(indices[..., None])
        )
        if black_elsewhere or is_soft or indices[clear].any():
            return None
        ids = indices.astype(np.int32)
        if set(used.tolist()) <= {0, UNLABELLED}:
            return ids // UNLABELLED
        self.legend.palette[used] = palette[used]
        return np.where(ids == UNLABELLED, NO_LABEL, ids)

    def _from_array(self, source: Any, name: object) -> np.ndarray:
        values = _channels_last(source, name)
        if values.dtype.kind == "f":
            low, high = values.min(), values.max()
            if low >= 0 and high <= 1 + 1e-3:
                values = values > 0.5 if values.shape[2] == 1 else np.rint(values.clip(0, 1) * 255)
            elif not (low >= 0 and np.isfinite(high) and (values == np.rint(values)).all()):
                raise InputError(
                    f"{name}: has values from {low:.3g} to {high:.3g}; give whole ids or probabilities"
                )
        values = _checked_ids(values, name, 0)
        if values.max() <= 255:
            return ids_in_picture(values.astype(np.uint8), self.legend, name)
        is_soft = 2**15 <= values.max() <= 65535 and has_soft_edges(values.astype(np.uint16))
        if is_soft or (values.max() <= 65535 and values.shape[2] > 1):
            return ids_in_picture(np.rint(values * (255 / values.max())).astype(np.uint8), self.legend, name)
        if values.shape[2] > 1:
            raise InputError(f"{name}: has several channels of values above 65535; give (H, W) ids")
        return values[..., 0] // 65535 if np.isin(values, (0, 65535)).all() else values[..., 0]

    def _fitted(self, ids: np.ndarray, name: object) -> np.ndarray:
        if self.size is None or ids.shape == self.size:
            return ids
        sizes = check_aspect((ids.shape[0], ids.shape[1]), self.size, name)
        warnings.warn(f"{sizes}, so it was resized", InputWarning, stacklevel=2)
        return np.asarray(Image.fromarray(ids).resize(self.size[::-1], Image.Resampling.NEAREST))


def check_aspect(size: Size, frames: Size, name: object) -> str:
    """Raise InputError unless `size` has the frames' aspect ratio. Returns words that compare the two."""
    check_size(*size, name)
    sizes = f"{name}: is {size[1]}x{size[0]} but the frames are {frames[1]}x{frames[0]}"
    if abs(size[1] * frames[0] / (size[0] * frames[1]) - 1) > max(_ASPECT_TOLERANCE, min(0.1, 1 / min(size))):
        raise InputError(f"{sizes}, another aspect ratio; draw it on an upright, uncropped frame")
    return sizes


def _channels_last(source: Any, name: object) -> np.ndarray:
    """An array or tensor as (H, W, 1 | 3 | 4) numbers."""
    try:
        values = as_array(source)
    except (TypeError, ValueError, RuntimeError):
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise InputError(
            f"{name}: must be a path, an image or an array of numbers, got {type(source).__name__}"
        )
    shape = values.shape
    while values.ndim > 2 and values.shape[0] == 1:
        values = values[0]
    is_picture = values.ndim == 3 and values.dtype == np.uint8 and values.shape[2] not in (1, 3, 4)
    if is_picture and values.shape[0] in (3, 4) and values.max() > 1:
        values = values.transpose(1, 2, 0)
    if values.ndim != 2 and (values.ndim != 3 or values.shape[2] not in (1, 3, 4)):
        raise InputError(f"{name}: must be (H, W) with one id for each object, got {shape} {_SWAPPED}")
    check_size(values.shape[0], values.shape[1], name)
    return np.atleast_3d(values)


def _checked_ids(values: np.ndarray, name: object, least: int) -> np.ndarray:
    if int(values.min()) < least or int(values.max()) >= 2**31:
        raise InputError(
            f"{name}: has ids from {values.min()} to {values.max()}; give 0 (background) to 2**31 - 1"
        )
    return values.astype(np.int32)
