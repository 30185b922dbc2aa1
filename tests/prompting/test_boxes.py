from itertools import permutations
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import stv_torch as stv
from stv_torch.models import loading
from stv_torch.objects.prompt import Prompt
from stv_torch.prompting.crops import Crop, crop_around
from tests.prompting.figures import ANIMAL, BLUE, BODY, BOX, HEAD, RED, SIZE, Canvas, box_of, disc, painted
from tests.scenes import iou, texture

RIDER = disc(80, 42, 15)
MOUNT = disc(80, 70, 34) & ~RIDER
BAG = disc(66, 80, 9)
RIDE = [(MOUNT & ~BAG, RED), (RIDER, BLUE), (BAG, (230, 220, 60))]
FACE = disc(55, 55, 10)
CAT = [(BODY, RED), (FACE, BLUE)]


def filled_box(frame, prompt):
    mask = np.zeros(SIZE, bool)
    mask[prompt.window(SIZE)] = True
    return mask


@pytest.mark.parametrize("model", ["sam", None, lambda: None])
def test_a_box_gives_the_object_in_it_and_says_that_it_guessed(model):
    canvas = Canvas(painted([(BODY, RED)]), model)
    assert iou(canvas.give({1: box_of(BODY)}) == 1, BODY) > 0.93
    assert 0.5 < canvas.table.mark(1, 0).confidence < 1


def test_a_box_and_a_click_on_a_real_picture(data):
    picture, truth = (
        np.array(Image.open(data / "DAVIS" / folder / "480p/mallard-water" / name).reduce(3))
        for folder, name in (("JPEGImages", "00000.jpg"), ("Annotations", "00000.png"))
    )
    canvas, truth = Canvas(picture), truth > 127
    assert iou(canvas.afresh({1: box_of(truth)}) == 1, truth) > 0.9
    assert iou(canvas.afresh({1: Prompt(points=np.argwhere(truth).mean(0)[::-1])}) == 1, truth) > 0.8


def test_a_small_object_in_a_large_frame_is_found_in_a_tile(monkeypatch):
    monkeypatch.setattr(Crop, "side", 256)
    picture = texture(500, 900, (70, 110, 90), 0)
    truth = np.zeros((500, 900), bool)
    truth[400:440, 700:760] = True
    picture[truth] = RED
    assert iou(Canvas(picture).give({1: box_of(truth)}) == 1, truth) > 0.85


@given(st.integers(1, 4000), st.integers(1, 4000), st.data())
def test_a_crop_holds_its_object_and_stays_on_the_frame(height, width, data):
    top, left = (data.draw(st.integers(0, length - 1)) for length in (height, width))
    rows, columns = data.draw(st.integers(1, 300)), data.draw(st.integers(1, 300))
    extent = Crop(top, left, min(top + rows, height), min(left + columns, width))
    crop = crop_around(extent, (height, width))
    assert crop.holds(top, left) and crop.holds(extent.bottom - 1, extent.right - 1)
    assert crop.grown(0, (height, width)) == crop


def test_a_mount_its_rider_and_a_bag_are_told_apart_in_any_order():
    canvas = Canvas(painted(RIDE))
    prompts = {key: box_of(part) for key, (part, _) in enumerate(RIDE, 1)}
    together = canvas.give(prompts)
    assert min(iou(together == key, part) for key, (part, _) in enumerate(RIDE, 1)) > 0.85
    for first, *rest in permutations(prompts):
        canvas.afresh({first: prompts[first]})
        assert np.array_equal([canvas.give({key: prompts[key]}) for key in rest][-1], together)


@pytest.mark.parametrize(("model", "prompter"), [("sam", None), (None, None), (None, filled_box)])
def test_a_face_is_kept_inside_its_cat_however_they_are_given(model, prompter):
    canvas = Canvas(painted(CAT), model, prompter)
    for face in (FACE, box_of(FACE)):
        for cat in (BODY, box_of(BODY)):
            canvas.afresh({1: face})
            shown = canvas.give({2: cat})
            assert (shown[FACE] == 1).mean() > 0.9 and (shown[BODY & ~FACE] == 2).mean() > 0.9
            canvas.afresh({2: cat})
            assert np.array_equal(canvas.give({1: face}), shown)


def test_a_box_leaves_a_tracked_part_showing_but_takes_over_from_a_mistaken_track():
    assert not Canvas(painted(CAT), None, tracked={1: FACE}).give({2: box_of(BODY)})[FACE].any()
    mistaken = Canvas(painted(CAT), None, tracked={1: disc(60, 60, 26)})
    assert iou(mistaken.give({2: box_of(BODY)}) == 2, BODY) > 0.9


def test_a_box_changes_no_other_mark_and_keeps_off_a_given_mask():
    canvas = Canvas(painted(ANIMAL), None, filled_box)
    canvas.give({1: BODY, 2: Prompt(box=(120, 10, 150, 40))})
    before = canvas.table.marks[0]
    shown = canvas.give({3: Prompt(box=(70, 45, 114, 75))})
    assert np.array_equal(shown == 1, BODY) and (shown[HEAD & disc(98, 60, 14)] == 3).all()
    assert all(canvas.table.mark(key, 0) is mark for key, mark in before.items())


def test_an_object_that_another_covers_wholly_is_told_of():
    with pytest.warns(stv.InputWarning, match="object 2 is wholly covered"):
        Canvas(painted(ANIMAL), None).give({1: Prompt(box=BOX), 2: Prompt(box=BOX)})


def test_a_prepared_frame_is_not_encoded_again():
    sam, pictures = loading.load_sam(torch.device("cpu")), []
    spy = SimpleNamespace(prompt=sam.prompt, encode=lambda picture: pictures.append(1) or sam.encode(picture))
    canvas = Canvas(painted(ANIMAL), lambda: spy)
    canvas.drawer.prepare(0)
    assert len(pictures) == 1
    canvas.give({1: box_of(BODY), 2: box_of(HEAD)})
    canvas.give({1: box_of(BODY).then(Prompt(points=(150, 20)))})
    assert len(pictures) == 1


def test_the_papers_preset_asks_for_no_model(monkeypatch):
    monkeypatch.delattr(loading, "_once")
    result = stv.segment(painted(ANIMAL)[None], Prompt(box=BOX, points=(100, 60), labels=[0]), preset="paper")
    assert iou(result.masks[0], BODY) > 0.9 and result.confidence[0, 0] < 1


@pytest.mark.parametrize(
    ("size", "model"),
    [((1, 1), None), ((2, 300), None), ((300, 3), None), ((40, 60), None), ((2, 99), "sam")],
)
@pytest.mark.filterwarnings("error")
def test_blank_frames_of_any_shape_and_extreme_boxes(size, model):
    blank = Canvas(np.zeros((*size, 3), np.uint8), model)
    for box in ((-9, -9, 999, 999), (0, 0, 1.2, 0.4)):
        assert blank.afresh({1: Prompt(box=box)}).any()
        assert not blank.afresh({1: Prompt(box=box, points=(0, 0), labels=[0])})[0, 0]
    assert blank.afresh({1: Prompt(points=(0, 0))})[0, 0]
