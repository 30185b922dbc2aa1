"""An output folder is a result that reopens, and a run that is stopped goes on."""

import hashlib
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image

import stv_torch as stv
from stv_torch.io.exports.formats import Export
from stv_torch.io.exports.locking import sole_writer
from stv_torch.io.video.sources import open_video
from stv_torch.objects.bitmaps import Bitmap
from stv_torch.objects.edits import Edit
from stv_torch.objects.marks import Mark
from stv_torch.objects.table import ObjectTable
from stv_torch.run.editing.editor import Editor
from stv_torch.run.saved.prompts import PromptStore
from tests.scenes import TWO, iou, read_masks, scene, write_frames, write_indexed

PAPER = ["--preset", "paper", "--device", "cpu"]
OPTIONS = {"preset": "paper", "device": "cpu"}
FIXTURES = Path(__file__).parents[1] / "fixtures"


def visible(folder):
    paths = [path for path in folder.rglob("*") if path.is_file()]
    names = [path.relative_to(folder).as_posix() for path in paths]
    return {name: (folder / name).read_bytes() for name in names if "/." not in f"/{name}"}


def assert_same(opened, result):
    assert (opened.object_ids, opened.object_names) == (result.object_ids, result.object_names)
    assert (opened.anchor_frames, opened.summary) == (result.anchor_frames, result.summary)
    assert [frame.index for frame in opened] == [frame.index for frame in result]
    assert torch.equal(opened.masks, result.masks)
    assert torch.equal(opened.confidence, result.confidence)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """Two named objects in colours of their own, saved in three formats."""
    home = tmp_path_factory.mktemp("first")
    video, truth = scene(8, movers=TWO)
    write_frames(home / "frames", video)
    write_indexed(home / "mask.png", truth[0])
    predictor = stv.VideoPredictor(**OPTIONS)
    state = predictor.init_state(home / "frames")
    for key in np.array([200, 3]):
        predictor.add_new_mask(state, 0, key, truth[0] == key)
    result = predictor.result(state, {3: "cat", 200: "007"})
    result.save(home / "out", ["indexed", "boxes"])
    result.save(home / "out", "binary", objects=[200])
    return SimpleNamespace(home=home, result=result, video=video, truth=truth)


@pytest.fixture
def job(first_run, tmp_path):
    """A copy of that run, which has moved together with its video."""
    home = shutil.copytree(first_run.home, tmp_path / "job")
    record = home / "out/.stv-result/.result.json"
    record.write_text(record.read_text().replace(first_run.home.name, "gone"))
    paths = {"out": home / "out", "frames": home / "frames", "mask": home / "mask.png"}
    return SimpleNamespace(**vars(first_run) | {"home": home} | paths)


@pytest.fixture
def no_tracking(monkeypatch):
    monkeypatch.setattr(Editor, "__init__", mock.Mock(side_effect=AssertionError("it tracks")))


def test_a_result_reopens_as_it_was_saved_and_opening_changes_no_file(job, no_tracking):
    before = {path: path.read_bytes() for path in job.out.rglob("*") if path.is_file()}
    opened = stv.open_result(job.out, device="cpu")
    assert_same(opened, job.result)
    assert torch.equal(opened[5].probabilities(), job.result[5].probabilities())
    assert 0 < float(opened.confidence.min()) < 1
    assert {path: path.read_bytes() for path in job.out.rglob("*") if path.is_file()} == before


def test_an_export_gives_the_files_of_the_first_run(job, stv_cli, no_tracking):
    job.result.save(job.home / "direct", ["coco", "tracks"], objects=[3])
    assert stv_cli("export", job.out, "--export", "coco,tracks", "--objects", "3")[0] == 0
    direct, again = (json.loads((home / "masks.json").read_text()) for home in (job.home / "direct", job.out))
    assert (direct["annotations"], direct["categories"]) == (again["annotations"], again["categories"])
    assert visible(job.home / "direct")["tracks.csv"] == visible(job.out)["tracks.csv"]
    status, _, err = stv_cli("export", job.out, "--export", "coco", "--objects", "4")
    assert (status, "no object 4" in err) == (2, True)


