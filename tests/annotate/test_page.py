import contextlib
import json
import threading
import time
import zipfile
from itertools import combinations, islice
from unittest import mock

import numpy as np
import pytest
from skimage.color import deltaE_ciede2000, rgb2lab

from stv_torch.annotate import downloads
from stv_torch.annotate.exports import Exports
from stv_torch.demo import demo_clip
from stv_torch.models import hub
from stv_torch.models.catalogue import RESNET
from stv_torch.run.editing.editor import Editor
from tests.annotate.browser import Hand, soon
from tests.annotate.client import Client, program
from tests.scenes import TWO, iou, read_masks, scene, write_indexed, write_video

NAME = "<img src=x onerror=alert(1)>"
OPTIONS = ("--no-browser", "--preset", "fast")


@pytest.fixture
def steps(monkeypatch):
    """Counts the frames that a server in this process tracks."""
    monkeypatch.setattr(Editor, "_keep", keep := mock.create_autospec(Editor._keep, side_effect=Editor._keep))
    return keep


def box_both(hand, truth):
    hand.box(truth[0] == 1)
    hand.keys("n")
    hand.box(truth[0] == 2)


def test_from_boxes_to_exported_masks_across_a_reload_and_a_kill(page, tmp_path):
    frames, truth = (part[:12] for part in demo_clip(48, (180, 320)))
    video, out, hand = write_video(tmp_path / "clip.mp4", frames), tmp_path / "out", Hand(page, (180, 320))
    sky = 160, 12

    def is_tinted(point, frame):
        return hand.colour_at(point)[0] > int(frames[frame, point[1], point[0], 0]) + 40

    with program(video, out, *OPTIONS) as (_, link):
        page.goto(link)
        hand.wait_for_frame(0)
        hand.wait_for_hint("Drag a box")
        hand.box(truth[0] == 1)
        page.get_by_label("Name").fill(NAME)
        hand.press("+ New object")
        hand.box(truth[0] == 2)
        hand.press("Propagate")
        hand.wait_for_hint("worst frame")
        hand.press("Go to the worst frame")
        worst = Client(link).state()["worst"][0][0]
        hand.wait_for_frame(worst)

        page.locator("#objects i").first.click()
        hand.scrub(6, 12)
        hand.press("Brush")
        hand.drag(sky)
        soon(lambda: is_tinted(sky, 6))
        hand.press("Undo")
        soon(lambda: not is_tinted(sky, 6))
        assert not (out / "prompts/00006.json").exists()
        hand.press("Redo")
        hand.press("Subtract")
        hand.drag(sky)
        assert Client(link).mask(6)[sky[::-1]] == 0
        hand.press("Eraser")
        hand.drag((sky[0] - 3, sky[1]), (sky[0] + 3, sky[1]))
        before = [Client(link).mask(frame) for frame in (0, 6, 9)]
        assert iou(before[1] == 1, truth[6] == 1) > 0.8

        page.reload()
        hand.wait_for_frame(0)
        assert page.get_by_label("Name").first.input_value() == NAME
        assert page.locator("img").count() == 1
    page.get_by_role("alert").get_by_text("run the same command again").wait_for()
    assert "Server gone" in page.locator("#saved").inner_text()
    page.locator("#error").get_by_label("Dismiss").click()
    page.wait_for_event("requestfailed")
    hand.colour_at(sky)  # This waits for a repaint.
    assert not page.locator("#error").is_visible()

    old_link = link
    with program(video, out, *OPTIONS) as (_, link):
        page.locator("#saved", has_text="saved").wait_for()
        assert page.url == link and Client(old_link).request("api/state")[0] == 403
        assert all(
            np.array_equal(Client(link).mask(frame), mask)
            for frame, mask in zip((0, 6, 9), before, strict=True)
        )
        hand.export()
    masks = read_masks(out)
    assert np.array_equal(masks[0], before[0])
    assert np.array_equal(masks[6] == 1, before[1] == 1)
    for key in (1, 2):
        assert (
            np.mean([iou(found == key, true == key) for found, true in zip(masks, truth, strict=True)]) > 0.8
        )
    assert json.loads((out / "objects.json").read_text())["1"] == NAME


