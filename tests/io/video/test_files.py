import io
import pickle
import struct
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image

import stv_torch as stv
from stv_torch.io.video.sources import open_video
from tests.io.video.test_frames import pixels
from tests.scenes import iou, scene, write_video

FINE = {"crf": "8"}


@pytest.mark.parametrize(
    ("name", "codec", "layout", "options"),
    [
        ("a.mp4", "libx264", "yuv420p", {**FINE, "bf": "3"}),
        ("a.MOV", "libx265", "yuv420p10le", {**FINE, "x265-params": "log-level=none"}),
        ("a.webm", "libvpx-vp9", "yuv420p", {**FINE, "b": "0"}),
        ("a.mkv", "libsvtav1", "yuv420p", FINE),
        ("a.mov", "prores_ks", "yuv422p10le", {}),
        ("a.avi", "mjpeg", "yuvj420p", {"qmax": "2"}),
        ("12:30 [é].ts", "libx264", "yuv420p", FINE),
        ("a.h264", "libx264", "yuv420p", FINE),
    ],
)
def test_codecs_and_containers(tmp_path, clip, clean, both_ways, name, codec, layout, options):
    if codec not in av.codecs_available:
        pytest.skip(f"this PyAV cannot write {codec}")
    path = write_video(tmp_path / name, clip.video, codec, layout, options=options)
    assert np.abs(pixels(path) - clip.video.astype(int)).mean() < 6
    assert iou(both_ways(path, clip.mask), clean) > 0.85


def test_gif(tmp_path, clip, clean, both_ways):
    first, *rest = map(Image.fromarray, clip.video)
    first.save(tmp_path / "a.gif", save_all=True, append_images=rest, duration=50)
    assert iou(both_ways(tmp_path / "a.gif", clip.mask), clean) > 0.9


@pytest.mark.parametrize(("turns", "mirrored"), [(1, False), (2, False), (3, False), (0, True), (1, True)])
def test_the_rotation_tag_turns_frames_upright(tmp_path, clip, both_ways, turns, mirrored):
    stored = np.rot90(clip.video[:, :, ::-1] if mirrored else clip.video, -turns, (1, 2))
    path = write_video(tmp_path / "a.mp4", stored, options=FINE)
    cos, sin = [(1, 0), (0, 1), (-1, 0), (0, -1)][turns]
    flip = -1 if mirrored else 1
    matrix = [value << 16 for value in (cos * flip, -sin, 0, sin * flip, cos)]
    content = bytearray(path.read_bytes())
    struct.pack_into(">5i", content, content.rindex(b"tkhd") + 44, *matrix)
    path.write_bytes(content)
    assert np.abs(pixels(path) - clip.video.astype(int)).mean() < 6
    assert iou(both_ways(path, clip.mask), clip.truth) > 0.85


def test_a_variable_rate_is_kept_in_the_overlay(tmp_path, clip, stv_cli):
    stamps = [0, 20, 100, 130, 400, 440]
    path = write_video(tmp_path / "a.mkv", clip.video, stamps=stamps)
    assert (
        stv_cli(
            "segment",
            path,
            clip.mask,
            "-o",
            tmp_path / "out",
            "--preset",
            "paper",
            "--export",
            "indexed,overlay",
        )[0]
        == 0
    )
    assert len(list((tmp_path / "out").glob("*.png"))) == 6
    assert open_video(tmp_path / "out/overlay.mp4").times[:-1] == [Fraction(stamp, 1000) for stamp in stamps]


def test_a_wrong_frame_count_in_the_header(tmp_path, clip, both_ways):
    path = write_video(tmp_path / "a.avi", clip.video, "mjpeg", "yuvj420p")
    content = bytearray(path.read_bytes())
    for tag, offset in ((b"avih", 24), (b"strh", 40)):
        content[content.index(tag) + offset] = 99
    path.write_bytes(content)
    assert len(both_ways(path, clip.mask)) == 6