def test_large_ids_a_range_a_palette_and_anchors_survive(tmp_path):
    video, truth = scene(7, movers=TWO)
    result = stv.segment(video, {3: truth[3].astype(np.int32) * 1000}, frames=range(2, 6), **OPTIONS)
    result._packed[2] = result._packed[2]._replace(is_anchor=True)
    result._run.objects.palette[3000 % 256] = 1, 2, 3
    result.save(tmp_path, "binary")
    opened = stv.open_result(tmp_path, video, device="cpu")
    assert_same(opened, result)
    assert (opened.object_ids, opened.anchor_frames) == ([3000, 200000], [4])
    assert opened._run.objects.palette[3000 % 256].tolist() == [1, 2, 3]
    assert iou(opened[5].mask == 200000, truth[5] == 200) > 0.9
    assert_same(stv.open_result(tmp_path, write_frames(tmp_path / "frames", video), device="cpu"), result)


def test_masks_stay_compressed_until_they_are_asked_for(job):
    result = stv.open_result(job.out, device="cpu")
    by_frame = torch.stack([frame.mask for frame in result])
    result.save(job.home / "again")
    assert "masks" not in vars(result)
    assert torch.equal(result.masks, by_frame)
    result.masks[4] = 0
    result.save(job.home / "again")
    assert not read_masks(job.home / "again")[4].any()
    assert not stv.open_result(job.home / "again")[4].mask.any()


def test_a_change_to_one_frames_mask_is_kept_and_saved(job):
    result = stv.open_result(job.out, device="cpu")
    result[2].mask.numpy()[:] = 0
    for frame in result:
        if frame.index in (3, 4):
            frame.mask.zero_()
        if frame.index == 4:
            break
    result.save(job.home / "again")
    for masks in (read_masks(job.home / "again"), result.masks):
        assert [bool(mask.any()) for mask in masks[:6]] == [True, True, False, False, False, True]


def test_a_fix_names_the_pages_exports_of_ranges_that_it_leaves_out_of_date(job, stv_cli):
    (job.out / "frames-2-5").mkdir()
    assert "frames-2-5" not in stv_cli("fix", job.out)[2]
    status, _, err = stv_cli("fix", job.out, "--box", "3=10,8,30,20@4")
    assert (status, "frames-2-5: was not written again, and may be out of date" in err) == (0, True)


def test_a_moved_video_is_given_once_and_another_is_refused(job, stv_cli):
    moved = job.frames.rename(job.home / "moved")
    other = write_frames(job.home / "other", job.video[::-1])
    before = visible(job.out)
    for arguments, words in (([], "no longer at"), (["--video", other], "another video")):
        for command in (["export", job.out, "--export", "tracks"], ["fix", job.out], ["annotate", job.out]):
            status, _, err = stv_cli(*command, *arguments)
            assert (status, words in err, "--video" in err) == (2, True, True)
    assert visible(job.out) == before
    assert stv_cli("export", job.out, "--export", "tracks", "--video", moved)[0] == 0
    assert_same(stv.open_result(job.out, device="cpu"), job.result)


def test_a_fix_keeps_ids_and_names_and_rewrites_each_format_with_its_options(job, stv_cli):
    half = (job.truth[5] == 3) & (np.arange(64)[:, None] < 16)
    Image.fromarray(half).save(job.home / "half.png")
    before = visible(job.out)
    status, _, err = stv_cli("fix", job.out, "--keyframe", f"5={job.home / 'half.png'}")
    assert (status, "give --keyframe 5:ID=" in err, visible(job.out)) == (2, True, before)
    untouched = (job.out / "00000.png").stat().st_mtime_ns
    status, out, err = stv_cli("fix", job.out, "--keyframe", f"5:3={job.home / 'half.png'}")
    assert (status, "warning" in err, "is new" in out) == (0, False, False)
    fixed = stv.open_result(job.out, device="cpu")
    assert (fixed.object_ids, fixed.object_names) == ([3, 200], ["cat", "007"])
    assert np.array_equal(fixed[5].mask == 3, half)
    assert np.array_equal(read_masks(job.out), fixed.masks)
    assert iou(fixed.masks == 200, job.truth == 200) > 0.9
    assert visible(job.out).keys() == before.keys()  # Object 3 has no binary masks, as before.
    assert visible(job.out)["boxes.txt"] != before["boxes.txt"]
    assert (job.out / "00000.png").stat().st_mtime_ns == untouched


def test_a_retouched_mask_of_the_folder_is_a_fix_and_a_new_run_keeps_the_corrections(job, stv_cli):
    painted = job.truth[6] * (job.truth[6] == 3)
    work = write_indexed(job.out / "00006.png", painted).read_bytes()
    assert stv_cli("fix", job.out, "--keyframe", f"6={job.out / '00006.png'}")[0] == 0
    assert (job.out / "edited-1/00006.png").read_bytes() == work
    assert np.array_equal(read_masks(job.out)[6], painted)
    stv.open_result(job.out).save(job.out, "tracks")  # This must not forget that there are corrections.
    status, _, err = stv_cli("segment", job.frames, job.mask, "-o", job.out, *PAPER)
    assert (status, "earlier-1" in err) == (0, True)
    assert np.array_equal(stv.open_result(job.out / "earlier-1", device="cpu")[6].mask, painted)
    assert iou(stv.open_result(job.out, device="cpu")[6].mask == 200, job.truth[6] == 200) > 0.8


