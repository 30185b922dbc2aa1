from unittest import mock

import numpy as np
import pytest
import torch

from stv_torch.core.devices import Helper
from stv_torch.core.keyframes import Keyframe
from stv_torch.learning.features.planner import ViewPlanner
from stv_torch.run.opening import OpenClip, Options


def square_at(x):
    labels = torch.zeros(480, 854, dtype=torch.uint8)
    labels[200:230, x : x + 30] = 1
    return Keyframe(labels, torch.ones(2, dtype=bool)).seed()


@pytest.mark.parametrize(("x", "looks"), [(110, 1), (400, 2)])
def test_a_view_that_was_begun_early_is_used_unless_the_object_has_left_it(x, looks):
    video = np.random.default_rng(0).integers(256, size=(3, 480, 854, 3), dtype=np.uint8)
    footage = OpenClip(video, Options.of("fast", device="cpu")).footage
    areas, see = square_at(100).areas(), mock.Mock(side_effect=lambda picture: picture)
    planner = ViewPlanner(footage, see, 480 * 854)
    with Helper(footage.device) as helper:
        planner.begin(2, square_at(100).patch, areas, helper)
        view = planner.view(2, square_at(x).patch, areas, is_wide=True)
        features = planner.image_features(2, view, helper)
    left, _, right, _ = view.picture.edges
    assert left < x and x + 30 < right < left + 300
    assert torch.equal(features.result(), view.look(footage, 2))
    assert see.call_count == looks
