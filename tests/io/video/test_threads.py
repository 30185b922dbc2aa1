import os
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

import stv_torch as stv
from stv_torch.io.video import files as video_file
from stv_torch.io.video.sources import open_video
from tests.scenes import read_masks, scene, write_video

VIDEO, TRUTH = scene(60, movers=[(1, (210, 60, 50), (4, 20), (1, 0))])


@pytest.fixture
def movie(tmp_path):
    return write_video(tmp_path / "a.mp4", VIDEO, options={"g": "12"})


@pytest.fixture
def decoded(monkeypatch):
    """Makes the decoder pause at random, and counts how often it gives each frame."""
    counts, frames, pauses = Counter(), video_file._frames, random.Random(0)

    def slowly(*arguments):
        for index, frame in frames(*arguments):
            time.sleep(pauses.uniform(0, 0.004))
            counts[index] += 1
            yield index, frame

    monkeypatch.setattr(video_file, "_frames", slowly)
    return counts


def test_threads_may_share_a_video(movie, decoded):
    plain, shared = open_video(movie), open_video(movie)
    expected, order = [plain.read(t) for t in range(60)], np.random.default_rng(0).permutation(60)[:24]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(np.array_equal, pool.map(shared.read, order.tolist()), (expected[t] for t in order)))


@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_a_run_with_exports_decodes_each_frame_once(tmp_path, movie, decoded, preset):
    stv.stream(movie, TRUTH[0], preset=preset).save(tmp_path / "out", ["indexed", "cutout", "overlay"])
    assert decoded == Counter(range(60))
    video = open_video(movie)
    for index, cutout in enumerate(read_masks(tmp_path / "out/cutout/1")):
        shown = cutout[..., 3] == 255
        assert shown.any() and np.array_equal(cutout[shown, :3], video.read(index)[shown])


def test_the_predictor_decodes_each_frame_once(movie, decoded):
    predictor = stv.VideoPredictor(preset="fast")
    state = predictor.init_state(movie)
    predictor.add_new_mask(state, 0, 1, TRUTH[0])
    assert sum(1 for _ in predictor.propagate_in_video(state)) == 60
    assert decoded == Counter(range(60))


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="needs /proc")
def test_a_result_does_not_hold_the_file_open(movie):
    result = stv.segment(movie, TRUTH[0], preset="fast", frames=range(4))
    result[2].probabilities()
    assert str(movie) not in {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}


def test_a_file_that_was_replaced_is_not_read(movie):
    video = open_video(movie)
    write_video(movie, VIDEO[::-1], options={"g": "12"})
    with pytest.raises(stv.InputError, match="no longer be read"):
        video.read(3)


def test_a_flow_function_is_never_called_twice_at_once():
    inside, overlaps = [], []

    def flow(first, second):
        inside.append(1)
        time.sleep(0.02)
        overlaps.append(len(inside))
        inside.pop()
        return torch.zeros_like(first[:, :2])

    stv.segment(VIDEO[:40], {0: TRUTH[0], 39: TRUTH[39]}, preset="fast", flow=flow)
    assert set(overlaps) == {1}