def test_clicks_of_two_fixes_add_up_and_a_stopped_fix_is_finished(job, stv_cli, monkeypatch):
    assert "say which" in stv_cli("fix", job.out, "--point", "20,10@4")[2]
    with monkeypatch.context() as patch:
        patch.setattr(Editor, "steps_to", mock.Mock(side_effect=KeyboardInterrupt))
        for click in ("3=20,10@4", "3=30,20@4", "3=30,20@4"):
            status, _, err = stv_cli("fix", job.out, "--point", click)
            assert (status, "the corrections are kept" in err) == (130, True)
    assert (job.out / "INCOMPLETE.txt").exists()
    with pytest.raises(stv.InputError, match=r"is incomplete.*run stv fix"):
        stv.open_result(job.out)
    assert stv_cli("fix", job.out)[0] == 0
    assert not (job.out / "INCOMPLETE.txt").exists()
    (mark,) = json.loads((job.out / ".stv-result/00004.json").read_text())["marks"]
    assert mark["points"] == [[20, 10], [30, 20]]


def test_masks_of_an_earlier_release_open_with_their_video(job, stv_cli):
    shutil.rmtree(job.out / ".stv-result")
    (job.out / ".stv-exports.json").unlink()
    with pytest.raises(stv.InputError, match="--video"):
        stv.open_result(job.out)
    for other in (job.video[:5], job.video[:, ::2, ::2]):
        with pytest.raises(stv.InputError, match="is not of this video"):
            stv.open_result(job.out, other)
    with pytest.warns(stv.InputWarning, match="every confidence is given as 1"):
        opened = stv.open_result(job.out, job.frames, device="cpu")
    assert (opened.object_names, torch.equal(opened.masks, job.result.masks)) == (["cat", "007"], True)
    write_indexed(job.home / "fix.png", job.truth[7] * (job.truth[7] == 3))
    keyframe = f"7={job.home / 'fix.png'}"
    assert stv_cli("fix", job.out, "--keyframe", keyframe, "--video", job.frames, *PAPER)[0] == 0
    assert np.unique(read_masks(job.out)[7]).tolist() == [0, 3]


def stopped_at(monkeypatch, frame, fault):
    add = Export.add

    def failing(self, data):
        if data.number == frame:
            raise fault
        add(self, data)

    monkeypatch.setattr(Export, "add", failing)


NO_MEMORY = RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes.")


@pytest.mark.parametrize(
    ("fault", "status"), [(KeyboardInterrupt(), 130), (NO_MEMORY, 1), (MemoryError(), 1)]
)
def test_a_stopped_run_says_what_is_kept(job, stv_cli, monkeypatch, fault, status):
    stopped_at(monkeypatch, 1, fault)
    code, _, err = stv_cli("segment", job.frames, job.mask, "-o", job.home / "new", *PAPER, "--frames", ":3")
    assert (code, "3 finished frames are kept" in err, "fewer frames" in err) == (status, True, status == 1)
    assert list(visible(job.home / "new")) in (
        ["00000.png", "INCOMPLETE.txt"],
        ["INCOMPLETE.txt", "00000.png"],
    )
    with pytest.raises(stv.InputError, match="is incomplete"):
        stv.open_result(job.home / "new", job.frames)


@pytest.mark.parametrize("change", [[], ["--frames", "1:7"], ["--keyframe", "5=MASK"], ["--preset", "fast"]])
@pytest.mark.usefixtures("light_presets")
def test_only_the_same_run_goes_on(job, stv_cli, monkeypatch, change):
    out = job.home / "new"
    arguments = ["segment", job.frames, job.mask, "-o", out, *PAPER, "--frames", "2:7"]
    with monkeypatch.context() as patch:
        stopped_at(patch, 4, KeyboardInterrupt())
        stv_cli(*arguments)
    status, _, err = stv_cli(*arguments, *(part.replace("MASK", str(job.mask)) for part in change))
    assert (status, "went on from the 4 frames" in err) == (0, not change)
    assert np.array_equal(stv.open_result(out, device="cpu").masks, read_masks(out))


