"""Cuts, distractors and fast objects, and what confidence says of them."""

import numpy as np
import pytest
import torch

import stv_torch as stv
from tests.scenes import TWO, iou, scene, texture, write_frames, write_indexed

RED = (210, 60, 50)


def cut_away(frames, away):
    """A clip whose frames `away` show another scene, with something red in it."""
    video, truth = scene(frames, movers=[(1, RED, (8, 20), (3, 0))])
    video[away], truth[away] = texture(64, 96, (190, 120, 170), 5), 0
    video[away, 30:50, 40:60] = texture(20, 20, (200, 70, 60), 6)
    return video, truth


@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_another_scene_is_doubted_and_named(preset):
    video, truth = cut_away(10, slice(6, None))
    result = stv.segment(video, truth[0], preset=preset)
    assert result.confidence[6:].max() < 0.5 < result.confidence[:5].min()
    assert result.frames_to_correct()[0] >= 6


def test_an_object_is_found_again_when_its_scene_returns():
    video, truth = cut_away(18, slice(3, 14))
    result = stv.segment(video, truth[0], preset="fast")
    assert min(iou(result.masks[t], truth[t]) for t in range(14, 18)) > 0.8
    assert result.confidence[-1] > 0.5


def test_a_look_alike_that_passes_behind_is_let_go():
    video, truth = scene(20, (80, 144), [(2, RED, (110, 34), (-5, 0)), (1, RED, (14, 22), (4, 0))])
    masks = stv.segment(video, truth[0] == 1, preset="fast").masks
    assert iou(masks[-3:], truth[-3:] == 1) > 0.8


def test_a_small_object_that_moves_further_than_its_size_is_followed():
    video, truth = scene(10, (120, 200), [(1, RED, (6, 40), (19, 2))], side=11)
    masks = stv.segment(video, truth[0], preset="fast").masks
    assert min(iou(masks[t], truth[t]) for t in range(3, 10)) > 0.6


def test_the_object_to_correct_is_named(tmp_path, stv_cli):
    video, truth = scene(12, movers=TWO)
    video[7:][truth[7:] == 200] = scene(12, movers=[])[0][7:][truth[7:] == 200]
    worst = stv.segment(video, truth[0], preset="fast").frames_to_correct()[0]
    assert (worst >= 7, worst.object_id) == (True, 200)
    files = write_frames(tmp_path / "frames", video), write_indexed(tmp_path / "a.png", truth[0])
    _, out, err = stv_cli("segment", *files, "-o", tmp_path / "out", "--preset", "fast")
    assert f"frame {worst} (object 200" in out
    assert "object 200 is probably lost or hidden on frames 7 to 11" in err and "object 3 " not in err


def test_confidence_is_lower_where_the_two_ends_disagree():
    video, truth = scene(9, movers=TWO)
    swapped = np.choose(np.searchsorted([0, 3, 200], truth[8]), [0, 200, 3])
    agreeing, clashing = (
        stv.segment(video, {0: truth[0], 8: last}, preset="fast").confidence for last in (truth[8], swapped)
    )
    assert torch.all(clashing[4] < 0.6) and torch.all(agreeing[4] > 0.8)


def test_something_else_that_comes_in_where_an_object_has_left_is_not_taken_for_it_in_silence():
    video, truth = scene(16, movers=[(1, RED, (60, 20), (7, 0)), (2, (220, 160, 40), (140, 24), (-6, 0))])
    result = stv.segment(video, truth[0] == 1, preset="fast")
    assert result.confidence[10:].max() < 0.5


def test_a_tracker_keeps_off_background_that_lay_some_way_from_the_object():
    video, truth = scene(7, (64, 160), [(1, RED, (8, 20), (4, 0))])
    video[:, 10:54, 53:60] = texture(44, 7, (220, 150, 60), 3)
    tracker = stv.Tracker(preset="fast")
    masks = [tracker.step(frame, None if t else truth[0]).mask for t, frame in enumerate(video)]
    assert min(map(iou, masks, truth)) > 0.85


def test_an_object_that_returns_is_found_though_something_else_has_come_in_where_it_left():
    leaving, other = (1, RED, (150, 4), (8, 0)), (2, (220, 160, 40), (215, 4), (-3, 0))
    video, truth = scene(36, (96, 192), [leaving, other, (3, RED, (-110, 70), (4.5, 0))])
    result = stv.segment(video, truth[0] == 1, preset="fast")
    assert result.masks[-1].numpy()[truth[-1] == 3].mean() > 0.7
