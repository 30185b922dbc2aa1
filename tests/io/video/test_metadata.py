"""What a source states besides its pixels: colours, timing, transparency, fields and series."""

import pickle
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image, ImageCms

import stv_torch as stv
from stv_torch.io.video.live import SpooledVideo
from stv_torch.io.video.sources import open_video
from tests.scenes import scene, write_frames, write_video

pytestmark = pytest.mark.filterwarnings("error::stv_torch.InputWarning")
VIDEO, TRUTH = scene()
RGBA = np.concatenate([VIDEO, np.where(TRUTH > 0, 255, 64).astype(np.uint8)[..., None]], 3)


def encode(path, frames, codec, layout, rate=25):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate)
        stream.width, stream.height, stream.pix_fmt = frames[0].width, frames[0].height, layout
        for index, frame in enumerate(frames):
            frame.pts = index
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


@pytest.mark.parametrize(
    ("width", "height", "green"), [(1280, 16, 174), (16, 1280, 174), (600, 600, 174), (720, 576, 199)]
)
def test_untagged_video_is_bt709_if_it_is_hd_and_else_bt601(tmp_path, width, height, green):
    planes = np.uint8([131, 82, 70])[:, None, None].repeat(height, 1).repeat(width, 2)
    frames = [av.VideoFrame.from_ndarray(planes, format="yuv444p")]
    video = open_video(encode(tmp_path / "clip.mkv", frames, "ffv1", "yuv444p"))
    assert int(video.read(0)[5, 5, 1]) == pytest.approx(green, abs=1)
    assert video.read_deep(0)[5, 5, 1] / 257 == pytest.approx(green, abs=1)


@pytest.mark.parametrize(
    ("rate", "timecode"),
    [(240, "00:00:00:02"), (500, "None"), (Fraction(1, 5), "None"), (Fraction(1, 2400), "None")],
)
def test_a_range_has_a_timecode_only_at_rates_that_timecode_can_count(tmp_path, rate, timecode):
    frames = [av.VideoFrame.from_ndarray(pixels, format="rgb24") for pixels in VIDEO]
    video = open_video(encode(tmp_path / "clip.mp4", frames, "libx264", "yuv420p", rate), frames=range(2, 5))
    assert (video.rate, str(video.tags.timecode)) == (rate, timecode)


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
def test_the_rate_of_slow_motion(tmp_path, suffix):
    frames = [av.VideoFrame.from_ndarray(VIDEO[0, :16, :16].copy(), format="rgb24") for _ in range(60)]
    rate = Fraction(240_000, 1001)
    assert open_video(encode(tmp_path / f"a.{suffix}", frames, "libx264", "yuv420p", rate)).rate == rate


@pytest.mark.parametrize("suffix", ["webp", "png", "gif"])
def test_an_animation_keeps_its_timing(tmp_path, suffix):
    first, *others = map(Image.fromarray, VIDEO[:3])
    first.save(path := tmp_path / f"a.{suffix}", save_all=True, append_images=others, duration=[100, 50, 200])
    assert [1000 * time for time in open_video(path).times] == [0, 100, 150, 350]


@pytest.mark.parametrize("form", ["folder", "array", "animation", "qtrle", "range"])
def test_transparency_is_offered_with_straight_colours(tmp_path, form):
    if form == "animation":
        first, *others = map(Image.fromarray, RGBA)
        first.save(source := tmp_path / "a.webp", save_all=True, append_images=others, lossless=True)
    elif form == "qtrle":
        frames = [av.VideoFrame.from_ndarray(pixels, format="rgba") for pixels in RGBA]
        source = encode(tmp_path / "a.mov", frames, "qtrle", "argb")
    else:
        source = write_frames(tmp_path / "frames", RGBA) if form == "folder" else RGBA
    video = open_video(source, frames=range(2, 4) if form == "range" else None)
    assert np.abs(video.read_rgba(1) / 257 - RGBA[video.numbers[1]]).max() < 1.5


def test_opaque_frames_and_an_unused_alpha_offer_no_transparency(tmp_path):
    assert open_video(write_video(tmp_path / "clip.mp4", VIDEO)).read_rgba(0) is None
    for alpha in (0, 255):
        assert open_video(np.insert(VIDEO, 3, alpha, 3)).read_rgba(0) is None


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_an_rgb_profile_is_offered(tmp_path, suffix):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    folder = write_frames(tmp_path / "rgb", VIDEO, "{}." + suffix, icc_profile=profile)
    assert open_video(folder, frames=range(1, 3)).tags.icc_profile == profile
    with Image.open(folder / f"0.{suffix}") as image:
        assert open_video([image]).tags.icc_profile == profile
    grey = profile[:16] + b"GRAY" + profile[20:]
    folder = write_frames(tmp_path / "grey", VIDEO[..., 0], "{}." + suffix, icc_profile=grey)
    assert open_video(folder).tags.icc_profile is None


@pytest.mark.parametrize("quick", [False, True])
def test_interlaced_footage_gets_a_warning(tmp_path, quick):
    path = write_video(tmp_path / "clip.mov", VIDEO, options={"flags": "+ildct+ilme", "x264-params": "tff=1"})
    with pytest.warns(stv.InputWarning, match="clip.mov: is interlaced"):
        open_video(path, quick=quick)


@pytest.mark.parametrize(
    ("frames", "others", "is_grey"),
    [
        ("{:04d}.color.png", "{:04d}.depth.png", False),
        ("rgb_{}.png", "depth_{}.png", False),
        ("rgb_{}.png", "d_{}.png", True),
        ("{}_left.png", "{}_right.png", False),
        ("{:03d}.png", "{:03d} - Copy.png", False),
    ],
)
def test_a_series_beside_the_frames_is_left_out(tmp_path, frames, others, is_grey):
    write_frames(tmp_path / "frames", VIDEO, frames)
    for index, pixels in enumerate(VIDEO):
        Image.fromarray(pixels[..., 0] if is_grey else pixels).save(
            tmp_path / "frames" / others.format(index)
        )
    with pytest.warns(stv.InputWarning, match="several series") as caught:
        video = open_video(tmp_path / "frames")
    assert (len(caught), video.names) == (1, [frames.format(index)[:-4] for index in range(6)])


@pytest.mark.parametrize("names", [("left_{}", "right_{}"), ("cam1_{}", "cam2_{}"), ("t{}_c1", "t{}_c2")])
def test_series_that_may_be_one_video_are_joined_with_a_warning(tmp_path, names):
    for name in names:
        for index, pixels in enumerate(VIDEO):
            Image.fromarray(pixels).save(tmp_path / f"{name.format(index)}.png")
    with pytest.warns(stv.InputWarning, match="two series"):
        assert len(open_video(tmp_path)) == 12


@pytest.mark.parametrize(
    "names", [["a_0", "a_1", "b_2", "b_3"], ["12-00-00", "12-00-30", "12-01-00", "12-01-30"]]
)
def test_one_series_under_changing_names_gets_no_warning(tmp_path, names):
    for name in names:
        Image.fromarray(VIDEO[0]).save(tmp_path / f"{name}.png")
    assert open_video(tmp_path).names == names


def test_every_kind_of_video_can_be_pickled(tmp_path):
    movie = write_video(tmp_path / "clip.mp4", VIDEO)
    sources = [movie, write_frames(tmp_path / "frames", VIDEO), VIDEO, SpooledVideo(VIDEO, (64, 96))]
    for video in [*map(open_video, sources), open_video(movie, frames=range(1, 5))]:
        pixels = video.read(2)
        assert np.array_equal(pickle.loads(pickle.dumps(video)).read(2), pixels)
