"""RGB as the planes that video encoders take.

FFmpeg's converter is not used: which matrices PyAV lets it apply depends on the version, and it loses
bits on the way from deep pixels.
"""

from typing import Any

import av
import numpy as np

from stv_torch.core.opencv import cv2
from stv_torch.io.video.tags import LUMA_WEIGHTS

# Players expect a halved chroma sample on the left of its two columns, and between its two rows.
_CHROMA_FILTER = np.outer([1, 1], [1, 2, 1]) / 8


def to_yuv(pixels: np.ndarray, layout: str, matrix: int) -> Any:
    """Convert (H, W) grey or (H, W, 3 | 4) RGBA pixels of uint8 or uint16 to a frame in limited range.

    `layout` is FFmpeg's name of a planar one, such as yuv420p or yuva444p10le.
    """
    height, width = pixels.shape[:2]
    frame: Any = av.VideoFrame(width, height, layout)
    bits = frame.format.components[0].bits
    step = 2 ** (bits - 8)
    values = pixels / np.float32(np.iinfo(pixels.dtype).max)
    if values.ndim == 2:
        planes = [(16 + 219 * values) * step, np.array(128 * step), np.array(128 * step)]
    else:
        colours = np.ascontiguousarray(values[..., :3])
        planes = list(cv2.split(cv2.transform(colours, _coefficients(matrix) * step)))
        if frame.planes[1].width < width:
            planes[1:] = map(_halved, planes[1:])
        if len(frame.planes) == 4:
            planes.append(values[..., 3] * (2**bits - 1))
    for plane, samples in zip(frame.planes, planes, strict=True):
        rows = np.frombuffer(plane, "<u2" if bits > 8 else "u1").reshape(plane.height, -1)
        rows[:] = 0  # Encoders may read the padding, and a file must not depend on it.
        rows[:, : plane.width] = np.rint(samples)
    return frame


def _coefficients(matrix: int) -> np.ndarray:
    """Return the (3, 4) matrix from RGB in [0, 1] to Y, Cb and Cr in 8-bit units, with the offsets last."""
    red, blue = LUMA_WEIGHTS[matrix]
    luma = np.array([red, 1 - red - blue, blue])
    cb = ((0, 0, 1) - luma) / (2 * (1 - blue))
    cr = ((1, 0, 0) - luma) / (2 * (1 - red))
    return np.column_stack([[219 * luma, 224 * cb, 224 * cr], [16, 128, 128]])


def _halved(chroma: np.ndarray) -> np.ndarray:
    return cv2.filter2D(chroma, -1, _CHROMA_FILTER, anchor=(1, 0), borderType=cv2.BORDER_REPLICATE)[::2, ::2]
