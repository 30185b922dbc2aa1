from unittest import mock

import numpy as np
import pytest

import stv_torch as stv
from stv_torch.learning.pace import Pace
from stv_torch.learning.training.replay import ReplayBuffer
from tests.scenes import iou, scene

CALM = {"dissent": np.zeros(2), "contact": np.zeros(2), "visible": np.ones(2)}


@pytest.mark.parametrize("trouble", [{"dissent": 0.4}, {"contact": 0.1}, {"visible": 0.6}, {"visible": 1.4}])
def test_trouble_with_any_object_ends_a_calm_stretch_at_once(trouble):
    pace = Pace()
    assert pace.interval(4) == 4
    for _ in range(3):
        pace.observe(**CALM)
    assert pace.interval(4) == 8
    pace.observe(**CALM | {sign: np.array([CALM[sign][0], value]) for sign, value in trouble.items()})
    assert pace.interval(4) == 4


def test_a_calm_video_is_learned_from_on_every_other_frame():
    video, truth = scene(20, movers=[(1, (210, 60, 50), (12, 20), (1, 0))])
    with mock.patch.object(
        ReplayBuffer, "add_frame", autospec=True, side_effect=ReplayBuffer.add_frame
    ) as spy:
        masks = stv.segment(video, truth[0], preset="fast").masks
    assert 9 <= spy.call_count <= 12
    assert iou(masks[-1], truth[-1]) > 0.9
