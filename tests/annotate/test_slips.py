"""Slips of the hand, shots and exports, and a small screen. The paper's method tracks, as it is cheap."""

import json
import threading
import zipfile
from unittest import mock

import numpy as np
import pytest
from PIL import Image

from stv_torch.annotate import downloads, project, session
from stv_torch.annotate.cuts import Cuts
from stv_torch.io.video.sources import open_video
from stv_torch.prompting.drawing import Drawer
from stv_torch.run.editing.editor import Editor
from tests.annotate.browser import soon
from tests.scenes import TWO, read_masks, scene, write_indexed, write_video

SLOW = [(1, (210, 60, 50), (8, 6), (1, 0))]


@pytest.fixture
def served(served, monkeypatch):
    monkeypatch.setattr(downloads, "require_models", lambda _: None)
    return lambda *video: served(*video, preset="paper")


def objects(client, field):
    return [each[field] for each in client.state()["objects"]]


def paint(client, key, at, frame=0, radius=4):
    client.do("stroke", frame=frame, object=key, points=[at], radius=radius, label=1)


def two_shots():
    """Twelve frames with a cut at 6."""
    video, truth = scene(12, movers=[(1, *TWO[0][1:])])
    video[6:] = video[6:, ::-1, :, ::-1] // 2 + 100
    truth[6:] = truth[6:, ::-1]
    return video, truth


def test_a_double_click_acts_once(hand, client, movie):
    page, commands = hand.page, []
    page.on("request", lambda request: request.post_data and commands.append(request.url.split("/")[-1]))

    def twice(locator):
        commands.clear()
        locator.dblclick(delay=40)
        hand.finish()
        return commands

    hand.open(client.link)
    hand.box(movie[1][0] == 1)
    hand.keys("n", "n", "n")
    assert twice(page.get_by_label("Remove this object").nth(1)) == ["remove"]
    assert twice(page.locator("#new")) == ["add"]
    hand.select(0)
    assert twice(page.locator("#propagate")) == ["propagate"]
    assert len(client.fresh()) == 8
    page.set_viewport_size({"width": 1280, "height": 900})  # The dialog's button lies over the picture.
    hand.press("Export…")
    assert twice(page.locator("#write")) == ["export"]
    assert twice(page.locator("#view")) == ["click"]
    assert twice(page.locator("#undo")) == ["undo", "undo"]


def test_gestures_and_typing_do_what_was_meant(hand, client, movie, tmp_path):
    page = hand.page
    hand.open(client.link)
    page.get_by_label("Name").click()
    page.keyboard.type("big ")
    page.mouse.move(*hand.place((50, 30)))
    page.keyboard.type("snail")
    hand.keys("Enter")
    assert objects(client, "name") == ["big snail"]

    hand.keys("d")
    hand.drag((-8, 10), (-8, 50))
    assert objects(client, "keyframes") == [[]]

    hand.keys("b")
    hand.drag((10, 15), (26, 15))
    assert objects(client, "prompts")[0]["0"] == {"box": [10, 15, 26, 16], "points": [], "labels": []}

    hand.keys("Control+z")
    hand.box(movie[1][0] == 1)
    hand.drag((18, 15))
    prompts = objects(client, "prompts")
    hand.keys("d")
    hand.drag((60, 10), (70, 10))
    assert client.mask(0)[10, 65] == 1 and objects(client, "prompts") == prompts
    assert json.loads((tmp_path / "out/prompts/00000.json").read_text())["marks"][0]["labels"] == [1]

    for _ in range(2):
        hand.press("Not visible")
        page.locator("#notice", has_text="dropped your only mask of “big snail”").wait_for()
        hand.keys("Control+z")
        page.locator("#notice").wait_for(state="hidden")


def test_undo_outlasts_many_single_frames(hand, served):
    video, truth = scene(13, movers=SLOW)
    with served(video) as client:
        hand.open(client.link)
        hand.box(truth[0])
        hand.propagate()
        before = client.masks()
        hand.scrub(0, 13)
        hand.keys("e")
        hand.drag((8, 15), (27, 15))
        assert hand.page.locator("#objects span").inner_text() == "◆ marked"
        for _ in range(11):
            hand.press("One frame")
            hand.finish()
        hand.keys("n", "Control+z", "Control+z")
        assert (client.masks(), len(client.fresh())) == (before, 13)


