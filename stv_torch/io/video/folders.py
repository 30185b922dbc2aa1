"""Choosing the files of a folder that are frames."""

import contextlib
import math
import re
from collections import defaultdict
from pathlib import Path

from stv_torch.errors import InputError
from stv_torch.io.images import IMAGE_SUFFIXES, PLATE_SUFFIXES, check_stems, list_files, open_image
from stv_torch.io.warning import merged_warnings, warn

_MASK_WORD = re.compile(r"mask|label|annot|(^|[^a-z])(seg|gt|matte|alpha)([^a-z]|$)")
_PASS_WORD = re.compile(r"(^|[^a-z])(depth|disp|disparity|normals?|flow|ir|thumb|thumbnail|copy)([^a-z]|$)")
_NUMBER = re.compile("[0-9]+")
_CLOCK = re.compile(r"[0-9]{2}[-_.:h][0-9]{2}[-_.:m][0-9]{2}")  # A date or a time of day.
_FEW_COLOURS = 32
_MOST_SERIES = 8  # A number with more values than this is no camera's or channel's.
_FULL_GRID = 0.9  # The share of all combinations of their numbers that parallel series have.


def list_frames(folder: Path) -> list[Path]:
    """Return the frames in natural order, without the masks or other series that lie among them."""
    files = _images_or_plates(folder)
    series: dict[str, list[Path]] = defaultdict(list)
    for path in files:
        series[_NUMBER.sub("#", path.stem.casefold())].append(path)
    left_out = _masks(series)
    series = {name: paths for name, paths in series.items() if paths[0] not in left_out}
    with merged_warnings():
        left_out |= _other_passes(series, folder)
        _warn_of_numbered_series(max(series.values(), key=len, default=[]), folder)
    return check_stems([path for path in files if path not in left_out])


def _masks(series: dict[str, list[Path]]) -> set[Path]:
    """Return the files that are called masks, or are few and look like masks, and warn of them."""
    if len(series) < 2:
        return set()
    masks = set()
    main = max(series, key=lambda name: (not _MASK_WORD.search(name), len(series[name])))
    for name, paths in series.items():
        is_called_so = _MASK_WORD.search(name) and not _MASK_WORD.search(main)
        is_stray = "#" in main and len(paths) < len(series[main]) > 1
        if is_called_so or (is_stray and _is_flat(paths[0]) and not _is_flat(series[main][-1])):
            masks |= set(paths)
    if masks:
        more = f" and {len(masks) - 1} more" * (len(masks) > 1)
        warn(f"{min(masks)}{more}: looks like a mask, so it is no frame; keep masks in another folder")
    return masks


def _other_passes(series: dict[str, list[Path]], folder: Path) -> set[Path]:
    """Return the files of series that accompany the frames, such as depth maps, and warn of them."""
    series = {name: paths for name, paths in series.items() if len(paths) > 1}
    if len(series) < 2:
        return set()
    longest = max(map(len, series.values()))
    looks = {name: (not _PASS_WORD.search(name), _is_colour(paths[0])) for name, paths in series.items()}
    main = max((name for name in series if 2 * len(series[name]) > longest), key=looks.__getitem__)
    frames = series.pop(main)
    numbers = set(map(_numbers, frames))
    others = []
    for name, paths in series.items():
        if 2 * len(numbers.intersection(map(_numbers, paths))) <= len(paths):
            continue
        takes_turns = name.partition("#")[0] == main.partition("#")[0]  # with the frames, when sorted
        if takes_turns or looks[name] < looks[main]:
            others += paths
        else:
            _warn_of_joining(folder, frames[0], paths[0])
    if others:
        warn(
            f"{folder}: holds several series, so files like {frames[0].name} are the frames, and not "
            f"those like {others[0].name}; keep each series in a folder of its own"
        )
    return set(others)


def _warn_of_numbered_series(frames: list[Path], folder: Path) -> None:
    """Warn of names like cam1_007 and cam2_007, in which a number with few values tells series apart."""
    if len(frames) < 2 or _CLOCK.search(frames[0].stem):
        return
    columns = [column for column in zip(*map(_numbers, frames), strict=True) if len(set(column)) > 1]
    counts = [len(set(column)) for column in columns]
    if len(columns) > 1 and len(frames) >= _FULL_GRID * math.prod(counts) and min(counts) <= _MOST_SERIES:
        tags = columns[counts.index(min(counts))]
        other = next(path for path, tag in zip(frames, tags, strict=True) if tag != tags[0])
        _warn_of_joining(folder, frames[0], other)


def _warn_of_joining(folder: Path, first: Path, second: Path) -> None:
    """Warn of two series that may be the parts of one video, so that neither is left out."""
    warn(
        f"{folder}: {first.name} and {second.name} seem to begin two series, but all files are taken as "
        "one video; if they are cameras or channels, keep each series in a folder of its own"
    )


def _numbers(path: Path) -> tuple[int, ...]:
    return tuple(map(int, _NUMBER.findall(path.stem)))


def _is_colour(path: Path) -> bool:
    with contextlib.suppress(InputError), open_image(path) as image:
        return image.mode.startswith("RGB")
    return False


def _images_or_plates(folder: Path) -> list[Path]:
    """Return the images or the plates, whichever are more. The others are thumbnails or masks."""
    images = list_files(folder, IMAGE_SUFFIXES)
    plates = list_files(folder, PLATE_SUFFIXES)
    frames, others = (plates, images) if len(plates) > len(images) else (images, plates)
    if others:
        kinds = " and ".join(sorted({path.suffix.lower() for path in frames}))
        message = f"{folder}: its {kinds} files are the frames, and not {others[0].name} or its like"
        warn(f"{message}; keep each kind in a folder of its own")
    return frames


def _is_flat(path: Path) -> bool:
    """Return whether a picture has only a few colours, or is a cut-out."""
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
