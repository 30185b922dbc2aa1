"""Pixel grids. Points are (x, y) in pixels, with (0, 0) the centre of the top-left pixel."""

import functools
import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from stv_torch.core.devices import has_all_operators, upload, with_host_fallback

Size = tuple[int, int]  # (H, W)

MOST_EXPONENT = 30  # Of a weight exp(-x). It keeps clear of slow denormals.


@functools.lru_cache(maxsize=256)
def _constant(values: tuple[float, ...], device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=torch.float32, device=device).to(device)


def xy(x: float, y: float, device: torch.device) -> Tensor:
    """The constant (x, y) on `device`, not to be modified. Cached, since each upload stalls a GPU."""
    return _constant((x, y), device)


def pixel_grid(size: Size, device: torch.device) -> Tensor:
    """The (H, W, 2) position of every pixel."""
    ys, xs = (torch.arange(side, dtype=torch.float32, device=device) for side in size)
    return torch.stack(torch.meshgrid(xs, ys, indexing="xy"), -1)


def size_of(maps: Tensor) -> Size:
    """The (H, W) of (..., H, W) maps."""
    return maps.shape[-2], maps.shape[-1]


def bounded_size(size: Size, pixels: int) -> Size:
    """`size` shrunk to about `pixels` pixels at the same aspect ratio. Never enlarged."""
    scale = min(1.0, math.sqrt(pixels / (size[0] * size[1])))
    return max(1, round(size[0] * scale)), max(1, round(size[1] * scale))


def sample(maps: Tensor, points: Tensor, size: Size | None = None, padding: str = "border") -> Tensor:
    """Bilinear values (C, ...) of (C, h, w) maps at (..., 2) points.

    The points are in pixels of a picture of `size` that the maps cover; by default the maps' own.
    """
    height, width = size or size_of(maps)
    x, y = points.unbind(-1)
    grid = torch.stack([x * (2 / width) + (1 / width - 1), y * (2 / height) + (1 / height - 1)], -1)
    values = look_up(maps[None], grid.to(maps.dtype).reshape(1, 1, -1, 2).permute(0, 3, 1, 2), padding)
    return values.reshape(len(maps), *points.shape[:-1])


def look_up(maps: Tensor, places: Tensor, padding: str = "border", *, corners: bool = False) -> Tensor:
    """Bilinear values (B, C, h, w) of (B, C, H, W) maps at (B, 2, h, w) places.

    A place is (x, y) from -1 at the maps' left or top edge to 1 at the other, whatever their resolution.
    With `corners`, those are the centres of the outermost pixels instead.
    """
    grid = places.permute(0, 2, 3, 1)
    if padding == "border" and not has_all_operators(maps.device):  # Stop at the outermost pixels' centres.
        limit = xy(1 - (not corners) / maps.shape[-1], 1 - (not corners) / maps.shape[-2], maps.device)
        grid = grid.clamp(-limit, limit)
        padding = "zeros"
    return F.grid_sample(maps, grid, padding_mode=padding, align_corners=corners)


def from_host(values: np.ndarray, device: torch.device, dtype: type = np.float32) -> Tensor:
    """An array on `device`, without waiting for it."""
    return upload(torch.from_numpy(np.require(values, dtype, ["C", "W", "E"])), device)


def nearest_pixel(points: Tensor, size: Size) -> Tensor:
    """The flat index (...) of the pixel nearest to each of (..., 2) points."""
    x, y = points.round().long().unbind(-1)
    return y.clamp(0, size[0] - 1) * size[1] + x.clamp(0, size[1] - 1)


def is_inside(points: Tensor, size: Size) -> Tensor:
    """Whether each of (..., 2) points lies in a picture of `size`."""
    x, y = points.unbind(-1)
    return (x >= -0.5) & (y >= -0.5) & (x < size[1] - 0.5) & (y < size[0] - 0.5)


def resize(maps: Tensor, size: Size) -> Tensor:
    """(B, C, h, w) maps at `size`, in their own type, antialiased where they shrink."""
    if size_of(maps) == size:
        return maps
    shrinks = size[0] < maps.shape[-2] or size[1] < maps.shape[-1]
    if shrinks and not has_all_operators(maps.device):
        return with_host_fallback(resize, maps, size)
    if maps.dtype == torch.uint8 and maps.device.type != "cpu":  # Only the CPU resizes bytes.
        return resize(maps.float(), size).round().to(torch.uint8)
    return F.interpolate(maps, size, mode="bilinear", antialias=shrinks)


def as_colours(frames: Tensor) -> Tensor:
    """uint8 or floating-point frames as float32 in [0, 1]."""
    return frames.float() / 255 if frames.dtype == torch.uint8 else frames.float()


def enlarge(maps: Tensor, size: Size) -> Tensor:
    """Return (B, C, h, w) maps at `size`, with their corner points kept in the corners."""
    return F.interpolate(maps, size, mode="bilinear", align_corners=True)


def dilate(values: Tensor, radius: int) -> Tensor:
    """The largest of the (..., H, W) values within `radius` across and down. Faster than max-pooling."""
    for _ in range(radius):
        for axis in (-1, -2):
            before = values
            length = values.shape[axis] - 1
            values = before.clone()
            for target, source in ((0, 1), (1, 0)):
                part = values.narrow(axis, target, length)
                torch.maximum(part, before.narrow(axis, source, length), out=part)
    return values


def near_boundary(labels: Tensor, radius: int) -> Tensor:
    """Which of the (H, W) labels, 0 to 255, have a different one within `radius`."""
    signed = labels.short()
    return dilate(torch.stack([signed, -signed]), radius).sum(0, dtype=torch.short) > 0