def test_masks_that_no_longer_hold_say_so(hand, served, movie, tmp_path, monkeypatch):
    page, missing = hand.page, mock.Mock(return_value=True)
    monkeypatch.setattr(project, "models_are_missing", missing)
    monkeypatch.setattr(downloads, "require_models", mock.Mock(side_effect=OSError("no network")))
    with served() as client:
        hand.open(client.link)
        page.locator("#models").get_by_label("Dismiss").click()
        hand.box(movie[1][0] == 1)
        hand.export()
        masks = client.masks()
        assert not page.locator("#models").is_visible()
    missing.return_value = False
    monkeypatch.setattr(session, "models_are_missing", missing)
    monkeypatch.setattr(downloads, "require_models", lambda _: None)
    with served() as client:
        hand.open(client.link)
        hand.scrub(4, 8)
        page.locator("#objects span", has_text="out of date").wait_for()
        page.locator("#exports b").wait_for()
        assert (client.fresh(), client.masks()) == ([], masks)
        hand.propagate()
        assert len(client.fresh()) == 8

        hand.scrub(5, 8)
        hand.keys("i")
        steps_to = mock.create_autospec(Editor.steps_to, side_effect=Editor.steps_to)
        monkeypatch.setattr(Editor, "steps_to", steps_to)
        hand.press("Track again")
        hand.finish()
        assert {call.args[1] for call in steps_to.call_args_list} == {5, 6, 7}
        assert len(client.fresh()) == 8


def test_shots_are_kept_apart(hand, served, tmp_path, monkeypatch):
    page, (video, truth) = hand.page, two_shots()
    monkeypatch.setattr(Cuts, "search", lambda _: iter(()))  # It has yet to find anything.
    with served(write_video(tmp_path / "my trip.mp4", video, options={"crf": "8"})) as client:
        hand.open(client.link)
        hand.scrub(2, 12)
        hand.press("This shot")
        assert client.state()["span"] == [0, 5]
        hand.box(truth[2])
        client.do("rename", object=1, name="../cat")

        hand.keys("ArrowRight", "ArrowRight", "i")
        hand.press("Not visible from in to out")
        hand.propagate()
        assert client.fresh() == [0, 1, 2, 3, 4, 5]

        hand.scrub(7, 12)
        hand.keys("t", "n")
        hand.box(truth[7])
        client.do("rename", object=2, name="red/dog")
        hand.export("binary")
        assert [path.name for path in tmp_path.glob("out/frames-6-11/binary/*")] == ["2"]
        with page.expect_download() as download:
            hand.press("Download")
        assert download.value.suggested_filename == "my-trip-frames-6-11-indexed-binary.zip"
        with zipfile.ZipFile(download.value.path()) as archive:
            assert "binary/2-red-dog/00006.png" in archive.namelist()

        client.do("box", frame=7, object=1, points=[[60, 5], [85, 25]])
        hand.propagate()
        hand.select(0)
        hand.scrub(7, 12)
        hand.press("Clear marks")
        assert not any((client.mask(frame) == 1).any() for frame in range(6, 12))


def test_the_view_stays_between_in_and_out(hand, served, monkeypatch):
    page, (video, truth) = hand.page, scene(10, movers=SLOW)
    tracking, reported = session.Session._tracking, []

    def spied(*given):
        for progress in tracking(*given):
            reported.append(progress.frame)
            yield progress

    monkeypatch.setattr(session.Session, "_tracking", spied)
    with served(video) as client:
        hand.open(client.link)
        hand.box(truth[0])
        client.do("span", frame=4, until=6)
        hand.keys("n")
        hand.propagate()
        assert set(reported) - {None} == {4, 5, 6}  # The view goes to the frames that are reported.
        for start in (5, 6):
            hand.scrub(start, 10)
            hand.press("Play")
            page.locator("#play", has_text="Play").wait_for()
            assert page.locator("#frame").input_value() == "6"


def test_every_kind_of_change_overtakes_an_export(hand, client, movie, tmp_path):
    out, at = tmp_path / "out", {"frame": 3, "object": 1}
    client.do("box", frame=0, object=1, points=[[7, 5], [28, 26]])
    client.do("add")
    paint(client, 2, (75, 48))
    client.finish("export", formats=["indexed", "blur"])
    hand.open(client.link)

    def is_outdated():
        (record,) = client.state()["exports"]
        assert (out / "OUT-OF-DATE.txt").exists() == record["outdated"]
        return record["outdated"]

    for command, body in (
        ("box", {**at, "points": [[13, 5], [34, 26]]}),
        ("click", {**at, "points": [[50, 50]], "label": 1}),
        ("stroke", {**at, "points": [[50, 50]], "label": 1, "radius": 2}),
        ("absent", at),
        ("forget", {"frame": 0, "object": 2}),
        ("remove", {"object": 2}),
        ("rename", {"object": 1, "name": "cat"}),
    ):
        client.do(command, **body)
        assert is_outdated(), command
        client.do("undo")
        assert not is_outdated(), command
    for grow in (3, 0):
        client.do("edge", grow=grow, feather=0)
        assert is_outdated() == bool(grow)
    with mock.patch.object(Editor, "steps_to", side_effect=OSError("no disk")):
        hand.press("Track again")
        hand.page.locator("#exports b").wait_for()
    hand.keys("Control+z")
    assert not is_outdated()


