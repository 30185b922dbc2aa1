"""Edits with the learned presets: what is tracked again, and that objects leave each other alone."""

import pickle

import numpy as np
import pytest
import torch

import stv_torch as stv
from tests.scenes import TWO, Watched, iou, scene

pytestmark = pytest.mark.usefixtures("light_presets")
VIDEO, TRUTH = scene(14, movers=TWO)
LONG, LONG_TRUTH = scene(30, movers=[(3, TWO[0][1], (8, 6), (2, 0))])


class Job:
    """A predictor that has tracked some masks, with a network that tells where it has looked since."""

    def __init__(self, prompts, video=VIDEO, truth=TRUTH):
        self.network = Watched(video)
        self.predictor = stv.VideoPredictor(anchors=self.network, every=3, device="cpu")
        self.state = self.predictor.init_state(video)
        for frame, name in prompts:
            self.give(frame, name, truth[frame] == name)
        self.before = self.masks()
        self.network.frames.clear()

    def give(self, frame, name, mask):
        self.predictor.add_new_mask(self.state, frame, name, mask)

    def masks(self):
        return self.predictor.result(self.state).masks


def test_a_correction_spreads_only_until_it_agrees_with_the_earlier_masks():
    job = Job([(0, 3)], LONG, LONG_TRUTH)
    job.give(15, 3, LONG_TRUTH[15] == 3)
    after = job.masks()
    assert sorted(job.network.frames) == [12, 18]
    assert torch.equal(after[:12], job.before[:12]) and torch.equal(after[19:], job.before[19:])


def test_a_correction_that_stays_visible_goes_on_to_the_end():
    job = Job([(0, 3)])
    job.give(4, 3, TRUTH[4] == 200)
    assert iou(job.masks()[4:] == 3, TRUTH[4:] == 200) > 0.9


def test_a_mask_of_something_else_starts_afresh():
    job = Job([(0, 3)], VIDEO[:8])
    job.give(0, 3, TRUTH[0] == 200)
    fresh = stv.segment(VIDEO[:8], {0: {3: TRUTH[0] == 200}}, every=3, device="cpu")
    assert torch.equal(job.masks(), fresh.masks)


def test_adding_correcting_or_removing_an_object_leaves_the_others_pixels():
    video, truth = scene(10, movers=[*TWO, (9, (220, 220, 60), (70, 4), (-1, 0))])
    job = Job([(0, 3), (0, 200)], video, truth)
    job.give(5, 9, truth[5] == 9)
    added = job.masks()
    assert iou(added == 9, truth == 9) > 0.9 and torch.equal(added * (added != 9), job.before)
    job.give(6, 3, truth[6] == 3)
    corrected = job.masks()
    assert torch.equal(corrected * (corrected != 3), added * (added != 3))
    job.network.frames.clear()
    job.predictor.remove_object(job.state, 200)
    assert torch.equal(job.masks(), corrected * (corrected != 200)) and not job.network.frames


def test_taking_an_edit_back_tracks_nothing_and_a_new_object_inherits_no_mask():
    job = Job([(0, 3), (0, 200)], VIDEO[:6])
    job.give(3, 3, TRUTH[0] == 3)
    job.predictor.clear_all_prompts_in_frame(job.state, 3, 3)
    assert torch.equal(job.masks(), job.before) and not job.network.frames
    job.predictor.remove_object(job.state, 3)
    job.give(0, 3, TRUTH[0] == 3)
    assert not (job.predictor.frame_result(job.state, 4).mask == 3).any()


def test_clearing_a_mark_tracks_only_up_to_its_neighbours():
    job = Job([(0, 3), (4, 3), (6, 3), (9, 3)])
    job.predictor.clear_all_prompts_in_frame(job.state, 6, 3)
    after = job.masks()
    assert job.network.frames and set(job.network.frames) <= {5, 6, 7, 8}
    assert torch.equal(after[:5], job.before[:5]) and torch.equal(after[9:], job.before[9:])


