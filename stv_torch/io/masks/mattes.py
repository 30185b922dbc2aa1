"""Masks that come as footage: a video of mattes, or OpenEXR and DPX files."""

import contextlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stv_torch.errors import InputError
from stv_torch.io.images import PLATE_SUFFIXES, check_stems, list_files, list_images, open_image
from stv_torch.io.levels import sampled
from stv_torch.io.video.frames import Video
from stv_torch.io.video.sources import open_video

_VIDEO_SUFFIXES = {".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".mxf"}
_ANIMATION_FORMATS = ("GIF", "WEBP", "PNG", "AVIF")


@dataclass(frozen=True)
class MatteFrame:
    """One frame of a video of mattes, which is decoded when it is needed."""

    video: Video
    index: int
    has_alpha: bool  # whether the video's mattes are its transparency, rather than its picture

    def pixels(self) -> np.ndarray:
        """Return the matte as (H, W, 1 | 3) uint8."""
        if not self.has_alpha:
            return self.video.read(self.index)
        rgba = self.video.read_rgba(self.index)  # None where the object has left, and all is transparent
        return (
            np.zeros((*self.video.size, 1), np.uint8) if rgba is None else (rgba[..., 3:] >> 8).astype("u1")
        )


def is_footage(path: Path) -> bool:
    """Return whether `path` is a video file or an animated image."""
    if path.suffix.lower() in _VIDEO_SUFFIXES:
        return True
    with contextlib.suppress(InputError), open_image(path) as image:
        return image.format in _ANIMATION_FORMATS and getattr(image, "is_animated", False)
    return False


def matte_frames(path: Path, video: Video) -> list[MatteFrame]:
    """Return the matte of each frame of `video`. The file may cover the whole video or only its range."""
    mattes = open_video(path)
    if len(mattes) not in (len(video), len(video.whole)):
        raise InputError(
            f"{path}: has {len(mattes)} frames, but the video has {len(video)}; give a matte for each frame, "
            "or one as an image (or are the video and the mask swapped?)"
        )
    has_alpha = any(mattes.read_rgba(index) is not None for index in sampled(len(mattes)))
    indices = range(len(video)) if len(mattes) == len(video) else video.numbers
    return [MatteFrame(mattes, index, has_alpha) for index in indices]


def list_mask_files(folder: Path) -> list[Path]:
    """Return a folder's images in natural order or, if it has none, its OpenEXR and DPX files."""
    return list_images(folder) or check_stems(list_files(folder, PLATE_SUFFIXES))
