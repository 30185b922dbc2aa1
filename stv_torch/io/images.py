"""Image files and pixel arrays, read as the picture that a viewer shows."""

import contextlib
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from stv_torch.core.grids import Size
from stv_torch.core.opencv import cv2
from stv_torch.errors import InputError
from stv_torch.io.levels import Levels, stretched
from stv_torch.io.limits import check_size, too_large
from stv_torch.io.tiff import deep_pixels

IMAGE_SUFFIXES = frozenset(
    f".{name}"
    for name in ("jpg", "jpeg", "jfif", "png", "bmp", "tif", "tiff", "webp", "ppm", "pgm", "gif", "avif")
)
PLATE_SUFFIXES = frozenset({".exr", ".dpx"})
FRAME_SUFFIXES = IMAGE_SUFFIXES | PLATE_SUFFIXES
OBJECTS_FIELD = "stv_torch objects"  # The text in our PNGs that lists ids and names.
_PNG_DEPTH = 24  # The byte of the file that states the bits of a sample.
_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP", "PPM", "GIF", "AVIF")


def natural_key(name: str) -> tuple[list[Any], str]:
    """Return a sorting key that puts frame_2 before frame_10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def list_images(folder: Path) -> list[Path]:
    """List the image files directly in `folder`, in natural order, without hidden files."""
    return check_stems(list_files(folder, IMAGE_SUFFIXES))


def list_files(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """List the files in `folder` that have one of `suffixes`, in natural order, without hidden files."""
    try:
        paths = [path for path in folder.iterdir() if path.suffix.lower() in suffixes]
    except OSError as error:
        raise InputError(f"{folder}: cannot be listed ({error.strerror}); check the path") from None
    paths = [path for path in paths if not path.name.startswith(".") and not path.is_dir()]
    return sorted(paths, key=lambda path: (natural_key(path.stem), path.name))


def check_stems(paths: list[Path]) -> list[Path]:
    """Return `paths`, or raise InputError if two of them have the same stem."""
    seen: dict[str, Path] = {}
    for path in paths:
        if (other := seen.setdefault(path.stem.casefold(), path)) != path:
            raise InputError(f"{path}: has the same stem as {other.name}; remove or rename one of them")
    return paths


@contextlib.contextmanager
def open_image(path: Path) -> Iterator[Image.Image]:
    """Open an image lazily and check its size. Any failure inside the block becomes an InputError."""
    Image.init()
    try:
        with path.open("rb") as file:
            image = Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])
            check_size(image.height, image.width, path)
            yield image
    except (InputError, MemoryError):
        raise
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise too_large(f"{path}: the picture") from None
    except UnidentifiedImageError:
        raise InputError(f"{path}: is not an image that can be read; save it as PNG or JPEG") from None
    except Exception as error:  # Pillow's decoders raise many kinds.
        if isinstance(error, OSError) and error.strerror and error.filename:
            raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
        raise InputError(f"{path}: is truncated or damaged ({error}); write the file again") from None


def upright(image: Image.Image) -> Image.Image:
    """Decode `image` and turn it as its EXIF orientation says."""
    image.load()
    ImageOps.exif_transpose(image, in_place=True)
    return image


def oriented(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Turn (H, W, C) pixels upright, given their EXIF orientation from 1 to 8."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.transpose(1, 0, 2)
    rows = -1 if orientation in (3, 4, 7, 8) else 1
    columns = -1 if orientation in (2, 3, 6, 7) else 1
    return np.ascontiguousarray(pixels[::rows, ::columns])


def checked_size(path: Path) -> Size:
    """Return an image file's upright (H, W). Raise InputError if the file is truncated."""
    if (pixels := deep_pixels(path)) is not None:
        return pixels.shape[0], pixels.shape[1]
    with open_image(path) as image, path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 8))
        ending = {"JPEG": b"\xff\xd9", "PNG": b"IEND\xaeB`\x82"}.get(image.format or "")
        if ending is None or not file.read().endswith(ending):
            return upright(image).size[::-1]
        exif = Image.Exif()
        exif.load(image.info.get("exif", b""))
        return image.size if exif.get(ExifTags.Base.Orientation) in (5, 6, 7, 8) else image.size[::-1]


def file_pixels(path: Path) -> np.ndarray:
    """Read an image file as upright pixels, in the form that `image_pixels` returns."""
    if (pixels := deep_pixels(path)) is not None:
        return pixels
    with open_image(path) as image:
        return image_pixels(upright(image))


def exact_pixels(path: Path) -> np.ndarray:
    """Read an image file like `file_pixels`, but keep all 16 bits of colour. Pillow reads only 8."""
    pixels = file_pixels(path)
    if pixels.dtype != np.uint8 or not _has_deep_colours(path):
        return pixels
    stored = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    if stored is None or stored.dtype != np.uint16 or stored.ndim != 3:
        return pixels
    stored = stored[..., [2, 1, 0, 3][: stored.shape[2]]]
    with open_image(path) as image:  # OpenCV turns a TIFF upright, and no other kind.
        orientation = 1 if image.format == "TIFF" else image.getexif().get(ExifTags.Base.Orientation, 1)
    stored = oriented(stored, orientation)
    return stored if stored.shape[:2] == pixels.shape[:2] else pixels