def test_keys_zoom_and_playing(page, client):
    hand = Hand(page, (64, 96))
    page.goto(f"http://{client.address}{client.root}")
    hand.wait_for_frame(0)
    for key, frame in (("ArrowRight", 1), ("End", 7), ("ArrowLeft", 6), ("Home", 0), ("Space", 7)):
        page.keyboard.press(key)
        hand.wait_for_frame(frame)
    page.mouse.move(*hand.place((20, 40)))
    for _ in range(4):
        page.mouse.wheel(0, -150)  # Zooming holds the pixel under the pointer,
    page.keyboard.press("h")
    hand.drag((20, 40), (70, 20))  # and panning takes it along.
    page.keyboard.press("d")
    hand.drag((70, 20))
    assert np.allclose(np.argwhere(client.mask(7)).mean(0), (40, 20), atol=0.6)
    page.keyboard.press("Control+z")
    hand.settle()
    assert not client.mask(7).any()


def test_undo_redo_and_removal_keep_what_did_not_depend_on_them(hand, client, movie, steps):
    hand.open(client.link)
    box_both(hand, movie[1])
    hand.propagate()
    before = client.masks()
    hand.scrub(4, 8)
    hand.keys("e")
    hand.drag((58, 40), (77, 40))
    hand.propagate()
    after = client.masks()
    assert after[4] != before[4] and after[5:] != before[5:]
    steps.reset_mock()
    for key, masks in (("Control+z", before), ("Control+Shift+z", after)):
        hand.keys(key)
        assert (client.masks(), len(client.fresh())) == (masks, 8)
    hand.page.get_by_label("Remove this object").last.click()
    hand.settle()
    assert (client.masks(), len(client.fresh())) == ((np.array(after) == 1).tolist(), 8)
    hand.keys("Control+z")
    hand.export()
    assert (client.masks(), steps.call_count) == (after, 0)


def test_a_restart_keeps_tracked_masks_confidence_and_clicks(hand, served, movie, tmp_path, steps):
    with served() as client:
        hand.open(client.link)
        hand.box(movie[1][0] == 1)
        hand.propagate()
        hand.scrub(5, 8)
        hand.drag((66, 48))
        hand.keys("k")
        hand.finish()
        before = client.masks(), client.fresh(), client.state()["objects"]
        anchors = client.state()["anchors"]
        ticks = [frame for frame in range(8) if [126, 231, 135] in hand.colours_of_ruler(frame, 8).tolist()]
        assert ticks == anchors != []
    assert {0, 6} <= set(before[1]) and 4 not in before[1]
    with served() as client:
        hand.open(client.link)
        assert (client.masks(), client.fresh(), client.state()["objects"]) == before
        hand.scrub(5, 8)
        soon(lambda: hand.colour_at((66.5, 48.5)).tolist() == [47, 111, 224])  # The click is drawn.
        hand.drag((5, 60), button="right")
        (mark,) = json.loads((tmp_path / "out/prompts/00005.json").read_text())["marks"]
        assert (mark["labels"], mark["mended"]) == ([1, 0], True)
        hand.propagate()
        masks = client.masks()
    steps.reset_mock()
    with served() as client:
        hand.open(client.link)
        hand.export()
    assert (read_masks(tmp_path / "out").tolist(), steps.call_count) == (masks, 0)


