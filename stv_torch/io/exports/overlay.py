"""The export of a video in which each object is tinted and captioned."""

import contextlib
from collections.abc import Iterator

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from stv_torch.io.exports.destination import Destination
from stv_torch.io.exports.job import Format, Frame, Job, Write
from stv_torch.io.palette import distinct_colours, tinted
from stv_torch.io.video.tags import HLG, PQ

_FILE = "overlay.mp4"
# The signal at which HDR shows the white of graphics, by ITU-R BT.2408. A full PQ signal would dazzle.
_GRAPHICS_WHITE = {PQ: 0.58, HLG: 0.75}
_FONT_SIZE = 1 / 36  # As a share of the frame's shorter side.
_LEAST_FONT_SIZE = 8  # In pixels.
_MOST_LETTERS = 24
# Pillow's own font has little beyond ASCII. For other names, the first of these that is installed is used.
_WIDER_FONTS = ("Arial Unicode.ttf", "NotoSansCJK-Regular.ttc", "DejaVuSans.ttf", "arial.ttf")


def _font(text: str, size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    for name in () if text.isascii() else _WIDER_FONTS:
        with contextlib.suppress(OSError):
            return ImageFont.truetype(name, size)
    return ImageFont.load_default(size)


def _caption(job: Job, key: int, colour: np.ndarray) -> np.ndarray:
    """Draw an object's id and name in white on black, framed in its colour, as (h, w, 3) from 0 to 1."""
    name = "".join(letter if letter.isprintable() else " " for letter in job.labels.get(key, ""))
    text = f"{key} {name[:_MOST_LETTERS]}".strip()
    size = max(_LEAST_FONT_SIZE, round(_FONT_SIZE * min(job.video.size)))
    font = _font(text, size)
    left, top, right, bottom = map(round, font.getbbox(text))
    pad = size // 4
    plate = Image.new("RGB", (right - left + 2 * pad, bottom - top + 2 * pad))
    pen = ImageDraw.Draw(plate)
    pen.rectangle((0, 0, plate.width - 1, plate.height - 1), outline=tuple(colour.tolist()), width=pad // 2)
    pen.text((pad - left, pad - top), text, "white", font)
    return np.asarray(plate)[: job.video.size[0], : job.video.size[1]] / 255


def _place(pixels: np.ndarray, caption: np.ndarray, mask: np.ndarray) -> None:
    """Paste `caption` on the pixel of `mask` that is nearest to its centre, or above a mask it would hide."""
    rows, columns = np.divmod(np.flatnonzero(mask), mask.shape[1])
    if not rows.size:
        return
    middle = np.hypot(rows - rows.mean(), columns - columns.mean()).argmin()
    height, width = caption.shape[:2]
    is_small = rows.size < 2 * height * width
    top = np.clip(rows[0] - height if is_small else rows[middle] - height // 2, 0, mask.shape[0] - height)
    left = np.clip(columns[middle] - width // 2, 0, mask.shape[1] - width)
    pixels[top : top + height, left : left + width] = caption


@contextlib.contextmanager
def _overlay(job: Job, destination: Destination) -> Iterator[Write]:
    from stv_torch.io.exports.video_writer import video_writer  # PyAV loads all of FFmpeg.

    ids = sorted(job.ids)
    colours = distinct_colours(job.palette, ids)
    captions = [_caption(job, key, colour) for key, colour in zip(ids, colours[1:], strict=True)]

    def write(frame: Frame) -> None:
        pixels = frame.playback_pixels
        white = np.iinfo(pixels.dtype).max * _GRAPHICS_WHITE.get(job.video.tags.curve, 1)
        pixels = tinted(pixels, np.searchsorted([0, *ids], frame.ids), colours, white)
        for key, caption in zip(ids, captions, strict=True):
            _place(pixels, caption * white, frame.ids == key)
        add(frame.index, pixels)

    with video_writer(destination.path(_FILE), job.video, "overlay") as add:
        yield write


OVERLAY = Format(lambda _: [_FILE], (), _overlay)
