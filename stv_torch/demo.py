"""A clip with known masks, composed from the photographs that come with scikit-image."""

import math
from pathlib import Path

import numpy as np
from skimage import data

from stv_torch.core.grids import Size
from stv_torch.core.opencv import cv2
from stv_torch.io.exports.video_writer import video_writer
from stv_torch.io.video.sources import open_video


def demo_clip(frames: int = 48, size: Size = (360, 640)) -> tuple[np.ndarray, np.ndarray]:
    """Pixels (T, H, W, 3) and ids (T, H, W). The camera pans, and a cat and a cup cross behind a pillar."""
    height, width = size
    scenery = cv2.resize(
        data.rocket(), (round(width * 1.35), round(height * 1.35)), interpolation=cv2.INTER_AREA
    )
    brick = np.dstack([data.brick()[:, 200:260] * tint for tint in (1.0, 0.85, 0.7)]).astype(np.uint8)
    cat = _cut_out(data.chelsea()[10:290, 90:390], 3)
    cup = _cut_out(data.coffee()[20:380, 90:490], 0)
    video = []
    masks = []
    for time in np.linspace(0, 1, frames):
        shift = np.array([[1, 0, -0.3 * width * time], [0, 1, -height * (0.17 + 0.08 * math.sin(4 * time))]])
        picture = cv2.warpAffine(scenery, shift, (width, height)).astype(np.float32)
        ids = np.zeros(size, np.uint8)
        layers = (  # Id, pixels, centre and height in shares of the frame, and degrees.
            (2, cup, 0.84 - 0.62 * time, 0.68 - 0.06 * math.sin(5 * time), 0.3, -40 * time),
            (
                1,
                cat,
                0.17 + 0.62 * time,
                0.42 + 0.08 * math.sin(6 * time),
                0.42 + 0.1 * time,
                15 * math.sin(5 * time),
            ),
            (0, np.dstack([brick, np.full_like(brick[..., 0], 255)]), 0.66 - 0.36 * time, 0.5, 1.1, 0),
        )
        for name, layer, x, y, share, degrees in layers:
            centre = layer.shape[1] / 2, layer.shape[0] / 2
            placement = cv2.getRotationMatrix2D(centre, degrees, share * height / len(layer))
            placement[:, 2] += x * width - centre[0], y * height - centre[1]
            placed = cv2.warpAffine(layer, placement, (width, height))
            picture += placed[..., 3:] / 255 * (placed[..., :3] - picture)
            ids[placed[..., 3] > 127] = name
        video.append(picture.round().astype(np.uint8))
        masks.append(ids)
    return np.stack(video), np.stack(masks)


def write_clip(path: Path, frames: np.ndarray) -> None:
    """(T, H, W, 3) frames as an MP4 to try the commands on. A file that is there already stays."""
    if not path.exists():
        with video_writer(path, open_video(frames), "overlay") as write:
            for index, frame in enumerate(frames):
                write(index, frame)


def _cut_out(photograph: np.ndarray, lobes: int) -> np.ndarray:
    """RGBA, opaque within a rounded outline."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in photograph.shape[:2]), indexing="ij")
    inside = np.hypot(x, y) < 0.86 + 0.1 * np.cos(lobes * np.arctan2(x, y))
    return np.dstack([cv2.GaussianBlur(photograph, (0, 0), 0.8), inside * np.uint8(255)])
