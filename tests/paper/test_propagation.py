"""The paper's way from masks to every frame: its sweeps, and how they meet."""

from itertools import repeat

import numpy as np
import pytest
import torch

import stv_torch as stv
from stv_torch.core.keyframes import Keyframe
from stv_torch.paper.sweeps.passes import Pass
from stv_torch.paper.sweeps.sweep import Change
from tests.scenes import TWO, iou, scene

VIDEO, TRUTH = scene(11, movers=TWO)


def test_a_mask_on_a_middle_frame_goes_both_ways():
    masks = stv.segment(VIDEO[:7], {3: TRUTH[3]}, preset="paper").masks
    assert min(iou(masks[t] == name, TRUTH[t] == name) for t in (0, 6) for name in (3, 200)) > 0.8


def test_a_correction_changes_nothing_beyond_the_masks_beside_it():
    predictor = stv.VideoPredictor(preset="paper", device="cpu")
    state = predictor.init_state(VIDEO)
    for frame in (0, 3, 8):
        predictor.add_new_mask(state, frame, 3, TRUTH[frame] == 3)
    before = predictor.result(state).masks
    predictor.add_new_mask(state, 5, 3, TRUTH[5] > 0)
    after = predictor.result(state).masks
    assert torch.equal(after[8:], before[8:]) and torch.equal(after[:4], before[:4])
    assert (after[4][TRUTH[4] == 200] == 3).float().mean() > 0.3


def test_a_small_correction_has_not_faded_while_it_still_shows():
    change = Change(np.array([True, False]), np.array([0.02, 0]))
    assert not change.has_faded(np.array([0.02, 0])) and change.has_faded(np.array([0.004, 0.5]))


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
    masks = stv.segment(VIDEO, {0: first, 10: {corrected: last == corrected}}, preset="paper").masks
    assert masks[1:5, 20, 40].tolist() == [2] * 4
    assert masks[6:10, 20, 40].tolist() == [1] * 4
