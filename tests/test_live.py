import gc
import itertools
import weakref
from dataclasses import replace

import numpy as np
import pytest
import torch

import stv_torch as stv
from stv_torch.io.video.live import LiveVideo
from stv_torch.presets import PRESETS
from tests.scenes import TWO, iou, read_masks, scene

pytestmark = pytest.mark.usefixtures("light_presets")
VIDEO, TRUTH = scene(7, movers=TWO)
FAST = {"preset": "fast", "device": "cpu"}


def camera(taken):
    """Uses one buffer for all frames."""
    buffer = VIDEO[0].copy()
    for frame in VIDEO:
        buffer[:] = frame
        taken.append(None)
        yield buffer


def test_a_stream_takes_frames_as_it_needs_them():
    taken, results = [], []
    for result in stv.stream(camera(taken), TRUTH[0], **FAST):
        assert len(taken) <= result.index + 2
        results.append(result)
    masks = torch.stack([result.mask for result in results])
    assert min(iou(masks == name, name == TRUTH) for name in (3, 200)) > 0.9
    assert torch.equal(results[1].probabilities().argmax(0) > 0, masks[1] > 0)


def test_a_stream_with_prompts_on_later_frames():
    prompts = {2: {200: TRUTH[2] == 200}, 4: {3: stv.Prompt(box=(16, 6, 35, 25))}}
    masks = np.stack([result.mask for result in stv.stream(camera([]), prompts, **FAST)])
    assert iou(masks == 200, TRUTH == 200) > 0.9 and iou(masks[4:] == 3, TRUTH[4:] == 3) > 0.75
    with pytest.raises(stv.InputError, match="frame 7 has a prompt"):
        list(stv.stream(camera([]), {7: TRUTH[0]}, **FAST))


@pytest.mark.parametrize(("preset", "frame"), [("paper", 0), ("fast", -1), ("fast", 0)])
def test_an_iterator_can_be_saved_whatever_it_needs(preset, frame, tmp_path):
    stv.stream(iter(VIDEO), {frame: TRUTH[frame]}, preset=preset, device="cpu").save(tmp_path)
    assert iou(read_masks(tmp_path) == 200, TRUTH == 200) > 0.8


def test_an_endless_stream_holds_a_bounded_number_of_frames(monkeypatch):
    monkeypatch.setattr("stv_torch.clip.footage._WORKING_FRAMES", 16)
    held, add = [], LiveVideo.add
    monkeypatch.setattr(LiveVideo, "add", lambda video, own: (held.append(weakref.ref(own)), add(video, own)))
    idle = replace(PRESETS["fast"].appearance, steps=0, first_steps=5, pixels=64 * 96)
    preset = replace(PRESETS["fast"], appearance=idle)
    stream = stv.stream(itertools.repeat(VIDEO[0]), TRUTH[0], preset=preset, device="cpu")
    assert [result.index for result in itertools.islice(stream, 70)] == list(range(70))
    gc.collect()
    assert sum(frame() is not None for frame in held) < 50


def test_the_tracker_takes_prompts_and_new_objects_on_any_frame():
    tracker = stv.Tracker(**FAST)
    prompts = {
        1: {200: stv.Prompt(box=(64, 38, 83, 57))},
        3: TRUTH[3] * (TRUTH[3] == 3),
        5: {200: TRUTH[5] == 200},
    }
    with torch.inference_mode():
        frames = torch.from_numpy(VIDEO).permute(0, 3, 1, 2) / 255
        results = [tracker.step(frame, prompts.get(index)) for index, frame in enumerate(frames)]
    masks = np.stack([result.mask for result in results])
    assert not masks[0].any() and results[0].probabilities().shape == (1, 64, 96)
    assert iou(masks[1:] == 200, TRUTH[1:] == 200) > 0.75 and iou(masks[3:] == 3, TRUTH[3:] == 3) > 0.9
    assert np.array_equal(masks[5] == 200, TRUTH[5] == 200)
    assert (tracker.object_ids, [len(result.confidence) for result in results[2:4]]) == ([3, 200], [1, 2])


def test_an_object_can_join_after_many_frames_and_corrections():
    tracker = stv.Tracker(**FAST)
    for index in range(14):
        tracker.step(VIDEO[0], {3: TRUTH[0] == 3} if index % 2 == 0 else None)
    tracker.step(VIDEO[1], {200: TRUTH[1] == 200})
    mask = tracker.step(VIDEO[2]).mask
    assert min(iou(mask == name, TRUTH[2] == name) for name in (3, 200)) > 0.9


def test_the_tracker_refuses_what_it_cannot_do_and_goes_on():
    with pytest.raises(stv.InputError, match="'paper' needs whole windows"):
        stv.Tracker(preset="paper")
    tracker = stv.Tracker(**FAST)
    tracker.step(VIDEO[0], TRUTH[0])
    with pytest.raises(stv.InputError, match="frame 1: is 96x32"):
        tracker.step(VIDEO[1, :32])
    with pytest.raises(stv.InputError, match="outside the frame"):
        tracker.step(VIDEO[1], {3: stv.Prompt(points=[(500, 1)])})
    result = tracker.step(VIDEO[1])
    assert result.index == 1 and iou(result.mask == 3, TRUTH[1] == 3) > 0.9


@pytest.mark.filterwarnings("ignore:.*may be inverted")
def test_objects_come_and_go_without_limit():
    tracker = stv.Tracker(**FAST)
    with pytest.raises(stv.InputError, match="no object 3"):
        tracker.remove_object(3)
    tiles = np.arange(64 * 96).reshape(64, 96) // 48
    for first in (1, 129, 257):
        tracker.step(VIDEO[0], {first + tile: tiles == tile for tile in range(128)})
        for name in tracker.object_ids:
            tracker.remove_object(name)
    assert tracker.step(VIDEO[0], {}).confidence.shape == (0,)
    tracker.step(VIDEO[0], {"cat": TRUTH[0] == 3, 500: TRUTH[0] == 200})
    before = tracker.step(VIDEO[1], [])
    cat = next(name for name in tracker.object_ids if name != 500)
    tracker.remove_object(cat)
    after = tracker.step(VIDEO[2], {})
    assert (tracker.object_ids, len(before.confidence), len(after.confidence)) == ([500], 2, 1)
    assert after.mask.unique().tolist() == [0, 500] and iou(after.mask == 500, TRUTH[2] == 200) > 0.9
    tracker.step(VIDEO[3], {cat: TRUTH[3] == 3})
    assert tracker.object_names == [f"object {cat}", "object 500"]
    assert iou(tracker.step(VIDEO[4]).mask == cat, TRUTH[4] == 3) > 0.9