def test_an_object_that_is_given_later_is_not_swallowed_by_an_earlier_one():
    masks = stv.segment(VIDEO, {0: {3: TRUTH[0] == 3}, 9: {200: TRUTH[9] == 200}}).masks
    assert min(iou(masks == name, name == TRUTH) for name in (3, 200)) > 0.9


def test_a_part_stays_when_its_whole_is_given_and_the_whole_when_the_part_goes():
    video, truth = scene(7, movers=[(1, (210, 60, 50), (8, 8), (2, 0))], side=44)
    spot, spot_truth = scene(7, movers=[(2, (40, 70, 220), (22, 22), (2, 0))], side=14)
    video[spot_truth > 0] = spot[spot_truth > 0]
    job = Job([(0, 2)], video, spot_truth)
    for frame in (0, 3, 6):
        job.give(frame, 1, truth[frame] > 0)
    between = [1, 2, 4, 5]
    assert torch.equal(job.masks()[between] == 2, job.before[between] == 2)
    job.give(4, 2, truth[4] > 1)
    assert iou(job.masks()[4] == 1, truth[4] == 1) > 0.95
    job.predictor.remove_object(job.state, 2)
    assert iou(job.masks() == 1, truth == 1) > 0.95


def test_not_visible_empties_its_frames_and_the_object_comes_back():
    absent = {frame: {3: TRUTH[0] > 255} for frame in range(3, 7)}
    masks = stv.segment(VIDEO, {0: TRUTH[0], **absent}).masks
    shown = [0, 1, 2, *range(7, 14)]
    assert not (masks[3:7] == 3).any()
    assert iou(masks[shown] == 3, TRUTH[shown] == 3) > 0.9 and iou(masks == 200, TRUTH == 200) > 0.9


def test_a_hidden_object_is_found_again_whatever_is_corrected_meanwhile():
    movers = (3, (210, 60, 50), (2, 2), (0, 0)), (200, (40, 70, 220), (16, 38), (4, 0))
    video, truth = scene(16, movers=movers, side=16, wall=slice(40, 60))
    job = Job([(0, 3), (0, 200)], video, truth)
    job.give(7, 3, truth[7] == 3)
    assert not (truth[7] == 200).any() and iou(job.masks()[13:] == 200, truth[13:] == 200) > 0.7


def test_a_pickled_state_goes_on_from_its_last_anchor():
    predictor = stv.VideoPredictor(anchors=Watched(VIDEO), every=3, device="cpu")
    predictor.add_new_mask(state := predictor.init_state(VIDEO), 0, 3, TRUTH[0] == 3)
    list(predictor.propagate_in_video(state, 0, 7))
    copy = pickle.loads(pickle.dumps(state))
    looked_at = copy["_editor"]._preset.anchors.start.frames
    looked_at.clear()
    assert iou(predictor.result(copy).masks == 3, TRUTH == 3) > 0.9
    assert looked_at == [9, 12, 13]


def test_a_pickled_tracker_and_analysis_give_the_same_masks():
    tracker = stv.Tracker(anchors="facebook/sam2.1-hiera-tiny", every=2, device="cpu")
    for frame in range(3):
        tracker.step(VIDEO[frame], None if frame else TRUTH[0])
    copy = pickle.loads(pickle.dumps(tracker))
    for frame in (3, 4):
        mask = copy.step(VIDEO[frame]).mask
        assert torch.equal(mask, tracker.step(VIDEO[frame]).mask) and iou(mask > 0, TRUTH[frame] > 0) > 0.8
    for preset in ("fast", "paper"):
        analysis = stv.analyze(VIDEO[:4], preset=preset, device="cpu")
        masks = (own.segment(TRUTH[0]).masks for own in (pickle.loads(pickle.dumps(analysis)), analysis))
        assert np.array_equal(*masks)
