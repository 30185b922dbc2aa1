"""Masks in every form that users bring, as maps of object ids."""

import contextlib
from fractions import Fraction
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from PIL import Image, ImageOps
from torch import Tensor

from stv_torch.core.grids import Size
from stv_torch.errors import InputError
from stv_torch.io.images import IMAGE_SUFFIXES, OBJECTS_FIELD, PLATE_SUFFIXES, as_array, open_image, upright
from stv_torch.io.limits import MOST_MASK_BYTES, check_file, check_objects, check_size
from stv_torch.io.masks.annotations import ANNOTATION_SUFFIXES, draw_sheet, read_sheets, refuse_xml
from stv_torch.io.masks.flat_colours import has_soft_edges
from stv_torch.io.masks.layers import as_layers, follows_one_object, ids_in_layers
from stv_torch.io.masks.legend import NO_LABEL, Legend
from stv_torch.io.masks.mattes import MatteFrame
from stv_torch.io.masks.pictures import ids_in_picture
from stv_torch.io.masks.sheets import Sheet
from stv_torch.io.masks.trimaps import is_trimap
from stv_torch.io.palette import UNLABELLED, davis_palette
from stv_torch.io.tiff import read_labels
from stv_torch.io.video.frames import Video
from stv_torch.io.warning import warn

_SWAPPED = "(are the video and the mask swapped?)"
_ASPECT_TOLERANCE = 0.02
_IGNORED = (-1, -100)  # The second is PyTorch's.


class Mask(NamedTuple):
    """One frame's objects."""

    ids: np.ndarray  # (H, W) int32, 0 for the background and for unlabelled pixels
    unlabelled: np.ndarray  # (H, W) bool


MaskSource: TypeAlias = str | PathLike[str] | np.ndarray | Tensor | Image.Image | Mask


