"""Pictures of results and of each stage. Every function returns a Pillow image.

A frame is (H, W, 3) or (3, H, W): uint8, or floats in [0, 1].
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from stv_torch.core.opencv import cv2
from stv_torch.errors import InputError
from stv_torch.io.images import as_array
from stv_torch.io.palette import davis_palette, distinct_colours, tinted
from stv_torch.io.video.frames import MemoryVideo
from stv_torch.motion.density_peaks import FAR
from stv_torch.motion.super_trajectories import SuperTrajectories
from stv_torch.motion.trajectories import Trajectories

__all__ = [
    "decision_graph",
    "flow",
    "overlay",
    "probabilities",
    "sheet",
    "super_trajectories",
    "trajectories",
]

_TAIL = 12  # Frames of a trajectory's past that are drawn.
_MOST_TAILS = 900
_TILE = 400


def overlay(frame: Any, mask: Any) -> Image.Image:
    """Draw a frame with each object of an (H, W) mask tinted and outlined."""
    pixels = _pixels(frame)
    ids = as_array(mask)
    if ids.shape != pixels.shape[:2]:
        raise InputError(f"the mask must be {pixels.shape[:2]} like the frame, got {ids.shape}")
    return Image.fromarray(tinted(pixels, ids, _object_colours()))


def flow(field: Tensor) -> Image.Image:
    """Draw (2, H, W) flow, with direction as hue and speed as saturation."""
    from torchvision.utils import flow_to_image

    return Image.fromarray(_pixels(flow_to_image(field.detach().float().cpu())))


def trajectories(frame: Any, tracks: Trajectories, index: int) -> Image.Image:
    """Draw frame `index` with the recent past of a sample of its trajectories, coloured by their length."""
    image = Image.fromarray(_pixels(frame) // 2)
    tracks = tracks.resized((image.height, image.width))
    pen = ImageDraw.Draw(image)
    alive = tracks.index[tracks.on_frame(index)]
    shown = torch.isin(tracks.index, alive[:: len(alive) // _MOST_TAILS + 1])
    shown &= (tracks.frame <= index) & (tracks.frame >= index - _TAIL)
    tails: dict[int, list[float]] = {}
    for track, point in zip(tracks.index[shown].tolist(), tracks.points[shown].tolist(), strict=True):
        tails.setdefault(track, []).extend(point)
    colours = _heat(as_array(tracks.length / tracks.frame_count)[None])[0] if tails else np.zeros(0)
    for track, tail in tails.items():
        pen.line(tail + tail[-2:], tuple(colours[track].tolist()))
        x, y = tail[-2:]
        pen.ellipse((x - 1, y - 1, x + 1, y + 1), tuple(colours[track].tolist()))
    return image


def super_trajectories(frame: Any, groups: SuperTrajectories, index: int) -> Image.Image:
    """Draw frame `index` with one colour for each super-trajectory, the same on every frame."""
    pixels = _pixels(frame)
    tracks = groups.trajectories.resized((pixels.shape[0], pixels.shape[1]))
    there = tracks.on_frame(index)
    colours = np.random.default_rng(0).integers(40, 256, (len(groups), 3)).tolist()
    radius = round(0.6 * math.sqrt(pixels[..., 0].size / max(1, there.stop - there.start)))
    painted = pixels // 3
    for point, label in zip(
        tracks.points[there].round().long().tolist(), groups.labels[tracks.index[there]].tolist(), strict=True
    ):
        cv2.circle(painted, point, min(max(radius, 1), 6), colours[label], -1)
    return Image.fromarray(cv2.addWeighted(painted, 0.7, pixels, 0.3, 0))


def probabilities(maps: Tensor) -> Image.Image:
    """Draw (H, W) probabilities as heat, or (N + 1, H, W), background first, in the objects' colours."""
    values = as_array(maps)
    if values.ndim == 2:
        return Image.fromarray(_heat(values))
    colours = _object_colours()[: len(values)].astype(float)
    return Image.fromarray(np.einsum("chw,ck->hwk", values, colours).clip(0, 255).astype(np.uint8))


def decision_graph(density: Tensor, delta: Tensor, centres: Tensor | None = None) -> Image.Image:
    """Plot (M,) delta against density, with the (M,) bool `centres` in red. It needs matplotlib."""
    try:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("the density and delta plot needs matplotlib; run pip install matplotlib") from None
    x, y = as_array(density), as_array(delta)
    canvas = FigureCanvasAgg(Figure((5.4, 3.6), layout="constrained"))
    axes = canvas.figure.subplots()
    top = 1.2 * y[y < FAR].max(initial=1e-3)
    axes.scatter(
        x,
        y.clip(0, top),
        c="tab:blue" if centres is None else np.where(as_array(centres), "tab:red", "tab:blue"),
    )
    axes.set(xlabel="density", ylabel="delta (at the top: no denser item nearby)")
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def sheet(images: Sequence[Image.Image], captions: Sequence[str] = (), columns: int = 3) -> Image.Image:
    """Lay images side by side at one width, each under its caption."""
    tiles = [image.resize((_TILE, max(1, image.height * _TILE // image.width))) for image in images]
    columns = min(columns, len(tiles))
    header = 20 if captions else 0
    height = max(tile.height for tile in tiles) + header + 4
    page = Image.new(
        "RGB", (columns * (_TILE + 4) - 4, math.ceil(len(tiles) / columns) * height - 4), "white"
    )
    for place, tile in enumerate(tiles):
        x, y = place % columns * (_TILE + 4), place // columns * height
        page.paste(tile, (x, y + header))
        if place < len(captions):
            ImageDraw.Draw(page).text((x + 2, y + 2), captions[place], "black", font_size=14)
    return page


@functools.cache
def _object_colours() -> np.ndarray:
    return distinct_colours(davis_palette(), range(1, 256))


def _pixels(frame: Any) -> np.ndarray:
    return MemoryVideo([frame]).read(0)


def _heat(values: np.ndarray) -> np.ndarray:
    return cv2.applyColorMap((values.clip(0, 1) * 255).astype(np.uint8), cv2.COLORMAP_TURBO)[..., ::-1]
