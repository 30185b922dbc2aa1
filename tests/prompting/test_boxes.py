from itertools import permutations

import numpy as np
import pytest
import torch

import stv_torch as stv
from stv_torch.models.filter_bank import FilterBank
from stv_torch.objects.prompt import Prompt
from stv_torch.prompting import segmenter as module
from stv_torch.prompting.cues import tokens
from stv_torch.prompting.graphs import building
from stv_torch.run import live
from tests.pretended_device import PretendedDevice
from tests.prompting.figures import (
    BLUE,
    BODY,
    BOX,
    COLUMNS,
    GREEN,
    HEAD,
    NOBODY,
    RED,
    ROWS,
    SIZE,
    answer,
    box_of,
    clip,
    disc,
    opened,
    painted,
)
from tests.scenes import iou

RIDER = disc(80, 42, 15)
MOUNT = disc(80, 70, 34) & ~RIDER
BAG = disc(66, 80, 9)
RIDE = [(MOUNT & ~BAG, RED), (RIDER, BLUE), (BAG, (230, 220, 60))]


@pytest.fixture(scope="module")
def ride():
    return opened(painted(RIDE))


@pytest.mark.parametrize(("frames", "index"), [(4, 0), (4, 3), (1, 0)])
def test_a_box_gives_the_object_in_it_on_any_frame(frames, index):
    box = np.add(BOX, (3 * index, 0, 3 * index, 0))
    mask = answer(opened(clip(frames), index), Prompt(box=box))
    assert (mask.shape, mask.dtype) == (SIZE, bool)
    assert iou(mask, np.roll(BODY | HEAD, 3 * index, 1)) > 0.93


@pytest.mark.parametrize("prompt", [Prompt(box=BOX), Prompt(points=(60, 60))])
def test_motion_shows_an_object_that_looks_like_its_background(prompt):
    assert iou(answer(opened(clip(body=GREEN, head=GREEN)), prompt), BODY | HEAD) > 0.8


def test_a_tracker_mends_a_box_once_its_object_has_moved():
    tracker = stv.Tracker(preset="fast", device="cpu")
    first, *later = clip(6, body=GREEN, head=GREEN)
    assert iou(tracker.step(first, Prompt(box=(20, 15, 135, 105))).mask, BODY | HEAD) < 0.45
    masks = [tracker.step(frame).mask for frame in later]
    assert iou(masks[-1], np.roll(BODY | HEAD, 15, 1)) > 0.6


def test_mending_a_later_box_keeps_the_objects_that_were_followed_before(monkeypatch):
    monkeypatch.setattr(live, "_SAME_MASK", 2)  # Any new answer is tracked from.
    prompts = {0: {7: BODY}, 4: {2: box_of(np.roll(HEAD, 12, 1))}}
    tracker = stv.Tracker(preset="fast", device="cpu")
    masks = [tracker.step(frame, prompts.get(t)).mask for t, frame in enumerate(clip(9))]
    assert iou(masks[-1] == 7, np.roll(BODY, 24, 1)) > 0.85
    assert iou(masks[-1] == 2, np.roll(HEAD, 24, 1)) > 0.85


def test_a_box_of_the_whole_frame_finds_the_object(segmenter):
    assert iou(answer(segmenter, Prompt(box=(0, 0, 176, 120))), BODY | HEAD) > 0.85


def test_a_mount_its_rider_and_a_bag_within_it_are_told_apart_in_any_order(ride):
    first = ride.boxes([box_of(part) for part, _ in RIDE], NOBODY)
    assert min(iou(mask, part) for mask, (part, _) in zip(first, RIDE, strict=True)) > 0.85
    assert np.sum(first, 0).max() == 1
    for order in permutations(range(3)):
        masks = ride.boxes([box_of(RIDE[number][0]) for number in order], NOBODY)
        assert np.array_equal(masks, [first[number] for number in order])


