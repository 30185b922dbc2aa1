import numpy as np
import pytest
import torch

import stv_torch as stv
from stv_torch.anchors.mistakes import mistaken, twins_in
from stv_torch.anchors.overlaps import settled
from stv_torch.anchors.windows import Sides, windows_around
from stv_torch.core.patches import Patch
from tests.scenes import Watched, scene, texture

FRAME = 1080, 1920
RED, BLUE = (210, 60, 50), (40, 70, 220)


def test_close_objects_share_a_window_and_far_ones_have_their_own():
    boxes = np.array([[0, 0, 300, 300], [1600, 800, 1900, 1080], [np.nan] * 4, [250, 100, 500, 400]])
    windows = windows_around(boxes, np.full(4, 50), Sides(), FRAME)
    assert [window.objects for window in windows] == [[0, 3], [1]]
    for box, _, objects, _ in windows:
        assert (box[:2] <= boxes[objects, :2]).all() and (box[2:] >= boxes[objects, 2:]).all()
        assert (box >= 0).all() and (box[2:] <= FRAME[::-1]).all()


def test_a_thin_object_gets_more_pixels_than_a_thick_one():
    box = np.array([[500.0, 200, 1100, 800]])
    thin, thick = (windows_around(box, np.array([width]), Sides(), FRAME)[0].side for width in (10, 300))
    assert (thin, thick) == (Sides().alone, Sides().least)


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0]])
def test_the_highest_logit_wins_but_a_part_stays_inside_its_whole(order):
    logits = torch.full((3, 20, 30), -5.0)
    logits[0, :, :20], logits[1, 5:10, 5:10], logits[2, :, 15:] = 9, 2, 3
    whole, part, neighbour = (settled(logits[order])[order] > 0).sum((1, 2)).tolist()
    assert (whole, part, neighbour) == (375, 25, 200)


def anchor_frames(video, truth):
    stv.segment(video, truth[0], anchors=(network := Watched(video)))
    return network.frames


@pytest.mark.usefixtures("light_presets")
def test_anchors_are_sparse_in_calm_and_dense_where_objects_touch():
    apart, touching = (
        scene(20, movers=[(1, RED, (8, 2), (0, 0)), (2, BLUE, (8, y), (0, 0))]) for y in (40, 22)
    )
    for video, _ in (apart, touching):
        video[:, -1, -1, 0] = range(20)  # It tells the frames apart.
    assert anchor_frames(*apart) == [8, 19]  # The last gap is stretched.
    assert anchor_frames(*touching) == [5, 10, 15, 19]


@pytest.mark.usefixtures("light_presets")
def test_no_interval_spans_a_cut():
    video, truth = scene(9)
    for frame in range(4, 9):
        video[frame] = np.roll(texture(64, 96, (190, 120, 170), 5), frame, 1)
    assert anchor_frames(video, truth) == [3, 4, 8]


def test_an_object_that_jumps_onto_another_is_mistaken_but_a_part_or_a_fast_one_is_not():
    expected = np.array([[0, 0, 50, 50], [200, 0, 250, 50], [np.nan] * 4, [2, 2, 50, 50], [300, 0, 320, 20]])
    found = np.array(
        [[0, 0, 50, 50], [1, 0, 50, 50], [0, 1, 50, 50], [2, 2, 50, 50], [400, 0, 420, 20]], float
    )
    assert mistaken(found, expected, np.ones(5)).tolist() == [False, True, True, False, False]
    assert mistaken(found, expected, np.full(5, 0.3)).tolist() == [False, True, True, False, True]


@pytest.mark.parametrize(("width", "is_twin"), [(10, True), (4, False)])
def test_a_piece_away_from_the_trajectories_is_a_twin_only_if_it_is_as_large_as_the_object(width, is_twin):
    mask = np.zeros((20, 50), bool)
    mask[5:15, 5:15] = mask[5:15, 30 : 30 + width] = True
    twins = twins_in(mask, Patch.covering((20, 50), (20, 50)), np.array([3, 3, 18, 18]), largest_area=100)
    assert twins.sum() == twins[:, 30:].sum() == 100 * is_twin