def test_the_new_exports_take_a_choice_of_objects(hand, client, movie, tmp_path):
    page, out = hand.page, tmp_path / "out"
    client.do("box", frame=0, object=1, points=[[7, 5], [28, 26]])
    client.do("add")
    client.do("box", frame=0, object=2, points=[[65, 37], [86, 58]])
    client.do("absent", frame=4, object=2)
    hand.open(client.link)
    hand.press("Export…")
    page.locator("#chosen").get_by_label("object 1").uncheck()
    for name in ("Fill", "Tracks", "Hide everything but the objects"):
        page.get_by_label(name).check()
    hand.press("Export")
    hand.wait_for_hint("Exported")
    assert np.unique(read_masks(out)).tolist() == [0, 2] and (out / "tracks.csv").exists()
    filled = open_video(out / "fill.mp4").read(0)
    assert filled[:30].std((0, 1)).max() < 4 < filled[42:54, 70:82].std((0, 1)).min()
    hand.press("Export…")
    page.get_by_label("Hide everything but the objects").uncheck()
    hand.press("Export")
    page.locator("#notice", has_text="object 2 may show").wait_for()


def test_a_mask_is_taken_in_once_and_its_palette_comes_back(hand, served, movie, tmp_path, stv_cli):
    video, truth = movie
    mask = write_indexed(tmp_path / "mask.png", truth[2], palette := [*range(256)] * 3)

    def start(*options):
        with mock.patch("stv_torch.annotate.serving.serve"):
            status, _, err = stv_cli(
                "annotate", video, mask, "-o", tmp_path / "out", "--preset", "paper", *options
            )
        assert status == 0, err
        return "taken in at an earlier start" in err

    assert [start("--frames", "2:8"), start(), start("--frame", "3")] == [False, True, True]
    with served() as client:
        assert objects(client, "keyframes") == [[2], [2]]
        hand.open(client.link, 2)
        hand.keys("x")
        hand.export()
        for key in (1, 2):
            client.do("remove", object=key)
    assert Image.open(tmp_path / "out/00005.png").getpalette()[:9] == palette[:9]
    assert start("--frames", "2:8")


def test_fifteen_objects_fit_a_small_screen(hand, client):
    page = hand.page
    page.set_viewport_size({"width": 1366, "height": 650})
    for key in range(1, 16):
        key > 1 and client.do("add")
        paint(client, key, (10 + 18 * (key % 5), 10 + 20 * (key % 3)))
    for key in (3, 15):
        client.do("rename", object=key, name="cat")
    client.do("span", frame=0, until=0)
    client.finish("export", formats=["indexed"], frame=0)
    hand.open(client.link)
    hand.press("Matte")
    is_in_view = """(element) => {
        const { left, right, top, bottom } = element.getBoundingClientRect();
        const corners = [[left + 4, top + 4], [right - 4, bottom - 4]];
        return corners.every((corner) => element.contains(document.elementFromPoint(...corner)));
    }"""
    controls = page.locator(":is(button, input):visible:not(#objects *)")
    assert (
        controls.evaluate_all(
            f"(all) => all.filter((one) => !({is_in_view})(one)).map((one) => one.outerHTML)"
        )
        == []
    )
    names = page.locator("#lane-names li")
    assert names.all_inner_texts()[2::6] == ["cat #3", "object 9", "cat #15"]
    for key, row in (("n", 15), ("1", 0)):
        hand.keys(key)
        for rows in (page.locator("#objects li"), names):
            soon(lambda rows=rows, row=row: rows.nth(row).evaluate(is_in_view))
    hand.press("Export…")
    assert page.locator("#write").evaluate(is_in_view)


def test_the_viewed_frame_is_prepared_and_a_waiting_click_shows(hand, client, monkeypatch):
    page, answers, apply = hand.page, threading.Event(), Editor.apply
    monkeypatch.setattr(Drawer, "prepare", prepare := mock.Mock())
    monkeypatch.setattr(Editor, "apply", lambda *given: answers.wait(90) and apply(*given))
    hand.open(client.link)
    hand.scrub(3, 8)
    soon(lambda: mock.call(3) in prepare.call_args_list)
    page.mouse.click(*hand.place((24, 15)))
    page.locator("#waiting").wait_for()
    hand.wait_for_hint("Working out the mask")
    answers.set()
    page.locator("#waiting").wait_for(state="hidden")
