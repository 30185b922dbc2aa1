"""Every form in which a caller may give a video."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

from stv_torch.errors import InputError
from stv_torch.io.images import IMAGE_SUFFIXES
from stv_torch.io.video.folders import list_frames
from stv_torch.io.video.frames import ImageVideo, MemoryVideo, Video
from stv_torch.io.video.stacks import StackVideo

VideoSource: TypeAlias = str | PathLike[str] | np.ndarray | Tensor | Iterable[Any] | Video


def open_video(source: VideoSource, *, quick: bool = False) -> Video:
    """A file, a folder of images, an array or tensor of frames, or a sequence of frames or image paths.

    With `quick`, a video file is not decoded ahead to look for damage.
    """
    if isinstance(source, Video):
        return source
    if isinstance(source, str | PathLike):
        return _open_path(Path(source), quick)
    frames: Any = source
    if isinstance(source, np.ndarray | Tensor):
        if source.ndim != 4 and (source.ndim != 3 or {source.shape[2]} & {3, 4}):
            raise InputError(f"the video must be (T, H, W, 3) or (T, 3, H, W), got {tuple(source.shape)}")
    elif isinstance(source, Iterable) and not isinstance(source, Mapping | bytes):
        frames = list(source)
    else:
        raise InputError(
            f"the video must be a path, an array or a sequence of frames, got {type(source).__name__}"
        )
    if not len(frames):
        raise InputError("the video has no frames; give at least one")
    if isinstance(frames, list) and all(isinstance(frame, str | PathLike) for frame in frames):
        return ImageVideo([Path(frame) for frame in frames])
    return MemoryVideo(frames)


def _open_path(path: Path, quick: bool) -> Video:
    if path.is_dir():
        if not (files := list_frames(path)):
            raise InputError(f"{path}: holds no images; give the folder that has the frames directly in it")
        return ImageVideo(files, path)
    if not path.is_file():
        raise InputError(f"{path}: no such file or folder; check the path")
    if path.suffix.lower() in (IMAGE_SUFFIXES - {".gif"}) | {".json", ".npy"}:
        if path.suffix.lower() in IMAGE_SUFFIXES and len(stack := StackVideo(path)) > 1:
            return stack
        raise InputError(
            f"{path}: is a single image or a mask, not a video; give a video or a folder of frames first, "
            "then the mask (are they swapped?)"
        )
    from stv_torch.io.video.files import FileVideo  # PyAV loads all of FFmpeg.

    return FileVideo(path, quick=quick)
