"""Exported videos, judged by FFmpeg's programs: colours, depth, timecode and sound."""

from fractions import Fraction

import cv2
import numpy as np
import pytest

from stv_torch.io.video.sources import open_video
from stv_torch.io.video.timecodes import Timecode
from tests.io.exports.test_for_other_tools import export
from tests.io.ffmpeg import ffmpeg, needs_ffmpeg, probe

pytestmark = [needs_ffmpeg, pytest.mark.filterwarnings("error::stv_torch.InputWarning")]
MASK = np.zeros((32, 48), np.uint8)
MASK[20:, 36:] = 1
COLOURS = ("color_space", "color_primaries", "color_transfer", "color_range")


def exported(tmp_path, source, formats, frames=None):
    video = open_video(source, frames=frames)
    return export(tmp_path / "out", formats, video, [MASK[:, : video.size[1]]] * len(video), {1: "a"})


def decoded(path, width=48):
    """(H, W, 3) from 0 to 1, of the first frame, by the file's own tags."""
    raw = ffmpeg(
        "-i", path, "-frames 1 -sws_flags accurate_rnd+full_chroma_int -pix_fmt rgb48le -f rawvideo -"
    )
    return np.frombuffer(raw, "<u2").reshape(32, width, 3) / 65535


@pytest.mark.parametrize(
    ("tags", "layout", "width", "expected"),
    [
        ("bt709 bt709 bt709 tv", "yuv420p", 48, None),
        ("bt709 bt709 iec61966-2-1 pc", "yuv444p", 47, "bt709 bt709 iec61966-2-1 tv"),
        ("smpte170m smpte170m smpte170m tv", "yuv420p", 48, None),
        ("bt709 smpte432 bt709 tv", "yuv420p", 48, None),
        ("bt2020nc bt2020 arib-std-b67 tv", "yuv420p10le", 48, None),
        ("bt2020nc bt2020 smpte2084 pc", "yuv420p10le", 48, "bt2020nc bt2020 smpte2084 tv"),
        ("bt2020nc bt2020 smpte2084 tv", "yuv444p10le", 47, None),
        ("bt2020nc unknown arib-std-b67 tv", "yuv420p", 48, "bt2020nc bt2020 arib-std-b67 tv"),
    ],
)
def test_colours_are_stated_and_true(tmp_path, tags, layout, width, expected):
    matrix, primaries, curve, span = tags.split()
    ffmpeg(
        f"-vf scale=out_color_matrix={matrix.removesuffix('nc')}:out_range={span} -pix_fmt {layout} -crf 1",
        f"-colorspace {matrix} -color_primaries {primaries} -color_trc {curve} -color_range {span}",
        source := tmp_path / "a.mov",
        pixels=np.full((2, 32, width, 3), (200, 60, 110), np.uint8),
    )
    out = exported(tmp_path, source, ["overlay", "prores", "matte", "cutout"])
    for name in ("overlay.mp4", "prores/1.mov"):
        streams, frame = probe(out / name)
        assert [streams["video"][0][key] for key in COLOURS] == (expected or tags).split(), name
        assert frame["color_space"] == matrix
        assert 255 * decoded(out / name, width)[4, 4] == pytest.approx((200, 60, 110), abs=4), name
    assert [frame[key] for key in COLOURS] == (expected or tags).split()
    matte = probe(out / "matte/1.mp4")[0]["video"][0]
    assert [matte[key] for key in COLOURS] == ["bt709"] * 3 + ["tv"]
    is_plain = primaries == curve == "bt709"
    assert (b"cICP" in (out / "cutout/1/00000.png").read_bytes()) != is_plain


def test_prores_has_the_luma_of_an_8_bit_source(tmp_path):
    colours = np.broadcast_to(np.linspace((40, 90, 70), (170, 150, 190), 48).astype(np.uint8), (2, 32, 48, 3))
    ffmpeg("-pix_fmt yuv420p -colorspace bt709", tmp_path / "a.mp4", pixels=colours)
    files = tmp_path / "a.mp4", exported(tmp_path, tmp_path / "a.mp4", ["prores"]) / "prores/1.mov"
    raws = (ffmpeg("-i", file, "-frames 1 -pix_fmt yuv444p12le -f rawvideo -") for file in files)
    before, after = (np.frombuffer(raw, "<u2")[: 12 * 48].mean() / 16 for raw in raws)
    assert after == pytest.approx(before, abs=0.5)