class MaskReader:
    """Reads the masks of one video. A colour or a label is the same object in all of them."""

    def __init__(
        self, size: Size | None = None, pixel_aspect: Fraction = Fraction(1), frames: int = 0
    ) -> None:
        """Make a reader that resizes masks to `size`, if given. `frames` is the video's length."""
        self.size = size
        self.legend = Legend()
        self._pixel_aspect = pixel_aspect
        self._frames = frames
        self.files: list[Path] = []
        self.was_unnumbered = False  # whether the last mask showed an object without saying which

    @classmethod
    def of(cls, video: Video) -> "MaskReader":
        """Make a reader for the masks of `video`."""
        return cls(video.size, video.pixel_aspect, len(video))

    def for_one_object(self) -> "MaskReader":
        """Make a reader whose labels and new colours do not become objects of this one."""
        reader = MaskReader(self.size, self._pixel_aspect, self._frames)
        reader.files = self.files
        reader.legend.colours = dict(self.legend.colours)
        return reader

    def read(self, source: MaskSource | Sheet | MatteFrame, name: object = "the mask") -> Mask:
        """Read one frame's mask. `name` stands for an array in messages."""
        if isinstance(source, Mask):
            ids = np.where(source.unlabelled, NO_LABEL, source.ids)
        elif isinstance(source, Sheet):
            ids = draw_sheet(source, self.size or (0, 0), self.legend)
            name = source.path
            self.files.append(source.path.absolute())
        elif isinstance(source, MatteFrame):
            name = source.video.path
            ids = ids_in_picture(source.pixels(), self.legend, name, lossy=True)
            self.files += source.video.files
        elif isinstance(source, str | PathLike):
            name = path = Path(source)
            ids = self._from_file(path)
            self.files.append(path.absolute())
        elif isinstance(source, Image.Image):
            ids = self._from_image(ImageOps.exif_transpose(source), name, lossy=source.format == "JPEG")
        else:
            ids = self._from_array(source, name)
        present = set(np.unique(ids[ids > 0]).astype(int).tolist())
        check_objects(len(present), name)
        self.legend.used |= present
        self.was_unnumbered = ids.dtype == bool and bool(present)
        ids = self._fitted(ids.astype(np.int32), name)
        return Mask(np.maximum(ids, 0), ids == NO_LABEL)

    def note_palette(self, source: Any) -> None:
        """Record the colours of an indexed image, so that they keep their ids in RGB masks."""
        with contextlib.suppress(InputError):
            if isinstance(source, Path) and source.suffix.lower() in IMAGE_SUFFIXES:
                with open_image(source) as image:
                    source = image.copy() if image.mode == "P" else None
            if isinstance(source, Image.Image) and source.mode == "P":
                self._from_indexed(source, None)

    def check_fit(self, size: Size, name: object) -> None:
        """Warn that a mask of `size` is resized, or raise InputError if its shape is not the frames'."""
        height, width = self.size or size
        sizes = check_aspect(size, (height, width), name, self._pixel_aspect)
        aspect = float(self._pixel_aspect)
        shown = [(height, width * aspect), (height / aspect, width)]
        if self._pixel_aspect == 1 or all(abs(size[0] - h) + abs(size[1] - w) > 2 for h, w in shown):
            warn(f"{sizes}, so it was resized")

    def _from_file(self, path: Path) -> np.ndarray:
        suffix = path.suffix.lower()
        if suffix in PLATE_SUFFIXES:
            from stv_torch.io.video.plates.video import read_matte  # PyAV loads all of FFmpeg.

            return self._from_array(read_matte(path), path)
        if suffix == ".xml":
            refuse_xml(path)
        if suffix == ".zip":
            raise InputError(f"{path}: is an archive; unpack it, and give the label file or its folder")
        if path.is_dir() or (
            path.is_file() and suffix not in {*IMAGE_SUFFIXES, *ANNOTATION_SUFFIXES, ".npy", ""}
        ):
            raise InputError(f"{path}: is not a mask; give an image, .npy or .json file {_SWAPPED}")
        check_file(path, MOST_MASK_BYTES)
        if suffix in ANNOTATION_SUFFIXES:
            sheets = read_sheets(path)
            sheets = [sheet for sheet in sheets if not sheet.optional] or sheets[:1]
            if len(sheets) > 1:
                raise InputError(f"{path}: has masks of {len(sheets)} images; export one image")
            return draw_sheet(sheets[0], self.size or (0, 0), self.legend)
        if (pages := read_labels(path)) is not None:
            return self._from_array(pages, path)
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
        if image.mode == "P" and (ids := self._from_indexed(image, name)) is not None:
            return ids
        if image.mode.startswith(("I", "F")):
            return self._from_array(np.asarray(image), name)
        pixels = np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))
        return ids_in_picture(pixels, self.legend, name, lossy=lossy)

    def _from_indexed(self, image: Image.Image, name: object) -> np.ndarray | None:
        """Read palette indices as ids. Return None if they only encode a picture's colours."""
        indices = np.asarray(image)
        palette = davis_palette()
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
        if f'"{UNLABELLED}":' in image.info.get(OBJECTS_FIELD, ""):  # We wrote it, and it is an object.
            return ids
        if set(used.tolist()) <= {0, UNLABELLED}:
            return ids > 0
        is_grey = not np.ptp(palette[used], axis=1).any()
        if is_grey and OBJECTS_FIELD not in image.info and is_trimap(palette[indices, 0]):
            return None
        self.legend.palette[used] = palette[used]
        self._note_colours({n: tuple(palette[n].tolist()) for n in used.tolist() if 0 < n < UNLABELLED}, name)
        return np.where(ids == UNLABELLED, NO_LABEL, ids)

    def _note_colours(self, colours: dict[int, tuple[int, ...]], name: object) -> None:
        for number, colour in colours.items():
            if any(colour) and list(colours.values()).count(colour) == 1:
                known = self.legend.colours.setdefault(colour, number)
                if known != number and name is not None:
                    warn(
                        f"{name}: object {number} has the colour of another mask's object {known}, but the "
                        "index counts; if an editor has reordered the palette, save the mask as RGB"
                    )

    def _from_array(self, source: Any, name: object) -> np.ndarray:
        values = _numbers(source, name)
        if (layers := as_layers(values, self.size)) is not None:
            if len(layers) == self._frames and follows_one_object(layers) and not (layers == layers[0]).all():
                raise InputError(
                    f"{name}: {values.shape} looks like a mask for each frame; give one (H, W) mask or "
                    "{frame: mask}, or refine them all"
                )
            return ids_in_layers(layers)
        values = _channels_last(values, name)
        if values.shape[2] > 1:
            return self._from_values(values, name)
        if values.dtype == bool:
            return values[..., 0]
        if values.dtype.kind in "if" and values.min() in _IGNORED and (values == np.rint(values)).all():
            ignored = np.isin(values, _IGNORED)
            ids = self._from_values(np.where(ignored, 0, values), name)
            # Without a 0 anywhere, it is the background that is marked so.
            return np.where(ignored[..., 0], NO_LABEL, ids) if (values == 0).any() else ids
        return self._from_values(values, name)

    def _from_values(self, values: np.ndarray, name: object) -> np.ndarray:
        if values.shape[2] == 1 and values.min() == 0 and (white := float(values.max())) in (1, 65535):
            levels = np.rint(values * (255 / white)).astype(np.uint8)
            values = levels if is_trimap(levels[..., 0]) else values
        if values.dtype.kind == "f":
            low, high = values.min(), values.max()
            if low >= 0 and high <= 1 + 1e-3:
                values = values > 0.5 if values.shape[2] == 1 else np.rint(values.clip(0, 1) * 255)
            elif not (low >= 0 and np.isfinite(high) and (values == np.rint(values)).all()):
                raise InputError(
                    f"{name}: has values from {low:.3g} to {high:.3g}; give whole ids or probabilities"
                )
        values = _checked_ids(values, name)
        if values.max() <= 255:
            return ids_in_picture(values.astype(np.uint8), self.legend, name)
        is_soft = 2**15 <= values.max() <= 65535 and has_soft_edges(values.astype(np.uint16))
        if is_soft or (values.max() <= 65535 and values.shape[2] > 1):
            return ids_in_picture(np.rint(values * (255 / values.max())).astype(np.uint8), self.legend, name)
        if values.shape[2] > 1:
            raise InputError(f"{name}: has several channels of values above 65535; give (H, W) ids")
        return values[..., 0] > 0 if np.isin(values, (0, 65535)).all() else values[..., 0]

    def _fitted(self, ids: np.ndarray, name: object) -> np.ndarray:
        if self.size is None or ids.shape == self.size:
            return ids
        self.check_fit((ids.shape[0], ids.shape[1]), name)
        return np.asarray(Image.fromarray(ids).resize(self.size[::-1], Image.Resampling.NEAREST))


