import numpy as np
import pytest
from PIL import Image

import stv_torch as stv
from stv_torch.objects.prompt import Prompt
from stv_torch.prompting import segmenter as module
from tests.prompting.figures import BODY, BOX, COLUMNS, GREEN, HEAD, RED, ROWS, answer, clip, disc, opened
from tests.scenes import iou, texture


def test_clicks_alone_build_a_still_object(still):
    first = answer(still, Prompt(points=[(60, 60)]))
    assert iou(first & ~HEAD, BODY) > 0.9
    assert iou(answer(still, Prompt(points=[(60, 60), (100, 60)])), BODY | HEAD) > 0.9


def test_one_click_takes_a_whole_animal_on_a_still_picture(data):
    picture, truth = (
        np.array(Image.open(data / "DAVIS" / folder / "480p/mallard-water" / name))
        for folder, name in (("JPEGImages", "00000.jpg"), ("Annotations", "00000.png"))
    )
    middle = np.argwhere(truth).mean(0)[::-1]
    assert iou(answer(opened(picture[None]), Prompt(points=middle), others=0 * truth), truth > 0) > 0.7


@pytest.mark.parametrize("label", [0, 1])
def test_a_click_flips_one_part_of_a_tracked_mask_and_leaves_the_rest(segmenter, label):
    stray = disc(150, 20, 9)
    before, after = (BODY, BODY | HEAD) if label else (BODY | HEAD, BODY)
    tracked = before | stray
    mask = answer(segmenter, Prompt(points=(100, 60), labels=[label]), tracked)
    assert iou(mask ^ (before | stray), HEAD) > 0.9
    assert iou(mask, after | stray) > 0.97
    assert np.array_equal(tracked, before | stray)


def test_a_click_removes_a_stray_blob_whole_unless_another_claims_it(segmenter):
    stray = (ROWS >= 58) & (ROWS < 63) & (COLUMNS >= 100) & (COLUMNS < 170)  # Half on the head.
    assert np.array_equal(answer(segmenter, Prompt(points=(160, 60), labels=[0]), BODY | stray), BODY)
    kept = answer(segmenter, Prompt(points=[(105, 60), (160, 60)], labels=[1, 0]), BODY | stray)
    assert kept[stray & HEAD].all()


def test_a_removed_part_leaves_no_hairline():
    video = np.stack([texture(480, 640, GREEN, 0)])
    rows, columns = np.indices((480, 640))
    ball = np.hypot(rows - 240, columns - 320) < 90
    video[0, ball] = RED
    nobody = np.zeros(ball.shape, np.uint8)
    assert not answer(opened(video), Prompt(points=(320, 240), labels=[0]), ball, nobody).any()


def test_a_click_that_agrees_changes_nothing(segmenter):
    assert np.array_equal(answer(segmenter, Prompt(points=[(100, 60), (5, 5)], labels=[1, 0]), HEAD), HEAD)


def test_a_click_takes_another_objects_pixels_only_if_it_is_on_them(still):
    other = BODY & (ROWS > 66)
    others = other * np.uint8(255)
    assert iou(answer(still, Prompt(points=(60, 48)), HEAD, others), HEAD | BODY & ~other) > 0.9
    assert answer(still, Prompt(points=(60, 76)), HEAD, others)[other].mean() > 0.8


@pytest.mark.parametrize("box", [None, BOX])
def test_every_click_holds_at_its_own_pixel(segmenter, box):
    points = [(60, 60), (61, 60), (0, 0), (175, 119), (100, 60), (62, 60), (40, 60), (150, 100)]
    labels = [1, 0, 1, 1, 0, 1, 0, 0]
    for count in range(1, len(points) + 1):
        mask = answer(segmenter, Prompt(box=box, points=points[:count], labels=labels[:count]))
        assert [int(mask[y, x]) for x, y in points[:count]] == labels[:count]


def test_the_later_of_two_clicks_on_a_pixel_holds(segmenter):
    assert not answer(segmenter, Prompt(points=[(60, 60)] * 2, labels=[1, 0]))[60, 60]


def test_an_answer_depends_on_its_arguments_alone(still):
    prompt = Prompt(box=BOX, points=[(60, 48), (150, 20)], labels=[1, 0])
    beside_another = answer(still, prompt, others=HEAD.astype(np.uint8))
    answer(still, prompt.up_to(0)).fill(True)
    mask = answer(still, prompt)
    assert np.array_equal(mask, answer(opened(clip(1)), prompt))
    assert not np.array_equal(mask, beside_another)


@pytest.mark.parametrize("box", [None, BOX])
def test_one_more_click_costs_one_click_and_no_tokens(monkeypatch, box):
    predictor = stv.VideoPredictor(preset="fast", device="cpu")
    state = predictor.init_state(clip(1))
    predictor.add_new_points_or_box(state, 0, 1, [(60, 60)], [1], box=box)
    calls = []
    plain = module.part_under
    monkeypatch.setattr(module, "part_under", lambda *a, **k: calls.append(a) or plain(*a, **k))
    monkeypatch.delattr(module, "window_tokens")
    points = [(60, 60), (150, 100), (10, 10)]
    for count in (2, 3):
        predictor.add_new_points_or_box(state, 0, 1, points[:count], [1] * count, box=box)
    assert len(calls) == 2


def test_a_point_outside_the_frame_is_refused():
    with pytest.raises(stv.InputError, match="outside the frame"):
        stv.segment(clip(1), Prompt(points=(176, 5)), preset="fast")