KILLED = """
import os, signal, sys
from stv_torch.cli import main
from stv_torch.io.exports.formats import Export
add = Export.add
Export.add = lambda self, data: os.kill(os.getpid(), signal.SIGKILL) if data.number == 5 else add(self, data)
main(sys.argv[1:])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_run_goes_on_and_leaves_the_files_that_it_had_written(job, stv_cli):
    out = job.home / "new"
    arguments = ["segment", job.frames, job.mask, "-o", out, *PAPER]
    assert subprocess.run([sys.executable, "-c", KILLED, *arguments]).returncode == -signal.SIGKILL
    written = {path: path.stat().st_mtime_ns for path in out.glob("*.png")}
    assert (len(written), (out / "INCOMPLETE.txt").exists()) == (5, True)
    status, _, err = stv_cli(*arguments)
    assert (status, "went on from" in err) == (0, True)
    assert {path: path.stat().st_mtime_ns for path in written} == written
    assert sorted(visible(out)) == [f"0000{frame}.png" for frame in range(8)]
    assert iou(read_masks(out) == 3, job.truth == 3) > 0.9


def test_a_second_writer_is_refused_before_any_work(job, stv_cli, no_tracking, monkeypatch):
    commands = [
        ["segment", job.frames, job.mask, "-o", job.out, *PAPER],
        ["fix", job.out],
        ["export", job.out, "--export", "coco"],
        ["annotate", job.out],
    ]
    with sole_writer(job.out), monkeypatch.context() as patch:
        patch.setattr("stv_torch.io.exports.locking._HELD", {})  # As in another process.
        for command in commands:
            assert "another run is writing" in stv_cli(*command)[2]
    page = PromptStore(job.out, open_video(job.frames))
    assert "in use by another stv annotate" in stv_cli("fix", job.out)[2]
    page.close()


def test_the_page_takes_up_the_result_and_no_run_changes_its_work(job, stv_cli, monkeypatch):
    seen = []

    def serve(session, *_, **__):
        editor = session.project.editor
        seen.append((editor.table.given_names, all(map(editor.is_fresh, range(8))), editor.run([]).options))

    monkeypatch.setattr("stv_torch.annotate.serving.serve", serve)
    monkeypatch.setattr("stv_torch.annotate.downloads.ModelDownload.start", lambda *_: None)
    assert "add -o OUT" in stv_cli("annotate", job.frames)[2]
    assert stv_cli("annotate", job.out)[0] == 0
    assert seen == [({3: "cat", 200: "007"}, True, job.result._run.options)]
    assert (job.out / "prompts/00000.jpg").exists()
    assert_same(stv.open_result(job.out, device="cpu"), job.result)
    page = PromptStore(job.out, open_video(job.frames))
    page.write(ObjectTable(), ObjectTable().apply([Edit(9, Mark(Bitmap.of(job.truth[2] == 3)), 2)])[0])
    page.close()
    work = visible(job.out / "prompts")
    assert stv_cli("segment", job.frames, job.mask, "-o", job.out, *PAPER)[0] == 0
    assert (visible(job.out / "prompts"), stv.open_result(job.out).object_ids) == (work, [3, 200])
    (later := job.out / "prompts/00002.json").rename(job.home / later.name)  # As if the page had removed it.
    assert stv.open_result(job.out).object_names == ["cat", "007"]
    (job.home / later.name).rename(later)
    status, _, err = stv_cli("annotate", job.out)
    assert (status, "earlier-1" in err, visible(job.out / "earlier-1/prompts")) == (0, True, work)


def test_the_pages_folder_of_version_2_opens_as_a_result(tmp_path):
    shutil.copytree(FIXTURES / "prompts-v2", tmp_path / "prompts")
    video = (np.arange(6 * 48 * 64 * 3) % 251).astype(np.uint8).reshape(6, 48, 64, 3) // 8
    for frame in range(6):
        video[frame, 10:30, 8 + frame : 28 + frame] = 220, 60, 50
    result = stv.open_result(tmp_path, video, device="cpu")
    assert (len(result), result.object_names) == (5, ["cat", "b"])
    assert iou(result.masks == 1, video[:5, ..., 0] > 200) > 0.9
    assert visible(tmp_path / "prompts") == visible(FIXTURES / "prompts-v2")


class Boxes:
    """A detector that knows the squares by their colours, and can be told to stop the run."""

    record = "squares"

    def __init__(self, most_calls=99):
        self.calls, self.most_calls = 0, most_calls

    def __call__(self, frame):
        self.calls += 1
        if self.calls > self.most_calls:
            raise KeyboardInterrupt
        masks = [np.linalg.norm(frame - np.array(colour), axis=2) < 65 for _, colour, *_ in TWO]
        found = {number: np.argwhere(mask) for number, mask in zip((17, 5), masks, strict=True) if mask.any()}
        boxes = [[*own.min(0)[::-1], *own.max(0)[::-1] + 1] for own in found.values()]
        return {"boxes": np.reshape(boxes, (-1, 4)), "labels": list(found), "scores": np.ones(len(found))}


@pytest.mark.usefixtures("light_presets")
def test_a_stopped_search_goes_on_and_a_detectors_file_corrects_its_objects(tmp_path, stv_cli, monkeypatch):
    video, truth = scene(10, movers=TWO)
    frames, out = write_frames(tmp_path / "frames", video), tmp_path / "out"
    monkeypatch.setattr("stv_torch.run.saved.recording.SAVE_SECONDS", -1)
    monkeypatch.setattr("stv_torch.presets.PromptModel.__call__", lambda _: None)
    detectors = [Boxes(most_calls=3), Boxes()]
    monkeypatch.setattr("stv_torch.cli.clips.detector_of", mock.Mock(side_effect=detectors))
    arguments = ["segment", frames, "--detect", "square", "-o", out, "--preset", "fast", "--every", "2"]
    assert [stv_cli(*arguments)[0] for _ in detectors] == [130, 0]
    result = stv.open_result(out, device="cpu")
    assert detectors[1].calls <= 4 < len(result.anchor_frames) + 1
    assert sorted(result._run.objects.class_numbers.values()) == [5, 17]
    ids = {key: int(result[0].mask[truth[0] == key].mode().values) for key in (3, 200)}
    assert all(iou(result.masks == ids[key], truth == key) > 0.8 for key in ids)
    (tmp_path / "boxes.txt").write_text("5 0.6875 0.75 0.21 0.32\n17 0.2917 0.25 0.21 0.32\n")
    status, text, _ = stv_cli("fix", out, "--keyframe", f"5={tmp_path / 'boxes.txt'}")
    fixed = stv.open_result(out, device="cpu")
    assert (status, "is new" in text, fixed.object_names) == (0, False, result.object_names)
    assert fixed._run.objects.class_numbers == result._run.objects.class_numbers
    assert fixed._run.objects.marks[5].keys() == {1, 2}
    assert all(iou(fixed[5].mask == ids[key], truth[5] == key) > 0.8 for key in ids)


def test_a_result_without_any_object_reopens(job, stv_cli, monkeypatch):
    monkeypatch.setattr("stv_torch.cli.clips.detector_of", lambda *_: lambda frame: [])
    out = job.home / "new"
    status, text, _ = stv_cli("segment", job.frames, "--detect", "cat", "-o", out, *PAPER, "--frames", ":3")
    assert (status, "no object" in text) == (0, True)
    result = stv.open_result(out)
    assert (result.object_ids, result.confidence.shape, bool(result.masks.any())) == ([], (3, 0), False)
    assert stv_cli("fix", out, "--keyframe", f"0={job.mask}")[0] == 0
    assert iou(read_masks(out) == 3, job.truth[:3] == 3) > 0.9


def test_a_result_of_version_3_opens_whole():
    """The fixture was made on this scene, from a box and a mask on frame 1. It must never change."""
    video = (np.arange(8 * 48 * 64 * 3) % 251).astype(np.uint8).reshape(8, 48, 64, 3) // 8
    for frame in range(8):
        video[frame, 4:20, 8 + frame : 28 + frame] = 220, 60, 50
        video[frame, 28:44, 40 - frame : 56 - frame] = 40, 70, 220
    result = stv.open_result(FIXTURES / "result-v3", video, device="cpu")
    table = result._run.objects
    assert (result.object_ids, result.object_names) == ([7, 1000], ["cat", "object 1000"])
    assert ([frame.index for frame in result], result.anchor_frames) == ([1, 2, 3, 4, 5, 6], [4, 6])
    assert (table.class_numbers, table.palette[7].tolist()) == ({7: 17}, [1, 2, 3])
    assert (table.mark(7, 0).prompt.box, result._run.options["every"]) == ((9, 4, 28, 19), 3)
    assert np.allclose(result.confidence[:2], [[0.6, 1], [0.8163, 0.9838]], atol=1e-4)
    assert hashlib.sha256(result.masks.numpy().tobytes()).hexdigest()[:16] == "7a478a33bf186fb8"
    assert iou(result.masks == 1000, video[1:7, ..., 2] > 200) > 0.9