def check_aspect(size: Size, frames: Size, name: object, pixel_aspect: Fraction = Fraction(1)) -> str:
    """Raise InputError unless `size` has the frames' aspect ratio, as stored or as shown.

    Return the start of a message that states both sizes.
    """
    check_size(*size, name)
    sizes = f"{name}: is {size[1]}x{size[0]} but the frames are {frames[1]}x{frames[0]}"
    ratio = size[1] * frames[0] / (size[0] * frames[1])
    if min(abs(ratio - 1), abs(ratio / pixel_aspect - 1)) > max(_ASPECT_TOLERANCE, min(0.1, 1 / min(size))):
        raise InputError(f"{sizes}, another aspect ratio; draw it on an upright, uncropped frame")
    return sizes


def _numbers(source: Any, name: object) -> np.ndarray:
    """Convert an array or tensor to an array without leading axes of length 1, and check its size."""
    try:
        values = as_array(source)
    except (TypeError, ValueError, RuntimeError):
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise InputError(
            f"{name}: must be a path, an image or an array of numbers, got {type(source).__name__}"
        )
    while values.ndim > 2 and values.shape[0] == 1:
        values = values[0]
    if values.ndim >= 2 and values.size:
        check_size(*sorted(values.shape)[-2:], name)  # type: ignore[call-arg]
    return values


def _channels_last(values: np.ndarray, name: object) -> np.ndarray:
    """Return `values` as (H, W, 1 | 3 | 4), or raise InputError."""
    shape = values.shape
    is_picture = values.ndim == 3 and values.dtype == np.uint8 and values.shape[2] not in (1, 3, 4)
    if is_picture and values.shape[0] in (3, 4) and values.max() > 1:
        values = values.transpose(1, 2, 0)
    if values.ndim != 2 and (values.ndim != 3 or values.shape[2] not in (1, 3, 4)):
        raise InputError(
            f"{name}: must be (H, W) ids, or (N, H, W) with a layer an object, got {shape} {_SWAPPED}"
        )
    check_size(values.shape[0], values.shape[1], name)
    return np.atleast_3d(values)


def _checked_ids(values: np.ndarray, name: object) -> np.ndarray:
    if int(values.min()) < 0 or int(values.max()) >= 2**31:
        raise InputError(
            f"{name}: has ids from {values.min()} to {values.max()}; give 0 (background) to 2**31 - 1"
        )
    return values.astype(np.int32)