def audio(container):
    stream = container.add_stream("aac", 8000, layout="mono")

    def finish():
        frame = av.AudioFrame.from_ndarray(np.zeros((1, 8000), np.float32), format="fltp", layout="mono")
        frame.sample_rate, frame.pts = 8000, 0
        container.mux([*stream.encode(frame), *stream.encode()])

    return finish


def cover_art(container):
    if not hasattr(av.stream, "Disposition"):
        pytest.skip("this PyAV cannot write a cover")
    stream = container.add_stream("mjpeg")
    stream.width, stream.height, stream.pix_fmt = 256, 256, "yuvj420p"
    stream.disposition = av.stream.Disposition.attached_pic
    Image.new("RGB", (256, 256)).save(content := io.BytesIO(), "JPEG")

    def finish():
        packet = av.Packet(content.getvalue())
        packet.stream, packet.pts, packet.dts = stream, 0, 0
        container.mux(packet)

    return finish


@pytest.mark.parametrize("before", [audio, cover_art])
def test_other_streams_first(tmp_path, clip, clean, both_ways, before):
    assert (
        iou(
            both_ways(write_video(tmp_path / "a.mp4", clip.video, options=FINE, before=before), clip.mask),
            clean,
        )
        > 0.85
    )


def test_a_song_with_a_cover_is_no_video(tmp_path, clip, refused):
    with av.open(str(path := tmp_path / "song.aac"), "w") as container:
        audio(container)()
    Image.new("RGB", (256, 256)).save(picture := io.BytesIO(), "JPEG")
    cover = b"\0image/jpeg\0\3\0" + picture.getvalue()
    tag = b"APIC" + struct.pack(">IH", len(cover), 0) + cover
    length = bytes(len(tag) >> shift & 127 for shift in (21, 14, 7, 0))
    path.write_bytes(b"ID3\3\0\0" + length + tag + path.read_bytes())
    with av.open(str(path)) as container:
        assert container.streams.video[0].width == 256
    refused(path, clip.mask, "song.aac", "no video stream")


def test_files_that_are_no_video(tmp_path, clip, refused):
    with av.open(str(tmp_path / "sound.m4a"), "w") as container:
        audio(container)()
    refused(tmp_path / "sound.m4a", clip.mask, "sound.m4a", "no video stream")
    for name, content in (("a.mp4", b"hello" * 99), ("empty.mp4", b""), ("notes.txt", b"hello\n" * 999)):
        (tmp_path / name).write_bytes(content)
        refused(tmp_path / name, clip.mask, name, "not a video")


@pytest.mark.parametrize(
    ("name", "muxer", "readable"),
    [
        ("a.mp4", {"movflags": "faststart"}, True),
        ("a.mp4", {}, False),
        ("a.mkv", {}, True),
        ("a.avi", {}, True),
    ],
)
def test_a_file_that_is_cut_off_says_how_much_was_read(tmp_path, clip, refused, name, muxer, readable):
    path = write_video(tmp_path / name, scene(30)[0], options={"g": "1"}, muxer=muxer)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    refused(path, clip.mask, name, "cut off")
    with pytest.raises(stv.InputError, match=r"and 1?\d frames" if readable else "and 0 frames") as error:
        open_video(path)
    assert ("and 0 frames" not in str(error.value)) == readable


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.ts", "a.avi"])
def test_frames_in_any_order_are_the_same(tmp_path, name):
    path = write_video(
        tmp_path / name,
        scene(90, movers=[(1, (200, 0, 0), (0, 20), (1, 0))])[0],
        options={"g": "12", "bf": "3"},
    )
    expected, video = pixels(path), open_video(path)
    for index in [*range(89, -1, -1), *np.random.default_rng(0).permutation(90)[:20]]:
        assert np.array_equal(video.read(index), expected[index])
    assert np.array_equal(pickle.loads(pickle.dumps(video)).read(50), expected[50])