def test_the_tint_of_hdr_is_no_brighter_than_paper(tmp_path):
    tags = "-color_primaries bt2020 -color_trc smpte2084 -pix_fmt yuv420p10le"
    ffmpeg(tags, source := tmp_path / "a.mp4", pixels=np.zeros((2, 32, 48, 3), np.uint8))
    overlay = exported(tmp_path, source, ["overlay"]) / "overlay.mp4"
    assert 0.2 < decoded(overlay).max() < 0.6
    assert probe(overlay)[0]["video"][0]["pix_fmt"] == "yuv420p10le"


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mov", "-c:v prores_ks -pix_fmt yuv444p10le -profile:v 4"),
        ("a.mkv", "-c:v ffv1 -pix_fmt gbrp12le"),
        ("a/%d.png", "-pix_fmt rgb48be"),
        ("a/%d.tif", "-pix_fmt rgb48le -compression_algo lzw"),
        ("a/%d.dpx", "-pix_fmt gbrp10le"),
    ],
)
def test_deep_sources_keep_their_bits(tmp_path, name, options):
    ramp = np.broadcast_to((30000 + 64 * np.arange(48, dtype=np.uint16))[:, None], (2, 32, 48, 3)).copy()
    ramp[:, :8] = 0  # A picture that fills so little of its range would be stretched.
    (tmp_path / "a").mkdir()
    ffmpeg(options, tmp_path / name, pixels=ramp)
    source = tmp_path / name.split("/")[0]
    out = export(tmp_path / "out", ["cutout", "prores"], source, np.ones((2, 32, 48), np.uint8), {1: "a"})
    cutout = cv2.imread(str(min((out / "cutout/1").iterdir())), cv2.IMREAD_UNCHANGED)
    assert (cutout[..., 3] == 65535).all()
    for row in (cutout[24, :, 1], 65535 * decoded(out / "prores/1.mov")[24, :, 1]):
        assert len(np.unique(row)) > 30  # In 8 bits there would be 13.
        assert np.abs(row - ramp[0, 24, :, 1].astype(float)).max() < 300


@pytest.mark.parametrize(
    ("name", "rate", "start", "first", "expected"),
    [
        ("a.mov", "25", "01:02:03:04", 0, "01:02:03:04"),
        ("a.mp4", "24000/1001", "23:59:59:20", 6, "00:00:00:02"),
        ("a.mov", "30000/1001", "01:00:59;27", 4, "01:01:00;03"),
        ("a.mov", "30000/1001", "01:00:59:27", 4, "01:01:00:01"),
        ("a.mkv", "60000/1001", "00:09:59;58", 3, "00:10:00;01"),
        ("a.mxf", "25", "10:00:00:00", 7, "10:00:00:07"),
        ("a.mp4", "25", None, 5, "00:00:00:05"),
        ("a.mp4", "25", None, 0, None),
    ],
)
def test_the_timecode_is_that_of_the_first_exported_frame(tmp_path, name, rate, start, first, expected):
    timecode = f"-timecode '{start}'" if start else ""
    ffmpeg(f"-f lavfi -i testsrc2=s=48x32:r={rate} -frames 30 {timecode}", tmp_path / name)
    out = exported(tmp_path, tmp_path / name, ["prores", "matte"], range(first, first + 3 if first else 30))
    for file in ("prores/1.mov", "matte/1.mp4"):
        stream = probe(out / file)[0]["video"][0]
        assert stream["tags"].get("timecode") == expected
        assert Fraction(stream["avg_frame_rate"]) == Fraction(rate)


