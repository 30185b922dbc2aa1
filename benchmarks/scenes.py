"""Compose clips with several objects from DAVIS 2016, in DAVIS 2017's layout.

The moving objects of other clips are laid over a host clip, with their true masks. The split `scenes` is for
tuning. The split `apart`, a third of the objects, has other hosts and is for one look at the end.
Report both apart from real data.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import typer
from PIL import Image

from stv_torch.evaluation.datasets import Clip, find_clips
from stv_torch.io.palette import davis_palette
from stv_torch.io.video.sources import open_video

FRAMES = 30
TIME = np.linspace(0, 1, FRAMES)


class Source(NamedTuple):
    """A run of a real clip."""

    frames: np.ndarray  # (T, H, W, 3)
    masks: np.ndarray  # (T, H, W) bool

    @classmethod
    def of(cls, clip: Clip, first: int = 0) -> "Source":
        video = open_video(clip.frames)
        numbers = range(first, first + FRAMES)
        masks = [clip.truth(clip.stems[t]).ids > 0 for t in numbers]
        return cls(np.stack([video.read(t) for t in numbers]), np.stack(masks))

    def mirrored(self) -> "Source":
        return Source(self.frames[:, :, ::-1], self.masks[:, :, ::-1])

    @property
    def course(self) -> np.ndarray:
        """(T, 2) the object's centre, smoothed so that its limbs do not shake what follows it."""
        centres = np.array([np.argwhere(mask).mean(0)[::-1] for mask in self.masks])
        return np.polynomial.polynomial.polyval(TIME, np.polynomial.polynomial.polyfit(TIME, centres, 4)).T

    @property
    def side(self) -> float:
        """The square root of the object's usual area."""
        return float(np.sqrt(np.median(self.masks.sum((1, 2)))))

    @property
    def width(self) -> int:
        return self.masks.shape[2]

    @property
    def roomier_side(self) -> np.ndarray:
        """(2,) a unit step from the object towards the further edge."""
        return np.array([1 if self.course[0, 0] < self.width / 2 else -1, 0])


class Guest(NamedTuple):
    """An object that is laid over the host."""

    source: Source
    course: np.ndarray  # (T, 2) of its centre in the host's frames
    side: float  # the square root of its area there
    is_in_front: bool = True  # of all that was laid before it
    is_labelled: bool = True


def passing(host: Source, start: float, end: float, drop: float = 0) -> np.ndarray:
    """(T, 2) a course past the host's object. Offsets are in frame widths, towards its roomier side."""
    across = (start + (end - start) * TIME)[:, None] * host.roomier_side
    course = host.course + host.width * (across + np.array([0, drop]))
    course[:, 0] = course[:, 0].clip(0.05 * host.width, 0.95 * host.width)
    return course


def crossing(host: Source, first: Source, second: Source) -> list[Guest]:
    """Two others pass the host's object, one behind it and one in front."""
    return [
        Guest(first, passing(host, 0.2, -0.25), 110, is_in_front=False),
        Guest(second, passing(host, 0.38, -0.12, drop=0.03), 100),
    ]


def look_alike(host: Source, twin: Source) -> list[Guest]:
    """The same object, from later in its clip, passes in front of itself."""
    return [Guest(twin.mirrored(), passing(host, 0.28, -0.22, drop=0.02), 0.85 * host.side)]


def riding(host: Source, rider: Source) -> list[Guest]:
    """Another sits on the host's object and sways a little."""
    sway = np.stack([0.15 * np.sin(2 * np.pi * TIME), np.full(FRAMES, -0.4)], 1)
    return [Guest(rider, host.course + host.side * sway, 0.6 * host.side)]


def small(host: Source, first: Source, second: Source) -> list[Guest]:
    """One small object is carried by the host's, and another flies past."""
    return [
        Guest(first, host.course + 0.35 * host.side * host.roomier_side, 32),
        Guest(second, passing(host, 0.3, -0.2, drop=-0.06), 26),
    ]


def leaving(host: Source, leaver: Source, bystander: Source) -> list[Guest]:
    """One leaves the frame and returns lower down. Meanwhile a bystander looks in where it left."""
    height = host.masks.shape[1]
    outward = host.roomier_side[0]
    edge = host.width * (outward > 0)

    def course(times: list[float], beyond: list[float], rows: list[float]) -> np.ndarray:
        x = edge + outward * np.interp(TIME, times, beyond)
        return np.stack([x, height * np.interp(TIME, times, rows)], 1)

    return [
        Guest(leaver, course([0, 0.35, 0.55, 1], [-130, 140, 140, -190], [0.35, 0.35, 0.7, 0.7]), 85),
        Guest(bystander, course([0, 0.3, 0.7], [400, 140, -90], [0.3] * 3), 80, is_labelled=False),
    ]


