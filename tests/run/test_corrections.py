from dataclasses import replace
from itertools import repeat
from unittest import mock

import numpy as np
import pytest
import torch

import stv_torch as stv
from stv_torch.core.grids import near_boundary
from stv_torch.core.keyframes import Keyframe
from stv_torch.learning.follower import LearnedFollower
from stv_torch.learning.training.augmentation import ReferenceFrame
from stv_torch.learning.training.replay import ReplayBuffer
from stv_torch.motion.flow import Dis
from stv_torch.presets import PRESETS
from stv_torch.run.sweeps.passes import Pass
from stv_torch.run.sweeps.sweep import Change, Sweep
from tests.scenes import TWO, iou, scene

pytestmark = pytest.mark.usefixtures("light_presets")
VIDEO, TRUTH = scene(14, movers=TWO)
REAL_FAST = PRESETS["fast"]
PASTING = replace(PRESETS["fast"], appearance=replace(PRESETS["fast"].appearance, paste_every=1))


def spy(monkeypatch, owner, name):
    calls = mock.create_autospec(getattr(owner, name), side_effect=getattr(owner, name))
    monkeypatch.setattr(owner, name, calls)
    return calls


def tracked(prompts, video=VIDEO, truth=TRUTH, preset="fast"):
    predictor = stv.VideoPredictor(preset=preset, device="cpu")
    state = predictor.init_state(video)
    for frame, name in prompts:
        predictor.add_new_mask(state, frame, name, truth[frame] == name)
    return predictor, state, predictor.result(state)


def test_a_correction_costs_the_frames_up_to_its_neighbours(monkeypatch):
    first_trainings = spy(monkeypatch, ReplayBuffer, "__init__")
    predictor, state, before = tracked([(0, 3), (0, 200), (3, 3), (9, 3)])
    looks, flows = spy(monkeypatch, LearnedFollower, "_look"), spy(monkeypatch, Dis, "__call__")
    predictor.add_new_mask(state, 6, 3, TRUTH[6] == 3)
    after = predictor.result(state)
    assert sorted(call.args[3] for call in looks.call_args_list) == [4, 5, 7, 8]
    assert (first_trainings.call_count, flows.call_count) == (1, 0)
    assert torch.equal(after.masks[9:], before.masks[9:]) and torch.equal(after.masks[:4], before.masks[:4])
    assert min(iou(after.masks == name, name == TRUTH) for name in (3, 200)) > 0.9


def test_the_next_frame_comes_at_once_and_the_sweeps_stop_where_they_agree(monkeypatch):
    predictor, state, before = tracked([(0, 3), (0, 200)])
    looks = spy(monkeypatch, LearnedFollower, "_look")
    monkeypatch.setattr(Change, "has_faded", lambda *_: True)
    predictor.add_new_mask(state, 7, 3, TRUTH[7] == 3)
    list(predictor.propagate_in_video(state, 7, 1))
    assert [call.args[3] for call in looks.call_args_list] == [8]
    after = predictor.result(state)
    assert sorted(call.args[3] for call in looks.call_args_list) == [3, 4, 5, 6, 8, 9, 10, 11]
    assert torch.equal(after.confidence[[1, 2, 12, 13]], before.confidence[[1, 2, 12, 13]])


def test_the_sweeps_stop_soon_after_a_part_that_the_tracker_cannot_keep(monkeypatch):
    """With the real `has_faded`. The object is large, as the grids' own noise would hide the fading."""
    video, truth = scene(14, (96, 160), [(3, (210, 60, 50), (8, 16), (1, 0))], side=64)
    video[1, 26:70, 100:144] = video[1, 26:70, 19:63]  # A twin of the object, on this frame alone.
    predictor, state, before = tracked([(0, 3)], video, truth, REAL_FAST)
    steps = spy(monkeypatch, Sweep, "put")
    mask = truth[1] == 3
    mask[26:70, 100:144] = True
    predictor.add_new_mask(state, 1, 3, mask)
    after = predictor.result(state)
    assert 5 <= max(call.args[1] for call in steps.call_args_list) < 11
    assert torch.equal(after.confidence[11:], before.confidence[11:])


def test_removing_an_object_or_taking_an_edit_back_tracks_nothing(monkeypatch):
    predictor, state, before = tracked([(0, 3), (0, 200)], VIDEO[:6])
    steps = spy(monkeypatch, Sweep, "put")
    predictor.add_new_mask(state, 3, 3, TRUTH[0] == 3)
    predictor.clear_all_prompts_in_frame(state, 3, 3)
    predictor.add_new_mask(state, 2, 9, TRUTH[2] == 0)
    predictor.remove_object(state, 9)
    assert torch.equal(predictor.result(state).masks, before.masks)
    predictor.remove_object(state, 3)
    after = predictor.result(state)
    assert torch.equal(after.masks, before.masks * (before.masks == 200))
    assert (after.confidence.tolist(), steps.call_count) == (before.confidence[:, 1:].tolist(), 0)
    predictor.add_new_mask(state, 0, 3, TRUTH[0] == 3)
    assert not (predictor.frame_result(state, 4).mask == 3).any(), "a new object got a removed one's masks"
    assert iou(predictor.result(state).masks == 3, TRUTH[:6] == 3) > 0.9


