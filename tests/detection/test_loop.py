import json

import numpy as np
import pytest

import stv_torch as stv
from tests.scenes import iou, scene, write_frames

# The third comes in from the left, and is whole from frame 7 on.
MOVERS = (
    (1, (210, 60, 50), (8, 2), (2, 0)),
    (2, (40, 70, 220), (70, 22), (-1, 0)),
    (3, (230, 220, 60), (-21, 43), (3, 0)),
)
VIDEO, TRUTH = scene(12, movers=MOVERS, side=18)


def box_of(mask):
    rows, columns = np.nonzero(mask)
    return [int(columns.min()), int(rows.min()), int(columns.max()) + 1, int(rows.max()) + 1]


def seen_on(frame):
    """The first object is missed just when the third is first found. The order keeps changing."""
    keys = [1, 2] if frame < 8 else [3, 2] if frame < 10 else [1, 2, 3]
    return keys[:: -1 if frame % 2 else 1]


def number_of(pixels):
    return next(frame for frame, own in enumerate(VIDEO) if np.array_equal(own, pixels))


def detect(pixels):
    frame = number_of(pixels)
    pixels[:] = 0  # A detector may draw on its frame.
    keys = seen_on(frame)
    return {"masks": [TRUTH[frame] == key for key in keys], "labels": ["toy"] * len(keys)}


def assert_follows(masks, first_of_late=5):
    masks = np.asarray(masks)
    assert np.unique(masks).tolist() == [0, 1, 2, 3]
    for key, first in ((1, 0), (2, 0), (3, first_of_late)):
        assert min(iou(masks[t] == key, TRUTH[t] == key) for t in range(first, len(TRUTH))) > 0.6


@pytest.mark.usefixtures("light_presets")
def test_a_miss_changes_nothing_and_a_late_object_is_followed_back():
    asked = []
    result = stv.segment(
        VIDEO, detector=lambda pixels: asked.append(number_of(pixels)) or detect(pixels), every=4
    )
    assert asked == [0, 4, 8, 11]
    assert result.object_names == ["toy"] * 3
    assert_follows(result.masks)


@pytest.mark.usefixtures("light_presets")
@pytest.mark.parametrize("way", ["tracker", "iterator"])
def test_live_frames_gain_an_object_when_it_is_detected(way):
    if way == "tracker":
        run = stv.Tracker(detector=detect, every=4)
        frames = [run.step(pixels) for pixels in VIDEO]
    else:
        frames = list(run := stv.stream(iter(VIDEO), detector=detect, every=4))
    assert ([len(frame.confidence) for frame in frames], run.object_names) == ([2] * 8 + [3] * 4, ["toy"] * 3)
    assert_follows([frame.mask.numpy() for frame in frames], first_of_late=8)


@pytest.mark.usefixtures("light_presets")
@pytest.mark.filterwarnings("error::stv_torch.InputWarning")
@pytest.mark.parametrize("has_outlines", [False, True])
def test_a_detectors_file_is_matched_to_the_tracked_masks(tmp_path, has_outlines):
    entries = []
    for frame in range(len(VIDEO)):
        for x0, y0, x1, y1 in (box_of(TRUTH[frame] == key) for key in seen_on(frame)):
            outline = {"segmentation": [[x0, y0, x1, y0, x1, y1, x0, y1]]} if has_outlines else {}
            place = {"image_id": f"{frame:05d}", "bbox": [x0, y0, x1 - x0, y1 - y0], **outline}
            entries.append({"category_id": 17, "score": 0.9, **place})
    (tmp_path / "found.json").write_text(json.dumps(entries))
    result = stv.segment(
        write_frames(tmp_path / "frames", VIDEO),
        tmp_path / "found.json",
        preset="fast" if has_outlines else "paper",
    )
    assert result.object_names == ["class 17"] * 3
    assert_follows(result.masks)
    if has_outlines:
        assert np.array_equal(result.masks[10:], TRUTH[10:])


def fooled_by(answer):
    """An anchor model that answers for an object with the true object `answer(given one, frame)`."""

    def start():
        given_as = {}

        def step(pixels, given):
            frame = number_of(pixels)
            given_as.update({key: int(np.median(TRUTH[frame][mask])) for key, mask in given.items()})
            return {key: TRUTH[frame] == answer(key, true, frame) for key, true in given_as.items()}

        return step

    return start


@pytest.mark.usefixtures("light_presets")
def test_an_object_that_the_tracker_lost_is_found_under_its_own_id():
    def both(pixels):
        return [TRUTH[number_of(pixels)] == key for key in (1, 2)]

    anchors = fooled_by(lambda key, true, frame: 99 if (key, frame) == (1, 8) else true)
    result = stv.segment(VIDEO, detector=both, anchors=anchors, every=4)
    assert result.object_ids == [1, 2]
    assert min(iou(found == 1, true == 1) for found, true in zip(result.masks, TRUTH, strict=True)) > 0.6


@pytest.mark.usefixtures("light_presets")
def test_a_late_object_does_not_take_over_a_look_alike_when_it_is_followed_back():
    anchors = fooled_by(lambda _, true, frame: 2 if true == 3 and frame < 5 else true)
    result = stv.segment(VIDEO, detector=detect, anchors=anchors, every=4)
    assert_follows(result.masks, first_of_late=8)


def test_a_detector_that_finds_nothing_says_so(tmp_path):
    with pytest.warns(stv.InputWarning, match="found no object"):
        result = stv.segment(VIDEO[:3], detector=lambda _: [], preset="paper")
    assert (result.object_ids, result.masks.shape, bool(result.masks.any())) == ([], (3, 64, 96), False)
    result.save(tmp_path, ["indexed", "coco"])
    assert stv.open_result(tmp_path, VIDEO[:3]).object_ids == []


@pytest.mark.parametrize(
    ("detector", "words"), [(None, "no object is given"), ("person", "must be a function")]
)
def test_objects_must_come_from_somewhere(detector, words):
    with pytest.raises(stv.InputError, match=words):
        stv.segment(VIDEO, detector=detector, preset="paper")
