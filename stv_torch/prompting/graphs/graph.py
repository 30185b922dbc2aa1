"""The graph of a window's superpixels. It is small, and lives on the host."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from typing_extensions import NamedTuple

from stv_torch.core.opencv import cv2
from stv_torch.prompting.cues.windows import Window

Value = TypeVar("Value")

BLUR = 1.0  # In pixels of `Graph.labels`. It removes the specks that superpixels leave in one another.


class Cues(NamedTuple, Generic[Value]):
    """Something for each of the ways in which superpixels are compared."""

    colour: Value
    texture: Value  # the backbone's two finest levels
    meaning: Value  # DINOv2's tokens, or without them the backbone's two coarsest levels
    drift: Value  # see `MotionCues`
    change: Value


@dataclass(frozen=True, eq=False)
class Graph:
    """R superpixels and the E borders between them."""

    window: Window
    labels: np.ndarray  # (h, w) the superpixel of each pixel of the window, scaled to a standard size
    areas: np.ndarray  # (R,) with a mean of 1
    centres: np.ndarray  # (R, 2) in pixels of the frame
    classes: np.ndarray  # (R,) from the map that the graph was built on
    cues: Cues[np.ndarray]  # (R, D), each with a spread of about 1; `meaning` has unit length
    edges: np.ndarray  # (2, E) the superpixels to either side of each border
    lengths: np.ndarray  # (E,) with a mean of 1
    contrasts: np.ndarray  # (E,) how much the picture and the cues change there, with a mean of about 1

    def nodes_at(self, points: np.ndarray) -> np.ndarray:
        """(...) the superpixel at each of the frame's (..., 2) points, or the nearest on the window's rim."""
        sides = np.array(self.labels.shape[::-1])
        pixels = ((self.window.places(points) + 1) / 2 * sides).astype(int).clip(0, sides - 1)
        return self.labels[pixels[..., 1], pixels[..., 0]]

    def values_of(self, pixels: np.ndarray) -> np.ndarray:
        """(R,) the values of an (H, W) map of the frame at the superpixels' centres."""
        columns, rows = self.centres.round().astype(int).clip(0, np.array(pixels.shape[::-1]) - 1).T
        return pixels[rows, columns]

    def paint(self, values: np.ndarray) -> np.ndarray:
        """(R,) values on the window's own pixels, blended at the borders."""
        blended = cv2.GaussianBlur(values.astype(np.float32)[self.labels], (0, 0), BLUR)
        return cv2.resize(blended, self.window.size[::-1])
