"""Files are made from the standards' equations, so that no fault of a converter cancels itself out."""

import av
import numpy as np
import pytest

from stv_torch.io.exports.video_writer import video_writer
from stv_torch.io.video.sources import open_video
from tests.io.video.test_frames import pixels

COLOURS = np.array(
    [(20, 220, 60), (230, 120, 30), (40, 90, 240), (128, 128, 128), (250, 250, 250), (9, 9, 9)]
)
BAR = 16
PICTURE = np.tile(COLOURS.repeat(BAR, 0), (64, 1, 1))
RED_AND_BLUE = {
    1: (0.2126, 0.0722),
    2: (0.299, 0.114),
    6: (0.299, 0.114),
    7: (0.212, 0.087),
    9: (0.2627, 0.0593),
}
YCGCO, CONSTANT_LUMINANCE = 8, 10


def encoded(matrix, full):
    """Luma and chromas of PICTURE in 8-bit units, by ITU-T H.273."""
    colours = PICTURE.transpose(2, 0, 1) / 255
    red, green, blue = colours
    if matrix == YCGCO:
        luma, cb, cr = green / 2 + (red + blue) / 4, green / 2 - (red + blue) / 4, (red - blue) / 2
    elif matrix == CONSTANT_LUMINANCE:
        linear = np.where(colours < 0.081, colours / 4.5, ((colours + 0.099) / 1.099) ** (1 / 0.45))
        light = np.tensordot((0.2627, 0.678, 0.0593), linear, 1)
        luma = np.where(light < 0.018, 4.5 * light, 1.099 * light**0.45 - 0.099)
        cb = (blue - luma) / np.where(blue <= luma, 1.9404, 1.5816)
        cr = (red - luma) / np.where(red <= luma, 1.7184, 0.9936)
    else:
        kr, kb = RED_AND_BLUE.get(matrix, RED_AND_BLUE[2])
        luma = kr * red + (1 - kr - kb) * green + kb * blue
        cb, cr = (blue - luma) / (2 - 2 * kb), (red - luma) / (2 - 2 * kr)
    span = 255 if full else 219 if matrix == YCGCO else 224
    return [255 * luma if full else 219 * luma + 16, span * cb + 128, span * cr + 128]


def write(path, matrix, full=False, layout="yuv444p", curve=2):
    frame = av.VideoFrame(*PICTURE.shape[1::-1], layout)
    scale, dtype = (4, "<u2") if "10" in layout else (1, "u1")
    for plane, values in zip(frame.planes, encoded(matrix, full), strict=True):
        step = frame.height // plane.height
        rows = np.frombuffer(plane, dtype).reshape(plane.height, -1)
        rows[:, : plane.width] = np.rint(values[::step, ::step] * scale)
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", 25, options={"qp": "0"})
        stream.width, stream.height, stream.pix_fmt = frame.width, frame.height, layout
        context = stream.codec_context
        context.colorspace, context.color_range, context.color_trc = matrix, 1 + full, curve
        container.mux([*stream.encode(frame), *stream.encode()])
    return path


def error(picture):
    return np.abs(picture[32, BAR // 2 :: BAR] - COLOURS).max()


@pytest.mark.parametrize("layout", ["yuv444p", "yuv420p", "yuv420p10le"])
@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("matrix", [*RED_AND_BLUE, YCGCO, CONSTANT_LUMINANCE])
def test_each_matrix_in_either_range(tmp_path, matrix, full, layout):
    assert error(pixels(write(tmp_path / "a.mp4", matrix, full, layout))[0]) <= 3


@pytest.mark.parametrize(
    ("matrix", "curve", "cause"),
    [(14, 2, "ICtCp"), (11, 2, "SMPTE 2085"), (CONSTANT_LUMINANCE, 16, "constant luminance with PQ")],
)
def test_other_matrices_are_refused_by_name(tmp_path, clip, refused, matrix, curve, cause):
    refused(write(tmp_path / "a.mp4", matrix, curve=curve), clip.mask, "a.mp4", cause, "BT.709")


@pytest.mark.parametrize("rows", [64, 63])
def test_written_video_keeps_its_colours(tmp_path, rows):
    with video_writer(tmp_path / "a.mp4", open_video(np.zeros((1, rows, 96, 3), np.uint8)), "overlay") as add:
        add(0, PICTURE[:rows].astype(np.uint8))
    assert error(pixels(tmp_path / "a.mp4")[0]) <= 5