@pytest.mark.parametrize("rate", [Fraction(30000, 1001), Fraction(60000, 1001)])
def test_drop_frame_labels_follow_each_other(rate):
    labels = [
        f"00:{minute:02d}:{second:02d};{frame:02d}"
        for minute in range(12)
        for second in range(60)
        for frame in range(round(rate))
        if second or minute % 10 == 0 or frame >= round(rate) // 15
    ]
    assert [str(Timecode(number, rate, True)) for number in range(len(labels))] == labels
    assert [Timecode.parse(label, rate).number for label in labels[::7]] == list(range(len(labels)))[::7]


def sound_of(path, track=0):
    """(samples, channels) and the rate."""
    stream = probe(path)[0]["audio"][track]
    samples = np.frombuffer(ffmpeg("-i", path, f"-map 0:a:{track} -f f32le -"), np.float32)
    return samples.reshape(-1, stream["channels"]), int(stream["sample_rate"])


@pytest.mark.parametrize(
    ("name", "codec", "rate", "layout"),
    [
        ("a.mp4", "aac", 44_100, "stereo"),
        ("a.mov", "pcm_s24le", 96_000, "5.1"),
        ("a.mkv", "flac", 48_000, "7.1"),
        ("a.mkv", "pcm_s16le", 22_050, "quad"),
        ("a.webm", "libopus", 48_000, "mono"),
        ("a.ts", "ac3", 48_000, "5.1(side)"),
    ],
)
def test_sound_begins_where_the_range_does_and_prores_keeps_its_channels(tmp_path, name, codec, rate, layout):
    tone = f"aevalsrc=0.3*sin(2*PI*100*t)*gt(t\\,2.2):s={rate}:c={layout}:d=3"
    ffmpeg(f"-f lavfi -i testsrc2=s=48x32:r=10:d=3 -f lavfi -i '{tone}' -g 5 -c:a {codec}", tmp_path / name)
    out = exported(tmp_path, tmp_path / name, ["prores", "overlay"], range(20, 25))
    for file in ("overlay.mp4", "prores/1.mov"):
        samples, found_rate = sound_of(out / file)
        assert np.argmax(samples[:, 0] > 0.05) / found_rate == pytest.approx(0.2, abs=0.015), file
        assert len(samples) / found_rate == pytest.approx(0.5, abs=0.03), file
    assert (found_rate, samples.shape[1]) == (rate, sound_of(tmp_path / name)[0].shape[1])
    assert np.abs(samples[rate // 4 :]).max(0) == pytest.approx(0.3, abs=0.03)


def test_prores_has_every_track_sample_for_sample(tmp_path):
    noises = " ".join(f"-f lavfi -i anoisesrc=d=3:seed={seed}" for seed in (1, 2))
    ffmpeg(
        f"-f lavfi -i testsrc2=s=48x32:r=10:d=3 {noises} -map 0 -map 1 -map 2 -c:a pcm_s24le",
        source := tmp_path / "a.mov",
    )
    out = exported(tmp_path, source, ["prores"], range(20, 25))
    for track in (0, 1):
        assert np.array_equal(
            sound_of(out / "prores/1.mov", track)[0], sound_of(source, track)[0][96_000:120_000]
        )


def test_a_range_of_a_variable_rate_keeps_its_times_and_its_sound(tmp_path):
    ffmpeg(
        "-f lavfi -i testsrc2=s=48x32:r=10:d=3 -f lavfi -i 'aevalsrc=0.3*gt(t\\,2.2):d=3' -c:a pcm_s16le",
        "-vf 'select=not(between(n\\,3\\,12)+eq(n\\,21))' -vsync vfr -timecode 01:00:00:00",
        source := tmp_path / "a.mov",
    )
    file = exported(tmp_path, source, ["prores"], range(10, 14)) / "prores/1.mov"
    assert [10 * time for time in open_video(file).times] == [0, 2, 3, 4, 5]
    assert probe(file)[0]["video"][0]["tags"]["timecode"] in ("01:00:02:0", "01:00:02:00")
    samples, rate = sound_of(file)
    assert np.argmax(samples[:, 0] > 0.05) / rate == pytest.approx(0.2, abs=0.001)
