"""Every form in which a caller may give a video."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from PIL import Image
from torch import Tensor

from stv_torch.errors import InputError
from stv_torch.io.images import FRAME_SUFFIXES, IMAGE_SUFFIXES, PLATE_SUFFIXES
from stv_torch.io.video.excerpts import Excerpt, FrameRange, checked_range, ends_of
from stv_torch.io.video.folders import list_frames
from stv_torch.io.video.frames import ImageVideo, MemoryVideo, Video
from stv_torch.io.video.stacks import StackVideo

VideoSource: TypeAlias = str | PathLike[str] | np.ndarray | Tensor | Iterable[Any] | Video


def open_video(source: VideoSource, *, frames: FrameRange | None = None, quick: bool = False) -> Video:
    """Open a file, a folder of images, an array or tensor, or a sequence of frames or image paths.

    With `frames`, the video is that range alone, and the other frames are neither decoded nor checked.
    With `quick`, a video file is not decoded ahead to look for damage.
    """
    if frames is not None:
        ends_of(frames)
    if isinstance(source, Video):
        video = source
    elif isinstance(source, str | PathLike):
        video = _open_path(Path(source), frames, quick)
    else:
        video = _open_sequence(source, frames)
    numbers = checked_range(frames, video.numbers)
    return video if numbers == video.numbers else Excerpt(video.whole, numbers)


def _open_sequence(source: Any, frames: FrameRange | None) -> Video:
    if isinstance(source, np.ndarray | Tensor):
        if source.ndim != 4 and (source.ndim != 3 or {source.shape[2]} & {3, 4}):
            raise InputError(f"the video must be (T, H, W, 3) or (T, 3, H, W), got {tuple(source.shape)}")
    elif isinstance(source, Iterable) and not isinstance(source, Mapping | bytes):
        source = _listed(source, frames)
    else:
        raise InputError(
            f"the video must be a path, an array or a sequence of frames, got {type(source).__name__}"
        )
    if not len(source):
        raise InputError("the video has no frames; give at least one")
    if isinstance(source, list) and all(isinstance(frame, str | PathLike) for frame in source):
        return _open_files([Path(frame) for frame in source], None, frames)
    return MemoryVideo(source, checked_range(frames, range(len(source))))


def _listed(source: Iterable[Any], frames: FrameRange | None) -> list[Any]:
    """Collect frames in a list. An iterator is read to the range's end, and earlier pixels are dropped."""
    if isinstance(source, list | tuple):
        return list(source)
    start, stop = (0, None) if frames is None else ends_of(frames)
    return [
        _own_copy(frame) if number >= start or isinstance(frame, str | PathLike) else None
        for number, frame in enumerate(islice(source, stop))
    ]


def _own_copy(frame: Any) -> Any:
    """Copy a frame, since a camera may fill the same memory again for the next one."""
    if isinstance(frame, Tensor):
        return frame.detach().clone()
    return frame.copy() if isinstance(frame, np.ndarray | Image.Image) else frame


def _open_files(files: Sequence[Path], folder: Path | None, frames: FrameRange | None) -> Video:
    used = checked_range(frames, range(len(files)))
    if files[used.start].suffix.lower() not in PLATE_SUFFIXES:
        return ImageVideo(files, folder, used)
    from stv_torch.io.video.plates.video import PlateVideo  # PyAV loads all of FFmpeg.

    return PlateVideo(files, folder, used)


def _open_path(path: Path, frames: FrameRange | None, quick: bool) -> Video:
    if path.is_dir():
        if not (files := list_frames(path)):
            raise InputError(f"{path}: holds no images; give the folder that has the frames directly in it")
        return _open_files(files, path, frames)
    if not path.is_file():
        raise InputError(f"{path}: no such file or folder; check the path")
    if path.suffix.lower() in (FRAME_SUFFIXES - {".gif"}) | {".json", ".npy"}:
        if path.suffix.lower() in IMAGE_SUFFIXES and len(stack := StackVideo(path)) > 1:
            return stack
        raise InputError(
            f"{path}: is a single image or a mask, not a video; give a video or a folder of frames first, "
            "then the mask (are they swapped?)"
        )
    from stv_torch.io.video.files import FileVideo  # PyAV loads all of FFmpeg.

    video = FileVideo(path, quick=quick or frames is not None)
    if frames is None or quick or video.is_sound(checked_range(frames, video.numbers)):
        return video
    return FileVideo(path)  # Only decoding all of it shows which frames a player would skip.
