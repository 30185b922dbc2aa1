"""A range of a video has just the whole video's frames, and touches few others."""

import itertools
import pickle

import numpy as np
import pytest

import stv_torch as stv
from stv_torch.io.video import files
from stv_torch.io.video.excerpts import parse_range
from stv_torch.io.video.sources import open_video
from tests.io.video.test_quick import GROUPS, remuxed
from tests.scenes import scene, write_frames, write_video

FRAMES = (
    scene(60, (32, 48), [(1, (210, 60, 50), (0, 8), (0.6, 0))], side=10)[0]
    + np.uint8(np.arange(60) % 2 * 9)[:, None, None, None]
)


def assert_is_part(part, whole, numbers):
    assert (part.numbers, part.names) == (numbers, whole.names[numbers.start : numbers.stop])
    times = whole.times[numbers.start : numbers.stop + 1]
    assert part.times == [time - times[0] for time in times]
    for index in (*range(len(part)), 0):
        assert np.array_equal(part.read(index), whole.read(numbers[index]))


@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [
        ("a.mp4", "libx264", {"options": GROUPS}),
        ("a.mp4", "libx264", {"options": {**GROUPS, "x264-params": "open-gop=1"}}),
        ("a.mp4", "libx264", {"options": GROUPS, "muxer": {"movflags": "frag_keyframe"}}),
        ("a.mp4", "libx264", {"options": GROUPS, "stamps": [t * t + 10 * t for t in range(60)]}),
        ("a.mkv", "libx264", {"options": GROUPS}),
        ("a.ts", "libx264", {"options": GROUPS}),
        ("a.avi", "mpeg4", {"options": {"g": "10", "qmax": "2"}}),
    ],
)
def test_a_late_range_decodes_little_else(tmp_path, monkeypatch, name, codec, options):
    path = write_video(tmp_path / name, FRAMES, codec, **options)
    decode, packets = files._decoded, []
    with monkeypatch.context() as patch:
        patch.setattr(files, "_decoded", lambda packet: packets.append(packet) or decode(packet))
        part = open_video(path, frames=range(53, 58))
    assert len(packets) < 45
    assert_is_part(part, open_video(path), range(53, 58))
    assert_is_part(pickle.loads(pickle.dumps(part)).for_browsing(), open_video(path), range(53, 58))


def test_damage_in_a_range_is_read_as_in_the_whole(tmp_path):
    def spoil(number, packet):
        if number == 25:
            packet.update(bytes(packet.size))

    whole = write_video(tmp_path / "a.mp4", FRAMES, options={**GROUPS, "bf": "0"})
    path = remuxed(whole, tmp_path / "b.mp4", spoil)
    with pytest.warns(stv.InputWarning, match="damaged near frame 25"):
        part = open_video(path, frames=range(22, 28))
    with pytest.warns(stv.InputWarning):
        assert_is_part(part, open_video(path), range(22, 28))


def test_frames_outside_the_range_are_not_opened(tmp_path):
    folder = write_frames(tmp_path / "frames", FRAMES[:6], "shot.{}.png")
    whole = open_video(folder)
    (folder / "shot.0.png").write_bytes(b"broken")
    assert_is_part(open_video(folder, frames=parse_range("2:")), whole, range(2, 6))


def test_an_endless_camera_that_refills_one_array():
    def camera(buffer):
        for frame in itertools.cycle(FRAMES):
            buffer[:] = frame
            yield buffer

    part = open_video(camera(np.empty_like(FRAMES[0])), frames=range(3, 9))
    assert_is_part(part, open_video(FRAMES), range(3, 9))


def test_numbers_are_the_whole_videos():
    part = open_video(open_video(FRAMES, frames=range(10, 30)), frames=range(20, 25))
    assert_is_part(part, open_video(FRAMES), range(20, 25))
    assert [part.index_of(number) for number in (20, 24, -1)] == [0, 4, 4]
    with pytest.raises(stv.InputError, match="frame 3 is not in the chosen range; its 5 frames are 20 to 24"):
        part.index_of(3)


@pytest.mark.parametrize(
    ("frames", "words"),
    [
        (range(50, 61), "its 60 frames are 0 to 59"),
        (slice(60, None), "its 60 frames are 0 to 59"),
        (range(5, 5), "no range"),
        (range(-3, 5), "no range"),
        (range(0, 9, 2), "step of 2"),
        (slice(0.5, 3), "whole numbers"),
        ((3, 9), "must be a range"),
    ],
)
def test_what_is_no_range_of_the_video_is_refused(frames, words):
    with pytest.raises(stv.InputError, match=words):
        open_video(FRAMES, frames=frames)


@pytest.mark.parametrize("text", ["3", "3-9", "1:9:2", "-3:", "0:01.5"])
def test_the_flag_says_what_it_wants(text):
    with pytest.raises(stv.InputError, match="must be A:B"):
        parse_range(text)