def _has_deep_colours(path: Path) -> bool:
    with open_image(path) as image:
        if image.format == "TIFF":
            return int(np.max(image.getexif().get(ExifTags.Base.BitsPerSample, 8))) > 8
        if image.format != "PNG":
            return image.format == "PPM"
    with path.open("rb") as file:
        return file.read(_PNG_DEPTH + 1)[_PNG_DEPTH] == 16


def image_pixels(image: Image.Image) -> np.ndarray:
    """Return an image as (H, W, 3 | 4) uint8, or as (H, W) if it is grey with more than 8 bits."""
    if image.mode.startswith(("I", "F")):
        pixels = np.asarray(image)
        fits = image.mode != "F" and pixels.min() >= 0 and pixels.max() <= 65535
        return pixels.astype(np.uint16) if fits else pixels
    mode = "RGBA" if image.has_transparency_data else "RGB"
    return np.asarray(image if image.mode == mode else image.convert(mode))


def image_to_rgb(image: Image.Image, name: object) -> np.ndarray:
    """Convert an image to (H, W, 3) uint8. Deep pixels are scaled, and transparent ones lie on white."""
    return array_to_rgb(image_pixels(image), name)


def array_to_rgb(pixels: np.ndarray, name: object, levels: Levels | None = None) -> np.ndarray:
    """Convert (H, W) or (H, W, 1 | 3 | 4) pixels to (H, W, 3) uint8, with transparent ones on white.

    Without `levels`, the pixels must be uint8, uint16 or floats in [0, 1].
    """
    if levels is not None and pixels.dtype != np.uint8:
        pixels = stretched(pixels, levels)
    elif pixels.dtype.name == "uint16":
        pixels = ((pixels.astype(np.uint32) + 128) // 257).astype(np.uint8)
    elif pixels.dtype.kind == "f":
        low, high = pixels.min(), pixels.max()
        if not (low >= -0.01 and high <= 1.01):
            raise InputError(
                f"{name}: floating-point pixels must lie in [0, 1], got {low:.3g} to {high:.3g}; "
                "undo any normalisation, or give uint8"
            )
        pixels = np.rint(pixels.clip(0, 1).astype(np.float32) * 255).astype(np.uint8)
    elif pixels.dtype != np.uint8:
        raise InputError(f"{name}: pixels are {pixels.dtype}; give uint8, uint16, or floats in [0, 1]")
    pixels = np.atleast_3d(pixels)
    if pixels.shape[2] == 4:
        alpha = pixels[..., 3:].astype(np.uint16)
        pixels = ((pixels[..., :3] * alpha + 255 * (255 - alpha) + 127) // 255).astype(np.uint8)
    return np.array(np.broadcast_to(pixels, (*pixels.shape[:2], 3)), order="C")


def array_to_deep_rgb(pixels: np.ndarray, levels: Levels | None = None) -> np.ndarray:
    """Convert pixels like `array_to_rgb`, but to (H, W, 3) uint16, so that no bits are lost."""
    if levels is not None and pixels.dtype != np.uint8:
        pixels = stretched(pixels, levels, np.uint16)
    elif pixels.dtype.kind == "f":
        pixels = np.rint(pixels.clip(0, 1).astype(np.float32) * 65535)
    elif pixels.dtype == np.uint8:
        pixels = pixels * np.uint16(257)
    pixels = np.atleast_3d(pixels)
    if pixels.shape[2] == 4:
        alpha = pixels[..., 3:] / 65535
        pixels = np.rint(pixels[..., :3] * alpha + 65535 * (1 - alpha))
    return np.array(np.broadcast_to(pixels, (*pixels.shape[:2], 3)), np.uint16, order="C")


def array_to_deep_rgba(pixels: np.ndarray, levels: Levels | None = None) -> np.ndarray | None:
    """Return RGBA pixels as (H, W, 4) uint16, not laid on white. Return None if they are opaque."""
    if pixels.ndim != 3 or pixels.shape[2] != 4 or levels is not None:
        return None
    alpha = array_to_deep_rgb(pixels[..., 3])[..., 0]
    return np.dstack([array_to_deep_rgb(pixels[..., :3]), alpha]) if shows_transparency(alpha) else None


def shows_transparency(alpha: np.ndarray) -> bool:
    """Return whether a uint16 alpha channel is in use. Many programs fill an unused one with zeros."""
    return bool(alpha.min() < 65535 and alpha.max() > 0)


def icc_profile(path: Path) -> bytes | None:
    """Return the ICC profile in an image file, if Pillow can open it and finds one."""
    with contextlib.suppress(InputError), open_image(path) as image:
        return image.info.get("icc_profile")
    return None


def as_array(values: Any) -> np.ndarray:
    """Convert a tensor on any device, or an array-like, to an array. It may share the caller's memory."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    return np.asarray(values)