def test_a_dab_corrects_the_object_and_a_second_box_asks(hand, client, movie):
    truth = movie[1]
    hand.open(client.link)
    hand.box(truth[0] == 1)
    hand.scrub(5, 8)
    hand.keys("d")
    hand.wait_for_hint("followed to this frame first")
    hand.drag((80, 8))
    assert client.mask(5)[8, 80] == 1 and iou(client.mask(5) == 1, truth[5] == 1) > 0.8
    hand.keys("b", "Home")
    hand.wait_for_frame(0)
    first = client.mask(0)
    for answer, ids in (("Cancel", [1, 0]), ("A new object", [1, 2]), ("Replace its mask", [0, 1])):
        hand.select(0)
        hand.box(truth[0] == 2)
        assert np.array_equal(client.mask(0), first)
        hand.press(answer)
        soon(lambda ids=ids: client.mask(0)[[15, 48], [18, 75]].tolist() == ids)
        if ids == [1, 2]:
            hand.keys("Control+z", "Control+z")


@pytest.mark.parametrize("way_out", ["click", "Enter", "Escape"])
def test_keys_are_shortcuts_again_after_a_name(hand, client, way_out):
    hand.open(client.link)
    hand.page.get_by_label("Name").click()
    hand.page.keyboard.type("dead ant")
    hand.scrub(0, 8) if way_out == "click" else hand.keys(way_out)
    hand.keys("d")
    hand.drag((50, 30), (60, 30))
    assert client.state()["objects"][0]["name"] == ("object 1" if way_out == "Escape" else "dead ant")
    assert client.mask(0)[30, 50:60].all() and client.mask(0).sum() < 100


