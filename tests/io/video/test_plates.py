"""OpenEXR and DPX frames are read as a viewer shows them."""

import struct
from fractions import Fraction

import numpy as np
import OpenEXR
import pytest
from PIL import Image

import stv_torch as stv
from stv_torch.io.video.sources import open_video
from tests.io.ffmpeg import ffmpeg, needs_ffmpeg
from tests.scenes import scene

pytestmark = pytest.mark.filterwarnings("error::stv_torch.InputWarning")
ACES_CG = (0.713, 0.293, 0.165, 0.830, 0.128, 0.044, 0.32168, 0.33767)


def write_exr(path, channels, dtype="<f2", **attributes):
    """An uncompressed file, by OpenEXR's description of its layout. An attribute is a type and bytes."""
    channels = {name: np.asarray(channels[name], dtype) for name in sorted(channels)}
    height, width = next(iter(channels.values())).shape
    window = "box2i", struct.pack("<4i", 0, 0, width - 1, height - 1)
    entry = struct.pack("<4i", 1 if dtype == "<f2" else 2, 0, 1, 1)
    attributes = {
        "channels": ("chlist", b"".join(name.encode() + b"\0" + entry for name in channels) + b"\0"),
        "compression": ("compression", b"\0"),
        "dataWindow": window,
        "displayWindow": window,
        "lineOrder": ("lineOrder", b"\0"),
        **attributes,
    }
    head = b"v/1\x01\x02\0\0\0"
    for name, (kind, value) in attributes.items():
        head += f"{name}\0{kind}\0".encode() + struct.pack("<i", len(value)) + value
    rows = [b"".join(values[y].tobytes() for values in channels.values()) for y in range(height)]
    blocks = [struct.pack("<2i", y, len(row)) + row for y, row in enumerate(rows)]
    offsets = len(head) + 1 + 8 * height + len(blocks[0]) * np.arange(height)
    path.write_bytes(head + b"\0" + offsets.astype("<u8").tobytes() + b"".join(blocks))
    return path


def write_dpx(path, codes, transfer, orientation=0, order=">"):
    """(H, W, 3) 10-bit codes, at 25 frames a second and with the timecode 10:20:30:04."""
    head = bytearray(2048)
    for offset, kind, *values in [
        (0, "2I", 0x53445058, 2048),
        (16, "I", 2048 + 4 * codes[..., 0].size),
        (768, "2H2I", orientation, 1, codes.shape[1], codes.shape[0]),
        (800, "4B2H", 50, transfer, transfer, 10, 1, 0),
        (1724, "f", 25),
        (1920, "I", 0x10203004),
    ]:
        struct.pack_into(order + kind, head, offset, *values)
    path.write_bytes(head + (codes.astype(np.int64) << (22, 12, 2)).sum(2).astype(order + "u4").tobytes())
    return path


def rgb(light, layer=""):
    return {layer + name: np.full((4, 6), value) for name, value in zip("RGB", light, strict=True)}


@pytest.mark.parametrize("dtype", ["<f2", "<f4"])
@pytest.mark.parametrize(
    ("channels", "shown"),
    [
        (rgb((0.18, 0.002, 1)), (118, 7, 255)),
        (rgb((40, -0.2, np.nan)), (255, 0, 0)),
        (rgb((0.18, 0.18, 0)) | {"A": np.zeros((4, 6))}, (118, 118, 0)),
        ({"Y": np.full((4, 6), 0.18)}, (118, 118, 118)),
        (rgb((1, 1, 1), "View.Albedo.") | rgb((0.18, 0, 1), "View.Combined."), (118, 0, 255)),
    ],
    ids=["plain", "out of range", "alpha", "grey", "layers"],
)
def test_linear_light_is_shown_in_srgb(tmp_path, dtype, channels, shown):
    video = open_video(write_exr(tmp_path / "a.1001.exr", channels, dtype).parent)
    assert video.names == ["a.1001"]
    assert np.array_equal(video.read(0), np.full((4, 6, 3), shown))


