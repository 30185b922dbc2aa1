import json
from pathlib import Path

import numpy as np
import pytest
import supervision as sv
import yaml
from pycocotools.coco import COCO

import stv_torch as stv
from stv_torch.batch.classes import number_classes
from stv_torch.batch.dataset import split_clips
from stv_torch.io.exports.annotations import yolo_line
from tests.scenes import TWO, iou, scene, write_frames, write_indexed, write_video

VIDEO, TRUTH = scene(3, movers=TWO)
CAT, DOG = TRUTH == 3, TRUTH == 200
MARKUP = "<b>dog</b>"
COMMAND = ("batch", "clips", "labels", "-o", "out", "--preset", "paper")


@pytest.fixture(autouse=True)
def two_clips(tmp_path, monkeypatch):
    """A folder of frames with a cat and a dog, and a video with a dog. The detector calls them 1 and 3."""
    monkeypatch.chdir(tmp_path)
    write_frames(Path("clips/both"), VIDEO)
    write_video(Path("clips/one.mp4"), VIDEO)
    Path("labels").mkdir()
    Path("labels/classes.txt").write_text(f"bird\ncat\ncow\n{MARKUP}\n")
    Path("labels/both.txt").write_text(yolo_line(DOG[0], 3) + yolo_line(CAT[0], 1))
    Path("labels/one.txt").write_text(yolo_line(DOG[0], 3))


def yolo_masks(split):
    """The mask of each class on each picture, as supervision reads them."""
    found = sv.DetectionDataset.from_yolo(
        f"out/yolo/images/{split}", f"out/yolo/labels/{split}", "out/yolo/data.yaml", force_masks=True
    )
    return {
        Path(path).stem: {
            found.classes[kind]: mask for kind, mask in zip(own.class_id, own.mask, strict=True)
        }
        for path, _, own in found
    }


def test_clips_become_one_data_set_with_the_detectors_classes(stv_cli):
    status, _, err = stv_cli(*COMMAND, "--export", "yolo,coco", "--keep-every", 2, "--val", 0.5)
    assert status == 0, err
    names = yaml.safe_load(Path("out/yolo/data.yaml").read_text())["names"]
    assert names == {0: "bird", 1: "cat", 2: "cow", 3: MARKUP}
    train, val = yolo_masks("train"), yolo_masks("val")
    assert sorted([sorted(train), sorted(val)]) == [["both_00000", "both_00002"], ["one_00000", "one_00002"]]
    coco = COCO("out/masks.json")
    assert {key: kind["name"] for key, kind in coco.cats.items()} == names
    assert len(coco.imgs) == 4
    for key, image in coco.imgs.items():
        stem = Path(image["file_name"]).stem
        assert (Path("out", image["file_name"]).exists(), image["split"] == "val") == (True, stem in val)
        truth = {MARKUP: DOG, "cat": CAT} if stem.startswith("both") else {MARKUP: DOG}
        from_coco = {names[own["category_id"]]: coco.annToMask(own) > 0 for own in coco.imgToAnns[key]}
        for masks in (from_coco, (train | val)[stem]):
            assert masks.keys() == truth.keys()
            assert all(iou(masks[name], truth[name][image["frame_id"]]) > 0.75 for name in truth)
    report = Path("out/report.html").read_text()
    assert (MARKUP in report, "&lt;b&gt;dog" in report, "data:image/jpeg" in report) == (False, True, True)
    worst = min(
        ("both", "one"), key=lambda name: stv.open_result(f"out/clips/{name}").confidence.amin(1).mean()
    )
    assert report.split("<h3>")[1].startswith(worst)


def test_a_batch_goes_past_failures_and_takes_in_what_changed(stv_cli):
    Path("clips/broken.mp4").write_text("no video")
    Path("labels/broken.txt").write_text(yolo_line(DOG[0], 3))
    write_frames(Path("clips/bare"), VIDEO)
    status, _, err = stv_cli(*COMMAND, "--val", 0)
    assert (status, "broken failed" in err, "bare failed: it has no labels" in err) == (1, True, True)
    assert "broken failed" in Path("out/report.html").read_text()
    assert len(yolo_masks("train")) == 6

    Path("clips/broken.mp4").unlink()
    write_indexed(Path("labels/bare.png"), TRUTH[0])
    corrected = DOG[2] & (np.arange(64) < 48)[:, None]
    write_indexed(Path("fix.png"), corrected.astype(np.uint8))
    (dog,) = stv.open_result("out/clips/one").object_ids
    assert stv_cli("fix", "out/clips/one", "--keyframe", f"2:{dog}=fix.png")[0] == 0
    status, _, err = stv_cli(*COMMAND, "--val", 0, "--keep-every", 2)
    assert (status, err.count("done before")) == (0, 2), err
    masks = yolo_masks("train")
    assert (len(masks), list(masks["bare_00000"])) == (6, ["object"])
    assert iou(masks["one_00002"][MARKUP], corrected) > 0.95

    Path("labels/one.txt").write_text(yolo_line(CAT[0], 1))
    assert stv_cli(*COMMAND, "--val", 0)[2].count("done before") == 2
    assert list(yolo_masks("train")["one_00001"]) == ["cat"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([*COMMAND, "--export", "overlay"], "yolo, coco or both"),
        ([*COMMAND, "--val", 20], "a share"),
        ([*COMMAND, "--keep-every", 0], "1 or more"),
        ([*COMMAND, "--detector", "x"], "add --detect"),
        (["batch", "clips", "-o", "out"], "give LABELS"),
        (["batch", "clips/both", "labels", "-o", "out"], "holds no clips"),
        (["batch", "clips", "clips/both", "-o", "out"], "no labels named like a clip"),
        (["batch", "clips", "labels", "-o", "."], "would mix"),
    ],
)
def test_a_mistake_is_refused_before_any_work(stv_cli, arguments, words):
    status, _, err = stv_cli(*arguments)
    assert (status, words in err, Path("out").exists()) == (2, True, False), err


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("clips/one.mov", "one name"),
        ("out/report.html", "would be replaced"),
        ("out/settings.json", "other settings"),
    ],
)
def test_a_file_in_the_way_is_kept(stv_cli, name, words):
    Path("out").mkdir()
    Path(name).write_text(json.dumps({"preset": "best"}))
    status, _, err = stv_cli(*COMMAND)
    assert (status, words in err, Path("out/clips").exists()) == (2, True, False), err
    assert "best" in Path(name).read_text()


def test_classes_keep_their_numbers_unless_those_clash():
    assert number_classes(["dog", "cat"], [], 1) == {"cat": 1, "dog": 2}
    assert number_classes(["dog", "ant"], [(18, "cow"), (18, "dog"), (2, "car")], 0) == {
        "car": 2,
        "dog": 18,
        "ant": 19,
    }
    with pytest.warns(stv.InputWarning, match="'dog' is 2"):
        assert number_classes(["dog", "cat"], [(1, "cat"), (1, "dog")], 0) == {"cat": 1, "dog": 2}


@pytest.mark.parametrize(
    ("count", "share", "held_out"), [(10, 0.2, 2), (2, 0.1, 1), (3, 0.9, 2), (1, 0.5, 0), (5, 0, 0)]
)
def test_both_splits_get_a_clip_where_they_can(count, share, held_out):
    names = [f"clip{number}" for number in range(count)]
    assert list(split_clips(names, share).values()).count("val") == held_out
    assert split_clips(names, share) == split_clips(names[::-1], share)
