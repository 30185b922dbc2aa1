import json
import os
import time
from importlib.util import find_spec

import numpy as np
import pytest

from stv_torch.demo import demo_clip
from tests.annotate.browser import Hand, chromium, new_page
from tests.annotate.client import Client, program
from tests.scenes import iou, read_masks, write_video

NAME = "<img src=x onerror=alert(1)>"
OPTIONS = ("--no-browser", "--preset", "fast")


@pytest.fixture
def page():
    if chromium() is None or find_spec("playwright") is None:
        reason = "the page is not tested: it needs Playwright, and Chromium or Chrome on the PATH"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    with new_page() as (page, errors):
        yield page
    assert not errors


def soon(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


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
        before = [Client(link).mask(frame) for frame in (0, 6)]
        assert iou(before[1] == 1, truth[6] == 1) > 0.8

        page.reload()
        hand.wait_for_frame(0)
        assert page.get_by_label("Name").first.input_value() == NAME
        assert page.locator("img").count() == 1
    page.get_by_role("alert").get_by_text("run the same command again").wait_for()

    with program(video, out, *OPTIONS) as (_, link):
        page.goto(link)
        hand.wait_for_frame(0)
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
