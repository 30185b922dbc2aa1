"""Compose clips with several objects from DAVIS 2016, in DAVIS 2017's layout, as the split `scenes`.

They are for tuning what one real clip cannot. Report them apart from real data.
"""

from pathlib import Path

import cv2
import numpy as np
import typer
from PIL import Image

from stv_torch.evaluation.datasets import Clip, find_clips
from stv_torch.io.palette import davis_palette
from stv_torch.io.video.sources import open_video

FRAMES = 40
# The clip, the clip whose object crosses it, that one's first frame, mirrored or not, and in front or not.
CROSSINGS = {
    "mirrored-dancer": ("dance-jump", "dance-jump", 0, True, True),
    "mirrored-horse": ("horsejump-low", "horsejump-low", 15, True, False),
    "shifted-duck": ("mallard-water", "mallard-water", 35, False, True),
    "shifted-player": ("tennis", "tennis", 25, False, False),
    "skater-and-player": ("hockey", "rollerblade", 0, False, True),
    "rhino-and-bear": ("rhino", "bear", 0, False, True),
}


def load(clip: Clip, first: int) -> tuple[np.ndarray, np.ndarray]:
    video, numbers = open_video(clip.frames), range(first, min(first + FRAMES, len(clip.stems)))
    return np.stack([video.read(t) for t in numbers]), np.stack(
        [clip.truth(clip.stems[t]).ids > 0 for t in numbers]
    )


def centre(mask: np.ndarray) -> np.ndarray:
    return np.argwhere(mask).mean(0)[::-1]


def crossing(
    host: Clip, guest: Clip, first: int, mirrored: bool, in_front: bool
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The guest's object passes through the host's, from the roomier side to the other."""
    (frames, masks), (others, shapes) = load(host, 0), load(guest, first)
    if mirrored:
        others, shapes = others[:, :, ::-1], shapes[:, :, ::-1]
    count, (height, width) = min(len(frames), len(others)), masks.shape[1:]
    side, scene = np.sign(width / 2 - centre(masks[0])[0]), []
    for t in range(count):
        place = centre(masks[t]) + np.array([side * 0.3 * width * (1 - 2 * t / count), 0.03 * height])
        placement = np.column_stack([0.85 * np.eye(2), place - 0.85 * centre(shapes[t])])
        layer = cv2.warpAffine(np.dstack([others[t], shapes[t] * np.uint8(255)]), placement, (width, height))
        alpha = layer[..., 3] / 255 * (in_front | ~masks[t])
        picture = frames[t] + alpha[..., None] * (layer[..., :3].astype(float) - frames[t])
        scene.append((picture.round().astype(np.uint8), np.where(alpha > 0.5, 2, masks[t])))
    return scene


def parts(clip: Clip) -> list[tuple[np.ndarray, np.ndarray]]:
    """A rider and a scooter as two objects. The cut is a level line, so these labels are only rough."""
    scene = []
    for frame, mask in zip(*load(clip, 0), strict=True):
        rows = np.flatnonzero(mask.any(1))
        lower = np.arange(len(mask))[:, None] > rows[0] + 0.45 * (rows[-1] - rows[0])
        scene.append((frame, mask * (1 + lower)))
    return scene


def main(davis: Path, output: Path) -> None:
    clips = {clip.name: clip for clip in find_clips(davis, "dev")}
    scenes = {
        name: crossing(clips[host], clips[guest], *rest) for name, (host, guest, *rest) in CROSSINGS.items()
    }
    scenes["rider-and-scooter"] = parts(clips["scooter-gray"])
    for name, scene in scenes.items():
        folders = [output / kind / "480p" / name for kind in ("JPEGImages", "Annotations")]
        for folder in folders:
            folder.mkdir(parents=True, exist_ok=True)
        for t, (frame, ids) in enumerate(scene):
            Image.fromarray(frame).save(folders[0] / f"{t:05d}.jpg", quality=95)
            mask = Image.fromarray(ids.astype(np.uint8))
            mask.putpalette(davis_palette().tobytes())
            mask.save(folders[1] / f"{t:05d}.png")
    (output / "ImageSets/2017").mkdir(parents=True, exist_ok=True)
    (output / "ImageSets/2017/scenes.txt").write_text("\n".join(scenes) + "\n")


if __name__ == "__main__":
    typer.run(main)
