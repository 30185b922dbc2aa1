"""The pictures that labels were drawn on. Where they are at hand, they show which frames are meant."""

import base64
import contextlib
import io
from collections.abc import Iterator, Sequence
from pathlib import Path, PureWindowsPath

import numpy as np
from PIL import Image

from stv_torch.io.images import array_to_rgb, file_pixels
from stv_torch.io.limits import check_size
from stv_torch.io.masks.sheets import Sheet
from stv_torch.io.video.frames import Video

_THUMBNAIL = (96, 96)
_SUFFIXES = (".jpg", ".png", ".jpeg", ".PNG", ".JPG")
_LABEL_FOLDERS = ("labels", "annotations", "masks")  # Tools keep the pictures in `images` beside these.
_SAME = 1e-4  # Thumbnails that differ by less show one picture, whatever their compression.
_UNRELATED = 0.5  # Thumbnails that differ by more show different scenes.
_CLEARLY = 2  # A frame is preferred to another if that differs this many times as much from a picture.
_NEIGHBOUR = 4  # Frames. A picture of its own frame differs clearly from those this far before and after.


def still_of(source: object, video: Video) -> np.ndarray | None:
    """Return the thumbnail of the picture that a sheet or a mask file was drawn on, if it can be found.

    A picture that is one of the video's own files tells nothing more than its name, so it is not returned.
    """
    with contextlib.suppress(OSError, TypeError, ValueError, Image.DecompressionBombError):
        if isinstance(source, Sheet) and source.embedded:
            image = Image.open(io.BytesIO(base64.b64decode(source.embedded)), formats=["JPEG", "PNG"])
            check_size(image.height, image.width, source.path)
            return _thumbnail(image)
        path = next((path for path in _places(source) if path.is_file()), None)
        if path is not None and not (video.path and path.parent.samefile(video.path)):
            return _thumbnail(Image.fromarray(array_to_rgb(file_pixels(path), path)))
    return None


def _places(source: object) -> Iterator[Path]:
    """Yield the paths at which labelling tools keep the picture of a sheet or a mask file."""
    if isinstance(source, Sheet):
        path = source.path.absolute()
        name = PureWindowsPath(source.image or path.name)
        folders = [path.parent, path.parent / "images"]
        if not name.anchor and name.name != path.name:
            yield path.parent / Path(*name.parts)
    elif isinstance(source, Path):
        path = source.absolute()
        name = PureWindowsPath(path.name)
        folders = []
    else:
        return
    if path.parent.name.lower() in _LABEL_FOLDERS:
        folders += [path.parents[1] / "images", path.parents[1] / "images" / "default"]
    elif path.parent.parent.name == "labels":  # YOLO's labels/train, beside images/train.
        folders.append(path.parents[2] / "images" / path.parent.name)
    for folder in folders:
        yield from (folder / f"{name.stem}{suffix}" for suffix in _SUFFIXES)


def choose_frame(still: np.ndarray, frames: Sequence[int], video: Video) -> int | None:
    """Return the one of `frames` that the still clearly shows, or None if it is not clear."""
    gaps = sorted((float(_gaps(still, frame, video)), frame) for frame in frames)
    return gaps[0][1] if len(gaps) > 1 and _CLEARLY * gaps[0][0] < gaps[1][0] else None


def shows(still: np.ndarray, frame: int, video: Video, readable: range) -> bool:
    """Return whether the still is surely of `frame`, after a look at a few of the `readable` frames."""
    near = [other for other in (frame - _NEIGHBOUR, frame, frame + _NEIGHBOUR) if other in readable]
    if _gaps(still, frame, video) < _SAME:
        return True
    return len(near) == 3 and choose_frame(still, near, video) == frame


def is_unrelated(still: np.ndarray, frame: int, video: Video) -> bool:
    """Return whether the still shows another scene than `frame`. A blank still shows none."""
    return bool(still.any() and _gaps(still, frame, video) > _UNRELATED)


def better_frames(
    stills: Sequence[np.ndarray], named: Sequence[int], video: Video, readable: range
) -> list[int] | None:
    """Search all `readable` frames for the stills. Return None unless some beat the `named` ones."""
    from scipy.optimize import linear_sum_assignment

    stack = np.stack(stills)
    gaps = np.stack([_gaps(stack, frame, video) for frame in readable], 1)
    rows, columns = linear_sum_assignment(gaps)
    named_gap = gaps[rows, np.subtract(named, readable.start)[rows]].mean()
    if len(rows) < len(stills) or named_gap < _CLEARLY * gaps[rows, columns].mean() + _SAME:
        return None
    return [readable[column] for column in columns]


def _gaps(stills: np.ndarray, frame: int, video: Video) -> np.ndarray:
    """Return 1 minus the correlation of each still with a frame, so that grading does not count."""
    return np.maximum(1 - stills @ _thumbnail(Image.fromarray(video.read(frame))), 0)


def _thumbnail(image: Image.Image) -> np.ndarray:
    """Return a picture's coarse grey values as a vector of mean 0 and length 1."""
    values = np.asarray(image.convert("L").resize(_THUMBNAIL, Image.Resampling.BOX), float).ravel()
    values = values - values.mean()
    return values / (np.linalg.norm(values) or 1)
