"""Floors on J for short real clips, with the real presets and models."""

import numpy as np
import pytest

import stv_torch as stv
from benchmarks.common import mean_j
from stv_torch.evaluation.datasets import read_ids
from stv_torch.io.images import list_images


@pytest.mark.parametrize(
    ("folder", "clip", "preset", "floor"),
    [("DAVIS17", "judo", "accurate", 0.84), ("DAVIS", "rollerblade", "fast", 0.8)],
)
def test_a_real_clip_keeps_its_j(data, folder, clip, preset, floor):
    files = list_images(data / folder / "Annotations/480p" / clip)[:11]
    truth = np.array([read_ids(path, folder == "DAVIS").ids for path in files], np.uint8)
    result = stv.segment(data / folder / "JPEGImages/480p" / clip, truth[0], frames=range(11), preset=preset)
    assert mean_j(result.masks, truth) > floor


def test_refining_mends_a_coarse_mask_and_leaves_a_true_one_with_thin_parts(data):
    files = list_images(data / "DAVIS/JPEGImages/480p/swing")[:12]
    truth, coarse = (
        np.array([read_ids(data / folder / "swing" / f"{path.stem}.png", True).ids for path in files], bool)
        for folder in ("DAVIS/Annotations/480p", "published/fseg")
    )
    analysis = stv.analyze(files)
    assert mean_j(analysis.refine(coarse).masks, truth) > mean_j(coarse, truth) + 0.06
    assert np.array_equal(analysis.refine(truth).masks, truth)
