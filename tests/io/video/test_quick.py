import av
import numpy as np
import pytest

import stv_torch as stv
from stv_torch.io.video import files
from stv_torch.io.video.sources import open_video
from tests.scenes import scene, write_video

GROUPS = {"g": "10", "bf": "3", "sc_threshold": "0"}


@pytest.fixture(scope="module")
def frames():
    return scene(30)[0]


@pytest.fixture
def unscanned(monkeypatch):
    """Opens a file, and fails if that decodes all of it."""

    def opened(path):
        with monkeypatch.context() as patch:
            patch.delattr(files.FileVideo, "_scan")
            return open_video(path, quick=True)

    return opened


def assert_same(quick, full):
    assert (quick.size, quick.times, quick.pixel_aspect) == (full.size, full.times, full.pixel_aspect)
    for index in np.random.default_rng(0).permutation(len(full)).tolist():
        assert np.array_equal(quick.read(index), full.read(index)), index


def remuxed(source, target, change):
    with av.open(str(source)) as old, av.open(str(target), "w") as new:
        template = old.streams.video[0]
        is_recent = hasattr(new, "add_stream_from_template")
        stream = new.add_stream_from_template(template) if is_recent else new.add_stream(template=template)
        for number, packet in enumerate(old.demux(template)):
            if packet.size:
                change(number, packet)
                packet.stream = stream
                new.mux(packet)
    return target


@pytest.mark.parametrize(
    ("name", "codec", "layout", "options"),
    [
        ("a.mp4", "libx264", "yuv420p", GROUPS),
        ("a.mkv", "libx264", "yuv420p", {**GROUPS, "x264-params": "open-gop=1"}),
        ("a.mov", "libx265", "yuv420p10le", {"x265-params": "log-level=none:keyint=10"}),
        ("a.webm", "libvpx-vp9", "yuv420p", {"g": "10"}),
        ("a.mov", "prores_ks", "yuv422p10le", {}),
    ],
)
def test_counting_packets_gives_the_same_video(tmp_path, frames, unscanned, name, codec, layout, options):
    if codec not in av.codecs_available:
        pytest.skip(f"this PyAV cannot write {codec}")
    path = write_video(tmp_path / name, frames, codec, layout, options=options)
    assert_same(unscanned(path), open_video(path))
    assert_same(unscanned(path).for_browsing(), open_video(path))


def test_frames_that_a_trim_hides_are_not_counted(tmp_path, frames, unscanned):
    def earlier(_, packet):
        packet.pts, packet.dts = packet.pts - 3 * packet.duration, packet.dts - 3 * packet.duration

    path = remuxed(write_video(tmp_path / "a.mp4", frames, options=GROUPS), tmp_path / "b.mp4", earlier)
    assert len(unscanned(path)) == 27
    assert_same(unscanned(path), open_video(path))


@pytest.mark.parametrize("name", ["a.ts", "a.h264", "a.avi"])
def test_other_containers_are_decoded_as_ever(tmp_path, frames, name):
    path = write_video(tmp_path / name, frames, options=GROUPS)
    assert_same(open_video(path, quick=True), open_video(path))


@pytest.mark.parametrize("spoilt", [15, 29])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_damage_is_an_error_and_never_another_frame(tmp_path, frames, unscanned, spoilt, kept):
    def spoil(number, packet):
        if number == spoilt:
            packet.update(bytes(packet)[: int(kept * packet.size)].ljust(packet.size, b"\0"))

    whole = write_video(tmp_path / "a.mp4", frames, options={**GROUPS, "bf": "0", "crf": "8"})
    video, truth = unscanned(remuxed(whole, tmp_path / "b.mp4", spoil)), open_video(whole)
    for index in range(30):
        if index // 10 == spoilt // 10 and index >= spoilt:
            with pytest.raises(stv.InputError, match=r"b\.mp4: is damaged"):
                video.read(index)
        else:
            assert np.array_equal(video.read(index), truth.read(index))


def test_a_file_that_is_cut_off_is_refused_at_once(tmp_path, frames):
    path = write_video(tmp_path / "a.mp4", frames, muxer={"movflags": "faststart"})
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(stv.InputError, match="cut off"):
        open_video(path, quick=True)
