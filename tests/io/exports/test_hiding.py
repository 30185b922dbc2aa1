"""The exports that hide objects, the table of tracks, and the overlay's colours and captions."""

import csv
from itertools import combinations

import numpy as np
import pytest
from scipy.ndimage import distance_transform_edt

import stv_torch as stv
from stv_torch.io.exports.formats import Export
from stv_torch.io.exports.job import FrameData
from stv_torch.io.palette import davis_palette, distinct_colours
from stv_torch.io.video.sources import open_video
from tests.io.exports.test_for_other_tools import export
from tests.scenes import read_masks

pytestmark = pytest.mark.filterwarnings("error::stv_torch.InputWarning")
HIDING = ["blur", "pixelate", "fill"]
NAMES = {1: "a", 8: "b"}
ROWS, COLUMNS = np.mgrid[:96, :160]
CHECKS = np.uint8(np.where((ROWS // 2 + COLUMNS // 2) % 2, 200, 60))[None, ..., None].repeat(3, 3)
MASKS = np.zeros((1, 96, 160), np.uint8)
MASKS[:, 20:70, 20:60] = 1
MASKS[:, 30:80, 100:140] = 8


def first_frame(path):
    return open_video(path).read(0).astype(int)


def is_shown(path):
    """Tell for each pixel whether it still has the value that the chequerboard gave it."""
    return np.abs(first_frame(path) - CHECKS[0]).mean(2) < 35


@pytest.mark.parametrize(("grow", "margin"), [(0, 3), (6, 9)])
def test_the_chosen_object_is_hidden_with_a_margin_and_nothing_else(tmp_path, grow, margin):
    export(tmp_path, HIDING, CHECKS, MASKS, NAMES, objects=[8], grow=grow)
    distance = distance_transform_edt(MASKS[0] != 8)
    for name in HIDING:
        shown = is_shown(tmp_path / f"{name}.mp4")
        assert not shown[distance < margin].any(), name
        assert shown[distance > margin + 1].all(), name


def test_inverted_the_margin_lies_inside_the_object(tmp_path):
    export(tmp_path, HIDING, CHECKS, MASKS, NAMES, objects=[1], invert=True)
    depth = distance_transform_edt(MASKS[0] == 1)
    for name in HIDING:
        shown = is_shown(tmp_path / f"{name}.mp4")
        assert not shown[depth <= 1].any(), name
        assert shown[depth > 2].all(), name


def test_feathering_and_shrinking_uncover_nothing(tmp_path):
    export(tmp_path, ["fill"], np.full_like(CHECKS, 200), MASKS, NAMES, grow=-5, feather=9)
    row = first_frame(tmp_path / "fill.mp4")[45, :, 0]
    assert row[[14, 20, 40, 59, 64, 75]] == pytest.approx([120, 0, 0, 0, 100, 200], abs=8)


@pytest.mark.parametrize("name", ["blur", "pixelate"])
def test_a_close_up_loses_its_large_features_too(tmp_path, name):
    stripes = np.uint8(np.where(np.arange(320) // 12 % 2, 230, 30))[None, None, :, None]
    video = np.broadcast_to(stripes, (1, 240, 320, 3))
    export(tmp_path, [name], video, np.ones((1, 240, 320), np.uint8), {1: "face"})
    assert first_frame(tmp_path / f"{name}.mp4").std() < 20


def warnings_of(recwarn, folder, lefts, scores, **options):
    """Hide a square whose left side is at `lefts`, or nowhere, on frames that are numbered from 10."""
    video = open_video(CHECKS.repeat(10 + len(lefts), 0), frames=slice(10, None))
    with Export(folder, ["fill"], video, [4], davis_palette(), [], **options) as out:
        for number, left, score in zip(video.numbers, lefts, scores, strict=True):
            ids = np.zeros((96, 160), np.uint8)
            if left is not None:
                ids[30:50, left : left + 20] = 4
            out.add(FrameData(number, ids, [score], None))
    return [str(warning.message).split("share: ")[1] for warning in recwarn]


@pytest.mark.parametrize(
    ("lefts", "scores", "frames"),
    [
        ([40, 40, 40], [1, 0.2, 1], "frame 11"),
        ([0, None, None, 0, None, 0], [1] * 6, "frames 11 to 12, 14"),
        ([None, 40, 40, None], [1] * 4, "frames 10, 13"),
        ([None, None], [1, 1], "frames 10 to 11"),
        ([None, 0, 70, 150, None], [1] * 5, None),
    ],
)
def test_the_frames_on_which_an_object_may_show_are_named(tmp_path, recwarn, lefts, scores, frames):
    assert warnings_of(recwarn, tmp_path, lefts, scores) == [f"object 4 may show on {frames}"] * bool(frames)


def test_inverted_only_a_doubtful_mask_can_show_something(tmp_path, recwarn):
    found = warnings_of(recwarn, tmp_path, [40, None, 40], [1, 0.2, 0.2], invert=True)
    assert found == ["something other than object 4 may show on frame 12"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"objects": [1, 5]}, "no object 5; choose among 1, 8"),
        ({"objects": []}, "no object was chosen"),
        ({"objects": "1"}, "list of ids"),
        ({"invert": True}, "invert applies only to"),
    ],
)
def test_a_bad_choice_is_refused_before_anything_is_written(tmp_path, options, words):
    with pytest.raises(stv.InputError, match=words):
        export(tmp_path / "out", ["indexed"], CHECKS, MASKS, NAMES, **options)
    assert not (tmp_path / "out").exists()


def test_the_choice_of_objects_holds_for_every_format(tmp_path):
    export(tmp_path, ["indexed", "alpha"], CHECKS, MASKS, NAMES, objects=[8])
    assert np.array_equal(read_masks(tmp_path), (MASKS == 8) * 8)
    assert [path.name for path in (tmp_path / "alpha").iterdir()] == ["8"]
    assert np.array_equal(read_masks(tmp_path / "alpha/8"), (MASKS == 8) * 255)


def test_tracks_measure_each_object_on_each_frame_and_names_stay_text(tmp_path):
    video = open_video(CHECKS.repeat(8, 0), frames=range(6, 8))
    masks = np.concatenate([MASKS, MASKS * (MASKS == 1)])
    masks[1, 20:45, 20:40] = 0
    export(tmp_path, ["tracks"], video, masks, {1: '=SUM(1,"2")', 8: "猫\n007"})
    with (tmp_path / "tracks.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert ",".join(header) == "frame,time,id,name,x,y,area,left,top,width,height,confidence"
    assert [row.pop(3) for row in rows] == ['\'=SUM(1,"2")', "猫\n007"] * 2
    assert [",".join(row) for row in rows] == [
        "6,0.25,1,39.5,44.5,2000,20,20,40,50,0.5",
        "6,0.25,8,119.5,54.5,2000,100,30,40,50,0.5",
        "7,0.291667,1,42.83,48.67,1500,20,20,40,50,0.5",
        "7,0.291667,8,,,0,,,,,0.5",
    ]


@pytest.mark.parametrize("ids", [range(1, 13), [1, 256, 511]])
@pytest.mark.parametrize("palette", [davis_palette(), np.zeros((256, 3), np.uint8)])
def test_objects_get_bright_colours_that_differ(palette, ids):
    colours = distinct_colours(palette, ids)[1:].astype(int)
    assert colours.max(1).min() == 255
    assert min(np.linalg.norm(one - other) for one, other in combinations(colours, 2)) > 90


def test_the_overlay_tells_objects_apart_by_colour_and_caption(tmp_path):
    grey = np.full_like(CHECKS, 100)
    short = first_frame(export(tmp_path / "a", ["overlay"], grey, MASKS, NAMES) / "overlay.mp4")
    long = first_frame(export(tmp_path / "b", ["overlay"], grey, MASKS, {1: "a", 8: "bear"}) / "overlay.mp4")
    assert np.abs(short[26, 30] - short[36, 110]).max() > 80
    letters = [(picture[MASKS[0] == 8].min(1) > 170).sum() for picture in (short, long)]
    assert 0 < letters[0] < letters[1]
    still = np.asarray(stv.viz.overlay(grey[0], MASKS[0])).astype(int)
    assert np.abs(still[26, 30] - still[36, 110]).max() > 50