def test_twelve_objects_have_their_own_colours_and_names(hand, client):
    hand.page.add_init_script("""{
        const fillText = CanvasRenderingContext2D.prototype.fillText;
        window.written = new Set();
        CanvasRenderingContext2D.prototype.fillText = function (text, ...place) {
            if (this.canvas.id === "view") written.add(text);
            fillText.call(this, text, ...place);
        };
    }""")
    hand.open(client.link)
    places = [(12 + 24 * (key % 4), 12 + 20 * (key // 4)) for key in range(12)]
    for key, place in enumerate(places):
        hand.keys(*["n"] * bool(key), "d")
        hand.drag(place)
    client.do("rename", object=8, name=NAME[:20])
    soon(lambda: NAME[:20] in hand.page.evaluate("[...written]"))
    assert {f"object {key}" for key in range(1, 13)} <= set(hand.page.evaluate("[...written]"))
    hand.keys("b")  # The brush's ring would cover an outline.
    mask = client.mask(0)
    outlines = [hand.colour_at(np.argwhere(mask == key)[-1, ::-1]) for key in range(1, 13)]
    assert min(deltaE_ciede2000(*pair) for pair in combinations(rgb2lab(np.uint8(outlines)), 2)) > 20


def test_not_visible_takes_a_range_and_is_hatched(hand, client, movie, tmp_path):
    hand.open(client.link)
    box_both(hand, movie[1])
    hand.keys("ArrowRight", "ArrowRight", "i", "ArrowRight", "ArrowRight", "ArrowRight", "o")
    hand.press("Not visible from in to out")
    hand.keys("x")
    assert hand.page.locator("#objects span").all_inner_texts() == ["", "not visible"]
    stripes = [(np.diff(hand.colours_of_lane(frame, 8, 1)[:, 0] > 90)).sum() for frame in (1, 3)]
    assert stripes[0] == 0 and stripes[1] > 20
    hand.export()
    masks = read_masks(tmp_path / "out")
    assert (masks == 2).any((1, 2)).tolist()[:6] == [True, True, False, False, False, False]
    assert iou(masks == 1, movie[1] == 1) > 0.8
    hand.keys("Control+z")
    assert [path.name for path in tmp_path.glob("out/prompts/*.json")] == ["00000.json"]


def test_a_stopped_export_and_an_outdated_one_say_so(hand, client, movie, tmp_path, monkeypatch):
    out = tmp_path / "out"
    hand.open(client.link)
    hand.box(movie[1][0] == 1)
    with monkeypatch.context() as slow:
        write = Exports.write

        def stalling(*given):
            with contextlib.closing(write(*given)) as counts:
                yield from islice(counts, 3)
                while True:
                    time.sleep(0.02)
                    yield 2

        slow.setattr(Exports, "write", stalling)
        hand.press("Export…")
        hand.page.get_by_label("Binary PNG").check()
        hand.press("Export")
        hand.wait_for_hint("Exporting: 2 of 8")
        hand.keys("Escape")
        hand.page.get_by_text("The export was stopped").wait_for()
    assert [path.name for path in out.iterdir()] == ["prompts"]
    hand.export("binary")
    sign = hand.page.locator("#exports b:visible")
    assert (sign.count(), (out / "OUT-OF-DATE.txt").exists()) == (0, False)
    hand.keys("u")
    assert sign.count() == 1 and "indexed, binary" in (out / "OUT-OF-DATE.txt").read_text()
    client.finish("export", formats=["indexed"])
    assert (out / "OUT-OF-DATE.txt").read_text().endswith(": binary.\n")
    hand.export("binary")
    assert (sign.count(), (out / "OUT-OF-DATE.txt").exists()) == (0, False)


def test_labelme_opens_the_prompts_and_its_edits_count(hand, served, movie, tmp_path):
    labelme = pytest.importorskip("labelme._label_file")
    with served() as client:
        hand.open(client.link)
        box_both(hand, movie[1])
        hand.keys("End", "u")
        mask = client.mask(0)
    first, last = (labelme.read_label_file(str(path)) for path in sorted(tmp_path.glob("out/prompts/*.json")))
    assert (last.shapes, [shape["label"] for shape in first.shapes]) == ([], ["object 1", "object 2"])
    for shape in first.shapes:
        (left, top), (right, bottom) = shape["points"]
        assert np.array_equal(shape["mask"], mask[top : bottom + 1, left : right + 1] == shape["group_id"])
    square = {
        "label": "cat",
        "group_id": 1,
        "shape_type": "polygon",
        "points": [[2, 2], [9, 2], [9, 9], [2, 9]],
    }
    labelme.write_label_file(
        str(tmp_path / "out/prompts/00000.json"),
        shapes=[square],
        image_path=first.image_path,
        image_height=64,
        image_width=96,
        other_data=first.other_data,
    )
    with served() as client:
        assert (client.mask(0).sum(), client.state()["objects"][0]["name"]) == (64, "cat")


def test_a_video_is_worked_through_shot_by_shot(hand, served, tmp_path, steps):
    video, truth = scene(12, movers=[(1, *TWO[0][1:])])
    video[6:] = video[6:, ::-1, :, ::-1] // 2 + 100
    truth[6:] = truth[6:, ::-1]
    with served(video, "paper") as client:
        hand.open(client.link)
        soon(lambda: [95, 224, 255] in hand.colours_of_lane(6, 12).tolist())
        assert client.state()["cuts"] == [6]
        hand.scrub(2, 12)
        hand.press("This shot")
        hand.box(truth[2])
        for button, fresh in (("One frame", [3]), ("Forward", [3, 4, 5]), ("Backward", [0, 1, 2, 3, 4, 5])):
            hand.press(button)
            hand.finish()
            assert client.fresh() == fresh
        first_shot = client.masks()[:6]
        hand.scrub(9, 12)
        hand.keys("t", "l")
        hand.page.get_by_text("nothing is marked in this shot").wait_for()
        steps.reset_mock()
        hand.box(truth[9])
        hand.export()
        assert {call.args[1] for call in steps.call_args_list} == set(range(6, 12))
        assert iou(read_masks(tmp_path / "out/frames-6-11"), truth[6:]) > 0.8
        hand.keys("x")
        hand.export()
        assert read_masks(tmp_path / "out")[:6].tolist() == first_shot
        hand.scrub(6, 12)
        hand.press("Not a cut")
        assert client.state()["cuts"] == []


def test_the_views_show_what_is_exported(hand, client, movie, tmp_path):
    hand.open(client.link)
    hand.page.keyboard.press("m")
    plain = hand.colour_at((18, 16))
    hand.box(movie[1][0] == 1)
    soon(lambda: (hand.colour_at((18, 16)) != plain).any())
    hand.press("Outline")
    assert (hand.colour_at((18, 16)) == plain).all()
    assert hand.colour_at(np.argwhere(client.mask(0))[-1, ::-1]).tolist() == [255, 45, 45]
    hand.press("Matte")
    for name, value in (("Grow", "2"), ("Feather", "3")):
        hand.page.get_by_label(name).fill(value)
        hand.keys("Enter")
    hand.export("cutout")
    hand.scrub(0, 8)
    cutout = read_masks(tmp_path / "out/cutout/1")[0].astype(int)
    assert cutout[16, 29, 3] > 127 and len(np.unique(cutout[16, 24:38, 3])) > 4
    soon(lambda: [hand.colour_at((x, 16))[0] for x in range(24, 38)] == cutout[16, 24:38, 3].tolist())
    hand.keys("v")
    soon(lambda: (hand.colour_at((18, 16)) == cutout[16, 18, :3]).all())
    assert {tuple(hand.colour_at((x, 50))) for x in range(60, 70)} == {(102,) * 3, (153,) * 3}


def test_it_starts_from_the_users_masks_but_only_once(hand, movie, tmp_path, stv_cli):
    video, truth = movie
    out = tmp_path / "out"
    given = write_indexed(tmp_path / "mask.png", truth[3]), "--frame", "3"
    with program(video, out, *given, "--no-browser", "--preset", "paper") as (_, link):
        hand.open(link, 3)
        assert np.array_equal(Client(link).mask(3), truth[3])
        hand.keys("d")
        hand.drag((80, 8))
        hand.export()
    assert iou(read_masks(out) == 2, truth == 2) > 0.85
    saved = (out / "prompts/00003.json").read_bytes()
    with mock.patch("stv_torch.annotate.serving.serve"):
        status, _, err = stv_cli("annotate", video, "-o", out, *given, *OPTIONS)
        assert (status, "taken in at an earlier start" in err) == (0, True)
        write_indexed(given[0], truth[4])
        status, _, err = stv_cli("annotate", video, "-o", out, *given, *OPTIONS)
        assert (status, "differs from the saved marks" in err) == (2, True)
    assert (out / "prompts/00003.json").read_bytes() == saved


def test_an_export_is_downloaded(hand, client, movie, tmp_path):
    hand.open(client.link)
    hand.box(movie[1][0] == 1)
    client.do("rename", object=1, name="../cat")
    (tmp_path / "out/private.txt").write_text("not ours")
    hand.export("overlay")
    with hand.page.expect_download() as download:
        hand.press("Download")
    with zipfile.ZipFile(download.value.path()) as archive:
        names = {*(f"{frame:05d}.png" for frame in range(8)), "overlay.mp4", "objects.json"}
        assert set(archive.namelist()) == names
        assert all(archive.read(name) == (tmp_path / "out" / name).read_bytes() for name in names)
    assert [client.request(f"api/download/{name}")[0] for name in ("2", "private.txt")] == [400, 404]
    (tmp_path / "out/overlay.mp4").unlink()
    hand.press("Download")
    hand.page.get_by_role("alert").get_by_text("export again").wait_for()


def test_the_models_download_shows_and_can_be_tried_again(hand, served, movie, tmp_path, monkeypatch):
    arrives = threading.Event()

    def slow_download(_):
        with hub._progress(RESNET) as listener:
            listener(RESNET, 12_000_000)
            arrives.wait(60)

    with monkeypatch.context() as offline:
        offline.setenv("STV_MODELS", str(tmp_path))
        with served() as client:
            hand.open(client.link)
            banner = hand.page.locator("#models")
            banner.get_by_text("stv models --to").wait_for()
            offline.undo()
            monkeypatch.setattr(downloads, "require_models", slow_download)
            hand.press("Try again")
            banner.get_by_text("12 of 47 MB").wait_for()
            arrives.set()
            banner.wait_for(state="hidden")
            hand.box(movie[1][0] == 1)
            assert iou(client.mask(0), movie[1][0] == 1) > 0.75
