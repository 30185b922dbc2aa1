"""`anchors=` and `every=`."""

import numpy as np
import pytest
import torch

import stv_torch as stv
from tests.scenes import TWO, Watched, colour_network, iou, scene

pytestmark = pytest.mark.usefixtures("light_presets")
VIDEO, TRUTH = scene(11, movers=TWO)


@pytest.mark.parametrize(
    ("given", "every", "looked_at"),
    [([0], 4, [4, 8, 10]), ([6], 4, [2, 0, 10]), ([0, 4, 7, 10], 4, []), ([0], 1, list(range(1, 11)))],
)
def test_the_network_runs_on_one_frame_in_n_and_the_carrier_does_the_rest(given, every, looked_at):
    network = Watched(VIDEO)
    result = stv.segment(VIDEO, {frame: TRUTH[frame] for frame in given}, anchors=network, every=every)
    assert network.frames == looked_at
    assert [frame.index for frame in result if frame._packed.is_anchor] == sorted(looked_at)
    assert min(iou(result.masks[t] == name, TRUTH[t] == name) for name in (3, 200) for t in range(11)) > 0.85


def test_the_masks_follow_the_network_and_not_only_the_first_frame():
    def top_halves():
        network = colour_network()

        def step(frame, given):
            masks = network(frame, given)
            return {name: mask & (mask.cumsum(0) <= 10) for name, mask in masks.items()}

        return step

    masks = stv.segment(VIDEO, TRUTH[0], anchors=top_halves, every=3).masks
    assert (masks[7] == 3).sum() == pytest.approx(200, abs=50)


FORMS = {
    "logits": lambda mask: torch.from_numpy(mask * 9.0 - 4)[None],
    "probabilities": lambda mask: mask * 0.8 + 0.1,
    "bytes": lambda mask: mask.astype(np.uint8) * 255,
}


@pytest.mark.parametrize("form", FORMS)
def test_masks_logits_and_probabilities_are_all_taken(form):
    def start():
        network = colour_network()
        return lambda *shown: {np.int64(name): FORMS[form](mask) for name, mask in network(*shown).items()}

    tracker = stv.Tracker(anchors=start, every=2)
    masks = [tracker.step(VIDEO[t], None if t else TRUTH[0]).mask for t in range(3)]
    assert iou(masks[2] == 200, TRUTH[2] == 200) > 0.9


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda *_: 1 / 0, "on frame 0 raised ZeroDivisionError"),
        (lambda *_: TRUTH[0], "must return {id: mask or logits}, got ndarray"),
        (lambda *_: {7: TRUTH[0]}, r"returned the id 7, but the objects are \[3, 200\]"),
        (lambda *_: {3: TRUTH[0].T}, r"on frame 2 .* shape \(64, 96\) for object 3, got shape \(96, 64\)"),
        (lambda *_: {3: np.full((64, 96), np.nan)}, "NaN"),
        (None, "must return step"),
    ],
)
def test_a_faulty_network_gets_a_clear_error(step, words):
    with pytest.raises(stv.InputError, match=words):
        stv.segment(VIDEO[:3], TRUTH[0], anchors=lambda: step)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"every": 0}, "1 or more, got 0"),
        ({"every": 2.5}, "whole number"),
        ({"anchors": 3}, "got int"),
        ({"every": 4, "preset": "paper"}, "'paper' has no anchors"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(stv.InputError, match=words):
        stv.segment(VIDEO, TRUTH[0], **options)