def test_an_exr_file_states_its_primaries_its_rate_and_its_timecode(tmp_path):
    write_exr(
        tmp_path / "1.exr",
        rgb((0.6131, 0.0702, 0.0206)),  # sRGB's red, in ACEScg
        chromaticities=("chromaticities", struct.pack("<8f", *ACES_CG)),
        framesPerSecond=("rational", struct.pack("<2i", 30000, 1001)),
        timeCode=("timecode", struct.pack("<2I", 0x01020344, 0)),
        pixelAspectRatio=("float", struct.pack("<f", 2)),
    )
    video = open_video(tmp_path)
    assert video.read(0)[0, 0] == pytest.approx((255, 0, 0), abs=1)
    assert (video.rate, video.pixel_aspect) == (Fraction(30000, 1001), 2)
    assert str(video.tags.timecode) == "01:02:03;04"


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("transfer", "shown"), [(1, (0, 118, 255)), (3, (0, 118, 255)), (6, (24, 117, 171))])
def test_log_dpx_is_shown_by_the_cineon_curve_and_video_dpx_as_it_is(tmp_path, order, transfer, shown):
    write_dpx(tmp_path / "1.dpx", np.full((4, 6, 3), (95, 468, 685)), transfer, order=order)
    video = open_video(tmp_path)
    assert np.array_equal(video.read(0), np.full((4, 6, 3), shown))
    assert (video.rate, str(video.tags.timecode)) == (25, "10:20:30:04")


def test_a_dpx_file_from_bottom_to_top_is_upright(tmp_path):
    codes = np.zeros((4, 6, 3), int)
    codes[0, 0] = 1023
    write_dpx(tmp_path / "1.dpx", codes, 6, orientation=2)
    assert np.argwhere(open_video(tmp_path).read(0)[..., 0]).tolist() == [[3, 0]]


def test_a_range_has_the_timecode_of_its_own_first_plate(tmp_path):
    for number in range(3):
        write_dpx(tmp_path / f"{number}.dpx", np.zeros((4, 6, 3)), 6)
    assert str(open_video(tmp_path, frames=range(2, 3)).tags.timecode) == "10:20:30:04"


@needs_ffmpeg
@pytest.mark.parametrize("layout", ["rgb24", "gbrp12le", "rgb48be", "rgba64le"])
def test_dpx_of_other_depths(tmp_path, layout):
    frames = scene(2)[0]
    ffmpeg(f"-pix_fmt {layout}", tmp_path / "%d.dpx", pixels=frames)
    assert np.abs(open_video(tmp_path).read(1) - frames[1].astype(int)).max() <= 1


@pytest.mark.parametrize("kept", [3, 40, -10])
@pytest.mark.parametrize("kind", ["exr", "dpx"])
def test_a_plate_that_is_cut_off_is_named_at_once(tmp_path, kind, kept):
    for number in range(3):
        path = tmp_path / f"{number}.{kind}"
        write_exr(path, rgb((1, 1, 1))) if kind == "exr" else write_dpx(path, np.zeros((4, 6, 3)), 6)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(stv.InputError, match=rf"2\.{kind}: is (truncated|no OpenEXR)"):
        open_video(tmp_path)


@pytest.mark.parametrize("compression", ["PIZ", "DWAA", "ZIP"])
@pytest.mark.parametrize("corner", [(-3, -2), (3, 2)])
def test_compressed_data_lies_where_its_window_says(tmp_path, compression, corner):
    light = np.ones((40, 50, 3), np.float16)
    start = np.array(corner, np.int32)
    header = {
        "compression": getattr(OpenEXR, f"{compression}_COMPRESSION"),
        "dataWindow": (start, start + np.int32([49, 39])),
        "displayWindow": (np.int32([0, 0]), np.int32([49, 39])),
    }
    OpenEXR.File(header, {"RGB": light}).write(str(tmp_path / "1.exr"))
    white = np.argwhere(open_video(tmp_path).read(0)[..., 1] > 250)[[0, -1]].tolist()
    assert white == ([[2, 3], [39, 49]] if corner[0] > 0 else [[0, 0], [37, 46]])


def test_passes_without_a_picture_are_refused(tmp_path):
    write_exr(tmp_path / "1.exr", {"Z": np.ones((4, 6))})
    with pytest.raises(stv.InputError, match="channels Z do not show which is the picture"):
        open_video(tmp_path)


def test_a_thumbnail_among_plates_is_no_frame(tmp_path):
    for number in range(2):
        write_exr(tmp_path / f"{number}.exr", rgb((1, 1, 1)))
    Image.new("RGB", (3, 2)).save(tmp_path / "poster.jpg")
    with pytest.warns(stv.InputWarning, match=r"not poster\.jpg"):
        assert open_video(tmp_path).names == ["0", "1"]