def test_clearing_a_mark_costs_the_frames_up_to_its_neighbours(monkeypatch):
    predictor, state, before = tracked([(0, 3), (4, 3), (6, 3), (8, 3)], VIDEO[:11])
    steps = spy(monkeypatch, Sweep, "put")
    predictor.clear_all_prompts_in_frame(state, 6, 3)
    after = predictor.result(state)
    assert {call.args[1] for call in steps.call_args_list} == {5, 6, 7}
    assert torch.equal(after.masks[:5], before.masks[:5]) and torch.equal(after.masks[8:], before.masks[8:])


def test_a_long_absence_is_learned_from_its_ends_alone(monkeypatch):
    passes = spy(monkeypatch, Pass, "__init__")
    absent = {frame: {3: TRUTH[0] > 255} for frame in range(2, 7)}
    masks = stv.segment(VIDEO[:8], {0: TRUTH[0], **absent}, preset="fast").masks
    assert {tuple(call.args[3]) for call in passes.call_args_list} == {(0, 2, 6)}
    assert not (masks[2:7] == 3).any() and iou(masks == 200, TRUTH[:8] == 200) > 0.85


def test_a_small_correction_has_not_faded_while_it_still_shows():
    change = Change(np.array([True, False]), np.array([0.02, 0]))
    assert not change.has_faded(np.array([0.02, 0])) and change.has_faded(np.array([0.004, 0.5]))


def test_a_mask_of_something_else_starts_afresh():
    predictor, state, _ = tracked([(0, 3)], VIDEO[:4])
    predictor.add_new_mask(state, 0, 3, TRUTH[0] == 200)
    fresh = stv.segment(VIDEO[:4], {0: {3: TRUTH[0] == 200}}, preset="fast", device="cpu")
    assert torch.equal(predictor.result(state).masks, fresh.masks)


@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_the_backward_sweep_knows_the_other_objects(preset, monkeypatch):
    runs = spy(monkeypatch, Pass, "run")
    stv.segment(VIDEO[:5], {0: TRUTH[0], 4: {3: TRUTH[4] == 3}}, preset=preset, device="cpu")
    (seed,) = [call.args[1] for call in runs.call_args_list if call.args[2:] == (4, 0)]
    assert seed.areas() == pytest.approx([400, 400], rel=0.2)


def test_an_object_that_is_hidden_on_the_corrected_frame_is_found_again():
    movers = (3, (210, 60, 50), (2, 2), (0, 0)), (200, (40, 70, 220), (16, 38), (4, 0))
    video, truth = scene(16, movers=movers, side=16, wall=slice(40, 60))
    predictor, state, _ = tracked([(0, 3), (0, 200)], video, truth)
    assert not (truth[7] == 200).any()
    predictor.add_new_mask(state, 7, 3, truth[7] == 3)
    assert iou(predictor.result(state).masks[13:] == 200, truth[13:] == 200) > 0.7


@pytest.mark.parametrize("corrected", [1, 2])
def test_a_part_that_changes_hands_does_so_on_the_frames_before_too(corrected, monkeypatch):
    first = np.zeros(TRUTH[0].shape, np.uint8)
    first[10:30, 10:30], first[10:30, 30:70] = 1, 2
    last = first.copy()
    last[10:30, 30:50] = 1
    ahead, back = (Keyframe(torch.from_numpy(ids), torch.ones(3, dtype=bool)).seed() for ids in (first, last))
    monkeypatch.setattr(
        Pass, "run", lambda _, seed, start, end: repeat(ahead if end else back, abs(end - start))
    )
    masks = stv.segment(VIDEO[:11], {0: first, 10: {corrected: last == corrected}}, preset="fast").masks
    assert masks[1:5, 20, 40].tolist() == [2] * 4
    assert masks[6:10, 20, 40].tolist() == [1] * 4


@pytest.mark.parametrize("by_clicks", [True, False])
@pytest.mark.parametrize("at_once", [True, False])
def test_a_mask_that_clicks_have_mended_is_not_taken_for_exact(by_clicks, at_once, monkeypatch):
    pastes, copies = spy(monkeypatch, ReferenceFrame, "pasted"), spy(monkeypatch, ReferenceFrame, "copies")
    video, truth, click = VIDEO[:8], TRUTH[:8] == 3, {"points": [(44, 30)], "labels": [1]}
    if at_once:
        stv.segment(video, {0: truth[0], 2: stv.Prompt(**click) if by_clicks else truth[2]}, preset=PASTING)
    else:
        predictor = stv.VideoPredictor(preset=PASTING)
        predictor.add_new_mask(state := predictor.init_state(video), 0, 1, truth[0])
        predictor.result(state)
        if by_clicks:
            predictor.add_new_points_or_box(state, 2, 1, **click)
        else:
            predictor.add_new_mask(state, 2, 1, truth[2])
        predictor.result(state)
    later = copies.call_args.args[0]
    assert any(call.args[0] is later for call in pastes.call_args_list) != by_clicks
    example = next(later.copies(0))
    assert example.usable[near_boundary(example.labels, 1)].any() != by_clicks
    assert example.usable[example.labels == 1].any()
