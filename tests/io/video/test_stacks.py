"""Deep pixels, the axes of microscopes, and recordings that are not quite regular."""

import json
import zipfile
from fractions import Fraction

import av
import numpy as np
import pytest
import tifffile

import stv_torch as stv
from stv_torch.io.video.sources import open_video
from stv_torch.io.video.stacks import StackVideo
from tests.io.video.test_frames import pixels
from tests.scenes import scene, write_video

pytestmark = pytest.mark.filterwarnings("error::stv_torch.InputWarning")
VIDEO, TRUTH = scene()
FADING = VIDEO[..., 0] * np.linspace(1, 0.5, 6)[:, None, None]
GREY = (FADING - FADING.min()) / np.ptp(FADING)


@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [
        ("u2", 100, 900),
        (">u2", 30_000, 31_000),
        ("i2", -500, 500),
        ("u4", 0, 10**6),
        ("f4", 0, 4000),
        ("f8", 0, 0.01),
    ],
)
@pytest.mark.parametrize("form", ["stack", "folder", "array"])
def test_a_narrow_range_is_scaled_once(tmp_path, dtype, low, high, form):
    source = counts = (low + GREY * (high - low)).astype(dtype)
    if form == "stack":
        tifffile.imwrite(source := tmp_path / "a.tif", counts)
    if form == "folder":
        for index, frame in enumerate(counts):
            tifffile.imwrite((source := tmp_path) / f"{index}.tif", frame)
    assert np.abs(pixels(source)[..., 1] - 255 * GREY).max() < 3


def test_a_hot_pixel_does_not_set_the_range():
    counts = np.kron(100 + 800 * GREY, np.ones((2, 2))).astype(np.uint16)
    counts[:, 0, 0] = 65535
    assert np.abs(pixels(counts)[:, 1::2, 1::2, 0] - 255 * GREY).max() < 3


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_channels_become_colours_and_depths_are_projected(tmp_path, kind):
    planes, path = VIDEO.transpose(0, 3, 1, 2), tmp_path / "a.tif"
    options = {kind: True, "photometric": "minisblack"}
    tifffile.imwrite(path, planes, metadata={"axes": "TCYX"}, **options)
    assert np.array_equal(pixels(path), VIDEO)
    tifffile.imwrite(path, np.stack([planes // 2, planes], 1), metadata={"axes": "TZCYX"}, **options)
    with pytest.warns(stv.InputWarning, match="2 depths"):
        assert np.array_equal(pixels(path), VIDEO)


def test_an_imagej_stack_that_lists_one_page(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", VIDEO[..., 0], imagej=True, truncate=True, metadata={"axes": "TYX"})
    assert np.array_equal(pixels(tmp_path / "a.tif")[..., 0], VIDEO[..., 0])


def test_an_earlier_analysis_keeps_its_reading(tmp_path):
    counts = np.stack([100 + 800 * GREY[:2]] * 2, 1).astype(np.uint16)
    tifffile.imwrite(stack := tmp_path / "a.tif", counts, imagej=True, metadata={"axes": "TCYX"})
    stv.analyze(stack, preset="fast", device="cpu").save(tmp_path / "today.stv")
    assert np.array_equal(pixels(stv.load(tmp_path / "today.stv")._clip.video), pixels(stack))
    stv.analyze(StackVideo(stack, flat=True), preset="fast", device="cpu").save(tmp_path / "flat.stv")
    with zipfile.ZipFile(tmp_path / "flat.stv") as new, zipfile.ZipFile(tmp_path / "old.stv", "w") as old:
        header = json.loads(new.read("header.json"))
        del header["video"]["levels"]
        for name in new.namelist():
            old.writestr(name, json.dumps(header) if name == "header.json" else new.read(name))
    for video in (None, stack):
        shown = pixels(stv.load(tmp_path / "old.stv", video)._clip.video)[..., 0]
        assert np.array_equal(shown, np.rint(counts.reshape(4, 64, 96) / 257))


def test_a_lost_packet(tmp_path):
    path = write_video(tmp_path / "a.ts", VIDEO, options={"g": "1", "crf": "5"})
    packets = np.frombuffer(path.read_bytes(), np.uint8).reshape(-1, 188)
    within = np.flatnonzero((packets[:, 1] == 1) & (packets[:, 2] == 0))
    path.write_bytes(np.delete(packets, within[len(within) // 2], 0).tobytes())
    with pytest.warns(stv.InputWarning, match="damaged near frame"):
        assert pixels(path).shape == VIDEO.shape


def test_a_change_of_resolution(tmp_path):
    parts = [write_video(tmp_path / f"{n}.h264", VIDEO.repeat(n, 1).repeat(n, 2)) for n in (1, 2)]
    (tmp_path / "a.h264").write_bytes(b"".join(part.read_bytes() for part in parts))
    with pytest.warns(stv.InputWarning, match="192x128 at frame 6"):
        assert np.abs(pixels(tmp_path / "a.h264")[6:] - VIDEO.astype(int)).mean() < 8


def write_anamorphic(path):
    """The scene at half its width, tagged to be shown in full."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", 25)
        stream.width, stream.height, stream.codec_context.sample_aspect_ratio = 48, 64, Fraction(2)
        for frame in VIDEO[:, :, ::2]:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame.copy(), format="rgb24")))
        container.mux(stream.encode())
    return path


@pytest.mark.parametrize("mask", [TRUTH[0], TRUTH[0][:, 1::2]], ids=["shown", "stored"])
def test_pixels_that_are_not_square(tmp_path, mask):
    video = open_video(write_anamorphic(tmp_path / "a.mp4"))
    assert np.array_equal(next(stv.stream(video, mask, preset="fast", device="cpu")).mask, TRUTH[0][:, 1::2])