def test_boxes_that_come_one_by_one_give_what_they_give_together(ride):
    predictor = stv.VideoPredictor(preset="fast", device="cpu")
    state = predictor.init_state(painted(RIDE))
    for number in (1, 0):
        _, ids, logits = predictor.add_new_points_or_box(state, 0, number, box=box_of(RIDE[number][0]).box)
    together = ride.boxes([box_of(RIDE[number][0]) for number in ids], NOBODY)
    assert np.array_equal(logits[:, 0] > 0, together)


def test_an_object_touches_all_sides_of_its_box_though_its_leg_looks_like_the_mount():
    mount = (abs(COLUMNS - 88) < 60) & (ROWS > 50) & (ROWS < 105)
    rider = disc(88, 36, 18)
    box = Prompt(box=(70, 18, 106, 95))
    masks = opened(painted([(mount, RED), (rider, BLUE)])).boxes([box_of(mount), box], NOBODY)
    assert np.abs(np.subtract(box_of(masks[1]).box, box.box)).max() <= 5
    assert iou(masks[0], mount & ~rider) > 0.75


def test_objects_with_the_very_same_box_each_get_pixels(still):
    assert min(mask.sum() for mask in still.boxes([Prompt(box=BOX)] * 3, NOBODY)) > 50


def test_a_box_keeps_off_an_object_that_has_a_mask(ride):
    mask = answer(ride, box_of(MOUNT), others=BAG.astype(np.uint8))
    assert mask[BAG].mean() < 0.1 and mask[MOUNT & ~BAG].mean() > 0.9


def test_a_box_within_another_objects_mask_still_finds_its_own(ride):
    assert iou(answer(ride, box_of(BAG), others=MOUNT.astype(np.uint8)), BAG) > 0.85


def test_a_box_far_from_the_others_solves_only_itself(monkeypatch):
    parts = [disc(x, 60, 10) for x in (20, 85, 150)]
    row = opened(painted([(part, RED) for part in parts]))
    solved = []
    solve = module.solve_together
    monkeypatch.setattr(
        module, "solve_together", lambda boxes, size: solved.extend(boxes) or solve(boxes, size)
    )
    for count in (1, 2, 3):
        row.boxes([box_of(part) for part in parts[:count]], NOBODY)
    assert len(solved) == 3


def test_boxes_and_clicks_work_without_any_weights(monkeypatch):
    monkeypatch.setattr(tokens, "load_dino", lambda device: None)
    monkeypatch.setattr(building, "load_backbone", lambda device: FilterBank(torch.float32))
    bare = opened(clip())
    assert iou(answer(bare, Prompt(box=BOX)), BODY | HEAD) > 0.9
    assert iou(answer(bare, Prompt(box=BOX, points=(100, 60), labels=[0])), BODY) > 0.9
    assert iou(answer(bare, Prompt(points=[(60, 60), (100, 60)])), BODY | HEAD) > 0.9


@pytest.mark.parametrize("size", [(1, 1), (2, 300), (300, 3), (40, 60)])
@pytest.mark.filterwarnings("error")
def test_blank_frames_of_any_shape_and_extreme_boxes(size):
    blank = opened(np.zeros((2, *size, 3), np.uint8))
    nobody = np.zeros(size, np.uint8)
    boxes = (-9, -9, 999, 999), (0, 0, 0.4, 0.4)
    for box in boxes:
        assert answer(blank, Prompt(box=box), others=nobody).any()
        assert not answer(blank, Prompt(box=box, points=(0, 0), labels=[0]), others=nobody)[0, 0]
    assert np.sum(blank.boxes([Prompt(box=box) for box in boxes], nobody), 0).max() == 1
    assert answer(blank, Prompt(points=(0, 0)), others=nobody)[0, 0]


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_it_keeps_to_the_device(kind):
    with PretendedDevice(kind) as gpu:
        mask = answer(opened(clip(2), device=gpu.device), Prompt(box=BOX, points=(100, 60), labels=[0]))
    assert iou(mask, BODY) > 0.9
