"""Which images of a folder are frames."""

import re
import warnings
from collections import defaultdict
from pathlib import Path

from stv_torch.errors import InputError, InputWarning
from stv_torch.io.images import IMAGE_SUFFIXES, PLATE_SUFFIXES, check_stems, list_files, open_image

_MASK_WORD = re.compile(r"mask|label|annot|(^|[^a-z])(seg|gt|matte|alpha)([^a-z]|$)")
_FEW_COLOURS = 32


def list_frames(folder: Path) -> list[Path]:
    """The images in natural order, without the masks that lie among them under another kind of name."""
    files = _images_or_plates(folder)
    series = defaultdict(list)
    for path in files:
        series[re.sub("[0-9]+", "#", path.stem.casefold())].append(path)
    masks = set()
    if len(series) > 1:
        main = max(series, key=lambda name: (not _MASK_WORD.search(name), len(series[name])))
        for name, paths in series.items():
            is_called_so = _MASK_WORD.search(name) and not _MASK_WORD.search(main)
            is_stray = "#" in main and len(paths) < len(series[main]) > 1
            if is_called_so or (is_stray and _is_flat(paths[0]) and not _is_flat(series[main][-1])):
                masks |= set(paths)
    if masks:
        more = f" and {len(masks) - 1} more" * (len(masks) > 1)
        message = f"{min(masks)}{more}: looks like a mask, so it is no frame; keep masks in another folder"
        warnings.warn(message, InputWarning, stacklevel=2)
    return check_stems([path for path in files if path not in masks])


def _images_or_plates(folder: Path) -> list[Path]:
    """Of both kinds, those that are more: the others are thumbnails or masks. Proxies win a tie."""
    images = list_files(folder, IMAGE_SUFFIXES)
    plates = list_files(folder, PLATE_SUFFIXES)
    frames, others = (plates, images) if len(plates) > len(images) else (images, plates)
    if others:
        kinds = " and ".join(sorted({path.suffix.lower() for path in frames}))
        message = f"{folder}: its {kinds} files are the frames, and not {others[0].name} or its like"
        warnings.warn(f"{message}; keep each kind in a folder of its own", InputWarning, stacklevel=3)
    return frames


def _is_flat(path: Path) -> bool:
    """Whether a picture has two or a few colours, or is a cut-out."""
    try:
        with open_image(path) as image:
            pixels = image.convert("I" if image.mode.startswith("I") else "RGBA")
            if (
                pixels.mode == "RGBA"
                and pixels.getchannel("A").histogram()[0] > image.width * image.height / 4
            ):
                return True
            return len(pixels.getcolors(_FEW_COLOURS) or ()) > 1
    except InputError:
        return False
