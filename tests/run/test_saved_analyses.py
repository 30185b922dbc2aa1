import io
import json
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import stv_torch as stv
from tests.scenes import iou, read_masks, scene, write_frames, write_video

FIXTURE = Path(__file__).parents[1] / "fixtures/analysis-v1.stv"


def rewrite(target, name, change):
    with zipfile.ZipFile(FIXTURE) as old, zipfile.ZipFile(target, "w") as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return target


def test_version_1_opens_whole():
    """The fixture is the scene below, analysed with `paper`. It must never change."""
    video, truth = scene(5, (32, 48), [(1, (210, 60, 50), (8, 10), (2, 0))], 12)
    analysis = stv.load(FIXTURE, video, device="cpu")
    with zipfile.ZipFile(FIXTURE) as archive:
        stored = {
            name: np.load(io.BytesIO(archive.read(name)))
            for name in archive.namelist()
            if name.endswith(".npy")
        }
    assert np.allclose(analysis.trajectories.points, stored["windows/0/points.npy"], atol=1e-4)
    assert np.array_equal(analysis.super_trajectories.labels, stored["windows/0/super_trajectory.npy"])
    assert np.array_equal(analysis._clip.footage.flow_between(3, 2), stored["flow/2.npy"][1])
    assert analysis.summary == "preset paper, flow dis, device cpu, working at 48x32"
    assert iou(stv.load(FIXTURE).segment(truth[0]).masks.cpu(), truth) > 0.8


@pytest.mark.parametrize("preset", ["paper", "fast"])
@pytest.mark.parametrize("form", ["array", "folder", "file", "list"])
@pytest.mark.usefixtures("light_presets")
def test_a_round_trip_gives_the_same_masks(tmp_path, clip, preset, form):
    sources = {"array": clip.video, "folder": clip.folder, "list": sorted(clip.folder.iterdir())}
    analysis = stv.analyze(
        sources[form] if form in sources else write_video(tmp_path / "a.mp4", clip.video), preset=preset
    )
    analysis.save(tmp_path / "a.stv")
    stv.load(tmp_path / "a.stv").save(tmp_path / "b.stv")
    loaded = stv.load(tmp_path / "b.stv")
    assert torch.equal(loaded.trajectories.points, analysis.trajectories.points)
    assert torch.equal(loaded.segment(clip.mask).masks, analysis.segment(clip.mask).masks)


def test_the_command_line_saves_and_uses_an_analysis(tmp_path, clip, clean, stv_cli):
    path = tmp_path / "clip.stv"
    assert stv_cli("analyze", clip.folder, "-o", path, "--preset", "paper", "--device", "cpu")[0] == 0
    for number, source in enumerate([[path], [clip.folder, "--analysis", path]]):
        assert stv_cli("segment", *source, clip.mask, "-o", tmp_path / str(number), "--device", "cpu")[0] == 0
        assert np.array_equal(read_masks(tmp_path / str(number)), clean)
    other = write_frames(tmp_path / "other", clip.video[::-1])
    for arguments, words in [
        (["segment", other, clip.mask, "--analysis", path, "-o", tmp_path / "x"], "another video"),
        (["segment", path, clip.mask, "--preset", "fast", "-o", tmp_path / "x"], "was made with"),
        (["segment", path, clip.mask, "-o", clip.folder], "frames"),
        (["analyze", clip.folder, "-o", clip.folder / "00000.png"], "part of the video"),
    ]:
        status, _, err = stv_cli(*arguments)
        assert (status, words in err) == (2, True), err


def test_a_video_that_moved_or_changed(tmp_path, clip, clean):
    folder = write_frames(tmp_path / "old/frames", clip.video)
    stv.analyze(folder, preset="paper", device="cpu").save(tmp_path / "old/a.stv")
    path = shutil.move(tmp_path / "old", tmp_path / "new") / "a.stv"
    assert np.array_equal(stv.load(path, device="cpu").segment(clip.mask).masks, clean)
    write_frames(tmp_path / "new/frames", clip.video[::-1])
    with pytest.raises(stv.InputError, match="another video"):
        stv.load(path).segment(clip.mask)
    shutil.rmtree(tmp_path / "new/frames")
    assert len(stv.load(path).trajectories) > 0
    with pytest.raises(stv.InputError, match="no longer at"):
        stv.load(path).segment(clip.mask)
    assert np.array_equal(stv.load(path, clip.folder, device="cpu").segment(clip.mask).masks, clean)


def test_a_newer_version_is_refused(tmp_path):
    path = rewrite(
        tmp_path / "a.stv", "header.json", lambda text: json.dumps({**json.loads(text), "version": 99})
    )
    with pytest.raises(stv.InputError, match="version 99, newer"):
        stv.load(path)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.save(array := io.BytesIO(), np.array([trap]))
    (tmp_path / "a.stv").write_bytes(pickle.dumps(trap))
    torch.save(trap, tmp_path / "b.stv")
    rewrite(tmp_path / "c.stv", "flow/0.npy", lambda _: array.getvalue())
    for name in "abc":
        with pytest.raises(stv.InputError, match="damaged"):
            stv.load(tmp_path / f"{name}.stv")
    assert not trap.path.exists()


def test_a_failed_save_keeps_the_earlier_file(tmp_path, monkeypatch):
    analysis = stv.load(FIXTURE)
    path = Path(shutil.copy(FIXTURE, tmp_path))

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=path.name):
        analysis.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == FIXTURE.read_bytes()


def test_version_2_opens_whole():
    """The fixture is frames 2 to 4 of the scene below, analysed with `paper`. It must never change."""
    video, truth = scene(6, (32, 48), [(1, (210, 60, 50), (8, 10), (2, 0))], 12)
    for given in (None, video):
        result = stv.load(FIXTURE.with_name("analysis-v2.stv"), given, device="cpu").segment({3: truth[3]})
        assert [frame.index for frame in result] == [2, 3, 4] and iou(result.masks, truth[2:5]) > 0.8
    with pytest.raises(stv.InputError, match="another video"):
        stv.load(FIXTURE.with_name("analysis-v2.stv"), video[::-1])


@pytest.mark.parametrize("form", ["folder", "file"])
def test_the_analysis_of_a_range_keeps_its_numbers(tmp_path, clip, form, stv_cli):
    video = clip.folder if form == "folder" else write_video(tmp_path / "a.mp4", clip.video)
    assert stv_cli("analyze", video, "-o", tmp_path / "a.stv", "--preset", "paper", "--frames", "2:")[0] == 0
    stv.load(tmp_path / "a.stv").save(tmp_path / "b.stv")
    stv.load(tmp_path / "b.stv").segment({3: clip.truth[3]}, frames=range(3, 6)).save(tmp_path / "out")
    assert sorted(path.stem for path in tmp_path.glob("out/*.png")) == ["00003", "00004", "00005"]
    assert iou(read_masks(tmp_path / "out"), clip.truth[3:]) > 0.85