# For each kind: the host and then the guests. The last two scenes of each kind are kept apart.
SCENES: dict[Callable[..., list[Guest]], list[tuple[str, ...]]] = {
    crossing: [
        ("hockey", "rollerblade", "tennis"),
        ("rhino", "bear", "horsejump-low"),
        ("dance-jump", "stroller", "breakdance-flare"),
        ("scooter-gray", "motorbike", "hockey"),
        ("kite-walk", "tennis", "dance-jump"),
        ("bear", "rhino", "mallard-water"),
    ],
    look_alike: [
        ("dance-jump", "dance-jump"),
        ("horsejump-low", "horsejump-low"),
        ("mallard-water", "mallard-water"),
        ("tennis", "tennis"),
        ("breakdance-flare", "breakdance-flare"),
        ("stroller", "stroller"),
    ],
    riding: [
        ("rhino", "tennis"),
        ("horsejump-low", "hockey"),
        ("drift-turn", "rollerblade"),
        ("scooter-gray", "dance-jump"),
        ("bear", "breakdance-flare"),
        ("motocross-bumps", "kite-walk"),
    ],
    small: [
        ("hockey", "soccerball", "mallard-fly"),
        ("tennis", "bear", "paragliding"),
        ("rhino", "rollerblade", "motorbike"),
        ("dance-jump", "mallard-water", "bmx-bumps"),
        ("stroller", "horsejump-low", "soccerball"),
        ("kite-walk", "rhino", "mallard-fly"),
    ],
    leaving: [
        ("mallard-water", "bear", "hockey"),
        ("hockey", "horsejump-low", "rhino"),
        ("paragliding", "tennis", "scooter-gray"),
        ("soccerball", "motorbike", "mallard-water"),
        ("breakdance-flare", "mallard-water", "stroller"),
        ("swing", "rhino", "tennis"),
    ],
}
KEPT_APART = 2


def composed(host: Source, guests: list[Guest]) -> tuple[np.ndarray, np.ndarray]:
    """The (T, H, W, 3) frames and (T, H, W) ids. The host's object is 1."""
    frames = host.frames.copy()
    ids = host.masks.astype(np.uint8)
    for name, guest in enumerate(guests, 2):
        scale = guest.side / guest.source.side
        shifts = guest.course - scale * guest.source.course
        for t in range(FRAMES):
            layer = np.dstack([guest.source.frames[t], guest.source.masks[t] * np.uint8(255)])
            layer = cv2.resize(layer, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
            layer = cv2.warpAffine(layer, np.column_stack([np.eye(2), shifts[t]]), ids.shape[:0:-1])
            alpha = layer[..., 3] / 255 * (guest.is_in_front | (ids[t] == 0))
            frames[t] = (frames[t] + alpha[..., None] * (layer[..., :3].astype(float) - frames[t])).round()
            ids[t][alpha > 0.5] = name * guest.is_labelled
    return frames, ids


def write(output: Path, name: str, frames: np.ndarray, ids: np.ndarray) -> None:
    pictures, masks = (output / kind / "480p" / name for kind in ("JPEGImages", "Annotations"))
    pictures.mkdir(parents=True, exist_ok=True)
    masks.mkdir(parents=True, exist_ok=True)
    for t in range(FRAMES):
        Image.fromarray(frames[t]).save(pictures / f"{t:05d}.jpg", quality=95)
        mask = Image.fromarray(ids[t])
        mask.putpalette(davis_palette().tobytes())
        mask.save(masks / f"{t:05d}.png")


def main(davis: Path, output: Path) -> None:
    clips = {clip.name: clip for clip in find_clips(davis, "dev")}
    splits: dict[str, list[str]] = {"scenes": [], "apart": []}
    for kind, casts in SCENES.items():
        for number, (host_name, *guest_names) in enumerate(casts):
            host = Source.of(clips[host_name])
            others = [Source.of(clips[name], FRAMES * (name == host_name)) for name in guest_names]
            name = f"{kind.__name__.replace('_', '-')}-{host_name}"
            write(output, name, *composed(host, kind(host, *others)))
            splits["apart" if number >= len(casts) - KEPT_APART else "scenes"].append(name)
    (output / "ImageSets/2017").mkdir(parents=True, exist_ok=True)
    for split, names in splits.items():
        (output / f"ImageSets/2017/{split}.txt").write_text("\n".join(names) + "\n")


if __name__ == "__main__":
    typer.run(main)
