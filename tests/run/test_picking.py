import numpy as np
import pytest
import torch

from stv_torch.run.confidence import frames_to_correct


def picks(scores, count=1, given=None):
    """For (T, N) scores of the objects 1 to N, which by default all have a mask on the first frame."""
    objects = scores.shape[1]
    given = given or {0: [True] * objects}
    scores = scores.copy()
    for frame, is_marked in given.items():
        scores[frame, is_marked] = 1
    found = frames_to_correct(torch.from_numpy(scores), given, count, range(1, objects + 1))
    return [(int(frame), frame.object_id) for frame in found]


def test_the_worst_frame_comes_first_and_its_neighbours_are_passed_over():
    scores = np.full((100, 1), 0.95)
    scores[10:13, 0] = 0.2, 0.1, 0.2
    scores[52] = 0.3
    scores[90] = 0.6
    assert picks(scores, 3) == [(11, 1), (52, 1), (90, 1)]


def test_a_broken_object_does_not_hide_behind_many_that_are_a_little_off():
    scores = np.full((100, 13), 0.98)
    scores[10:45, 1:] = 0.85
    scores[65:, 0] = 0.3
    ((frame, object_id),) = picks(scores)
    assert frame >= 65 and object_id == 1


def test_a_frame_is_offered_only_for_objects_that_are_not_marked_there():
    scores = np.tile([0.2, 0.9], (4, 1))
    given = {0: [True, True], 1: [True, False], 2: [False, True], 3: [True, True]}
    assert sorted(picks(scores, 9, given)) == [(1, 2), (2, 1)]


def test_even_doubt_gives_spread_frames_that_look_after_the_end_too():
    frames = sorted(frame for frame, _ in picks(np.full((100, 1), 0.8), 3))
    assert np.diff([0, *frames]).min() >= 12 and frames[-1] >= 75


def test_frames_before_the_first_mask_are_offered():
    assert picks(np.full((60, 1), 0.8), 1, {59: [True]})[0][0] < 35


@pytest.mark.parametrize(("frames", "objects", "found"), [(1, 1, 0), (2, 1, 1), (5, 0, 0), (5000, 2, 3)])
@pytest.mark.filterwarnings("error")
def test_videos_of_any_length(frames, objects, found):
    assert len({frame for frame, _ in picks(np.ones((frames, objects)), 3)}) == found