def write_parts(path, parts, **header):
    """`parts` maps each part's name to its channels."""
    path.parent.mkdir(exist_ok=True)
    halves = {name: {key: np.float16(values) for key, values in own.items()} for name, own in parts.items()}
    OpenEXR.File([OpenEXR.Part(dict(header), own, name) for name, own in halves.items()]).write(str(path))
    return path


PASS, BLUE = (1, 1, 1), (0.18, 0, 1)


@pytest.mark.parametrize(
    "parts",
    [
        {"ao": rgb(PASS, "View.AO."), "combined": rgb(BLUE, "View.Combined.")},
        {"diffuse": rgb(PASS), "beauty": rgb(BLUE)},
        {"depth": {"Z": np.ones((4, 6))}, "shot": rgb(BLUE)},
        {"all": rgb(PASS, "Albedo.") | rgb(BLUE, "FinalImage.")},
        {"all": rgb(PASS, "View.AO.left.") | rgb(BLUE, "View.Combined.left.")},
        {"all": dict(zip(["rgba.red", "rgba.green", "rgba.blue"], rgb(BLUE).values(), strict=True))},
        {"shot": rgb(BLUE) | rgb(PASS, "diffuse.")},
    ],
)
def test_the_picture_is_found_among_parts_and_layers(tmp_path, parts):
    assert open_video(write_parts(tmp_path / "1.exr", parts).parent).read(0)[0, 0].tolist() == [118, 0, 255]


@pytest.mark.parametrize(
    ("header", "stored"),
    [
        ({"colorInteropID": "lin_ap1_scene"}, (0.6131, 0.0702, 0.0206)),
        ({"colorInteropID": "lin_ap0_scene"}, (0.4397, 0.0898, 0.0175)),
        ({"acesImageContainerFlag": 1}, (0.4397, 0.0898, 0.0175)),
        ({"colorInteropID": "lin_rec2020_scene"}, (0.6274, 0.0691, 0.0164)),
        ({"colorInteropID": "srgb_p3d65_display"}, (0.9175, 0.2003, 0.1386)),
    ],
)
def test_red_in_a_named_colour_space(tmp_path, header, stored):
    write_parts(tmp_path / "1.exr", {"rgb": rgb(stored)}, **header)
    assert open_video(tmp_path).read(0)[0, 0] == pytest.approx((255, 0, 0), abs=1)


def test_an_unknown_colour_space_gets_one_warning(tmp_path):
    for number in range(3):
        write_parts(tmp_path / f"{number}.exr", {"rgb": rgb(BLUE)}, colorInteropID="ocio:acescct_ap1_scene")
    with pytest.warns(stv.InputWarning, match="acescct.*not known.*2 more") as caught:
        open_video(tmp_path)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("parts", "header"),
    [
        ({"rgb": rgb(BLUE)}, {"owner": "Muller"}),
        ({"rgb": rgb(BLUE)}, {"Muller": 1}),
        ({"rgb": rgb(BLUE)}, {"owners": ["Muller", "x" * 200]}),
        ({"Muller": rgb(PASS, "Muller."), "rgb": rgb(BLUE)}, {"owner": "Muller"}),
    ],
)
def test_a_header_in_a_windows_code_page(tmp_path, parts, header):
    path = write_parts(tmp_path / "1.exr", parts, **header)
    path.write_bytes(path.read_bytes().replace(b"Muller", "Müller".encode("cp1252")))
    assert open_video(tmp_path).read(0)[0, 0].tolist() == [118, 0, 255]


def test_only_a_premultiplied_alpha_is_the_pictures_transparency(tmp_path):
    alpha = np.tile([0, 0, 0.5, 0.5, 1, 1], (4, 1))
    write_exr(tmp_path / "1.exr", {name: light * alpha for name, light in rgb(BLUE).items()} | {"A": alpha})
    write_exr(tmp_path / "2.exr", rgb(BLUE) | {"A": alpha})
    video = open_video(tmp_path)
    assert video.read_rgba(0)[0, 2] / 257 == pytest.approx((118, 0, 255, 128), abs=1)
    assert video.read_rgba(1) is None
