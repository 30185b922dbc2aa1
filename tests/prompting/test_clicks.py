import numpy as np
import pytest

import stv_torch as stv
from stv_torch.objects.edits import Stroke
from stv_torch.objects.prompt import Prompt
from stv_torch.prompting.clicks import flipped_part
from stv_torch.prompting.guess import Click
from tests.prompting.figures import ANIMAL, BODY, BOX, COLUMNS, HEAD, ROWS, SIZE, Canvas, disc, painted
from tests.scenes import iou

PICTURE = painted(ANIMAL)
both_methods = pytest.mark.parametrize("model", ["sam", None])


@both_methods
def test_clicks_alone_build_an_object(model):
    canvas = Canvas(PICTURE, model)
    assert iou((canvas.give({1: Prompt(points=[(60, 60)])}) == 1) & ~HEAD, BODY) > 0.9
    assert iou(canvas.give({1: Prompt(points=[(60, 60), (100, 60)])}) == 1, BODY | HEAD) > 0.9


@both_methods
@pytest.mark.parametrize("label", [0, 1])
def test_a_click_flips_one_part_of_a_tracked_mask_and_leaves_the_rest(model, label):
    stray = disc(150, 20, 9)
    tracked = (BODY if label else BODY | HEAD) | stray
    canvas = Canvas(PICTURE, model, tracked={1: tracked})
    mask = canvas.give({1: Prompt(points=(100, 60), labels=[label])}) == 1
    assert iou(mask ^ tracked, HEAD) > 0.8
    assert np.array_equal(mask[:, :75], BODY[:, :75]) and mask[stray].all()
    assert canvas.table.mark(1, 0).is_mended and canvas.table.mark(1, 0).confidence < 1


def test_a_click_does_not_redraw_the_far_side_whatever_the_segmenter_says():
    rim = disc(88, 60, 50) & ~disc(88, 60, 44)
    part = flipped_part(np.full(SIZE, 9.0), rim, Click(60, 41, True), is_local=True)
    assert part[55:66][rim[55:66] & (COLUMNS[55:66] < 60)].all() and not part[:, 70:].any()


def test_a_click_removes_a_stray_piece_whole_unless_another_added_it():
    stray = (ROWS >= 58) & (ROWS < 63) & (COLUMNS >= 100) & (COLUMNS < 170)  # Half on the head.
    canvas = Canvas(PICTURE, None, tracked={1: BODY | stray})
    assert np.array_equal(canvas.afresh({1: Prompt(points=(160, 60), labels=[0])}), BODY)
    assert canvas.afresh({1: Prompt(points=[(105, 60), (160, 60)], labels=[1, 0])})[stray & HEAD].all()


def test_a_click_that_agrees_changes_nothing():
    canvas = Canvas(PICTURE, tracked={1: HEAD})
    assert np.array_equal(canvas.give({1: Prompt(points=[(100, 60), (5, 5)], labels=[1, 0])}), HEAD)


def test_a_click_takes_another_objects_pixels_only_if_it_is_on_them():
    other = BODY & (ROWS > 66)
    canvas = Canvas(PICTURE, None, tracked={1: HEAD, 2: other})
    mask = canvas.afresh({1: Prompt(points=(60, 48))}) == 1
    assert iou(mask, HEAD | BODY & ~other) > 0.9 and not mask[other].any()
    assert canvas.afresh({1: Prompt(points=(60, 76))})[other].mean() > 0.8


@both_methods
@pytest.mark.parametrize("box", [None, BOX])
def test_every_click_holds_at_its_own_pixel_and_the_later_one_on_a_pixel_wins(model, box):
    points = [(60, 60), (61, 60), (0, 0), (175, 119), (100, 60), (62, 60), (40, 60), (150, 100), (60, 60)]
    labels = [1, 0, 1, 1, 0, 1, 0, 0, 0]
    canvas = Canvas(PICTURE, model)
    for count in range(1, len(points) + 1):
        mask = canvas.give({1: Prompt(box=box, points=points[:count], labels=labels[:count])})
        wanted = dict(zip(points[:count], labels, strict=False))
        assert {(x, y): mask[y, x] for x, y in wanted} == wanted
    assert np.array_equal(canvas.afresh({1: Prompt(box=box, points=points, labels=labels)}), mask)


def test_a_stroke_is_exact_even_over_a_click_and_keeps_the_box_and_clicks():
    canvas = Canvas(PICTURE, None)
    prompt = Prompt(box=BOX, points=[(60, 60), (100, 60)])
    before = canvas.give({1: prompt})
    erased = canvas.give({1: Stroke(np.array([[60, 60]]), 4, adds=False)})
    assert not erased[disc(60, 60, 3)].any() and not (erased != before)[~disc(60, 60, 5)].any()
    brushed = canvas.give({2: Stroke(np.array([[100, 60]]), 4, adds=True)})
    assert (brushed[disc(100, 60, 3)] == 2).all() and canvas.table.mark(1, 0).prompt == prompt
    clicked = canvas.give({1: prompt.then(Prompt(points=(150, 20)))})
    assert np.array_equal(clicked[:, :105], brushed[:, :105]) and clicked[20, 150] == 1


def test_the_same_box_again_undoes_strokes():
    canvas = Canvas(PICTURE, None)
    before = canvas.give({1: Prompt(box=BOX)})
    canvas.give({1: Stroke(np.array([[60, 60]]), 4, adds=False)})
    assert np.array_equal(canvas.give({1: Prompt(box=BOX)}), before)


def test_a_point_outside_the_frame_is_refused():
    with pytest.raises(stv.InputError, match="outside the frame"):
        stv.segment(PICTURE[None], Prompt(points=(176, 5)), preset="paper")
