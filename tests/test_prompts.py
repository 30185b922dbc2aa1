from fractions import Fraction

import numpy as np
import pytest
import torch

import stv_torch as stv
from tests.scenes import TWO, iou, read_masks, scene, write_frames, write_indexed, write_video

pytestmark = pytest.mark.usefixtures("light_presets")
VIDEO, TRUTH = scene(7, movers=TWO)
FAST = {"preset": "fast", "device": "cpu"}
BOXES = {3: (8, 6, 27, 25), 200: (66, 38, 85, 57)}


def opened(**options):
    predictor = stv.VideoPredictor(**{**FAST, **options})
    return predictor, predictor.init_state(VIDEO)


def in_box(frame, prompt):
    mask = np.zeros(frame.shape[:2], bool)
    mask[prompt.window(mask.shape) or (slice(0), slice(0))] = True
    return mask


@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_boxes_give_the_video_and_the_predictor_agrees(preset):
    prompts = {name: stv.Prompt(box=box) for name, box in BOXES.items()}
    result = stv.segment(VIDEO, {0: prompts}, preset=preset, device="cpu")
    assert result.object_ids == [3, 200]
    assert min(iou(result.masks == name, name == TRUTH) for name in BOXES) > 0.75
    predictor, state = opened(preset=preset)
    for name, box in BOXES.items():
        predictor.add_new_points_or_box(state, frame_idx=0, obj_id=name, box=np.array(box, np.float32))
    own = predictor.result(state, {3: "cat"})
    assert torch.equal(own.masks, result.masks) and torch.equal(own.confidence, result.confidence)
    assert own.object_names == ["cat", "object 200"]


@pytest.mark.parametrize(
    ("masks", "ids", "names"),
    [
        (stv.Prompt(box=BOXES[3]), [1], ["object 1"]),
        ([stv.Prompt(box=BOXES[3]), TRUTH[0] == 200], [1, 2], ["object 1", "object 2"]),
        ({"cat": stv.Prompt(box=BOXES[3])}, [1], ["cat"]),
        (
            {0: {1: stv.Prompt(box=BOXES[3], points=[(18, 16)]), 7: TRUTH[0] == 200}},
            [1, 7],
            ["object 1", "object 7"],
        ),
    ],
)
def test_a_prompt_goes_wherever_a_mask_does(masks, ids, names):
    stream = stv.stream(VIDEO, masks, **FAST)
    assert (stream.object_ids, stream.object_names) == (ids, names)
    assert iou(next(stream).mask == 1, TRUTH[0] == 3) > 0.75


@pytest.mark.parametrize(
    ("masks", "message"),
    [
        ({0: TRUTH[0], 4: {3: stv.Prompt(points=[(96, 3)])}}, "outside the frame"),
        (stv.Prompt(points=[(3, 3)], labels=[0]), "where object 1 is not"),
        ({0: {0: stv.Prompt(box=BOXES[3])}}, "0 is the background"),
    ],
)
def test_bad_prompts_fail_before_any_tracking(masks, message):
    with pytest.raises(stv.InputError, match=message):
        stv.stream(VIDEO, masks, **FAST)


def test_a_prompt_without_an_id_among_several_objects_warns():
    with pytest.warns(stv.InputWarning, match="which object"):
        stv.stream(VIDEO, {0: TRUTH[0], 3: stv.Prompt(box=BOXES[3])}, **FAST)


def test_a_click_corrects_the_tracked_mask():
    both, click = TRUTH[0] > 0, {"points": [(68, 48)], "labels": [0]}
    result = stv.segment(VIDEO, {0: both, 4: stv.Prompt(**click)}, **FAST)
    assert result.masks[4, 48, 68] == 0 and result.masks[4][TRUTH[4] == 200].sum() < 300
    assert result.masks[4][TRUTH[4] == 3].all(), "it did not start from the tracked mask"
    predictor, state = opened()
    predictor.add_new_mask(state, 0, 1, both)
    assert iou(predictor.result(state).masks[4] == 1, TRUTH[4] > 0) > 0.8
    logits = predictor.add_new_points_or_box(state, 4, 1, **click)[2]
    assert np.array_equal(logits[0, 0] > 0, result.masks[4] == 1)
    predictor.result(state)
    logits = predictor.add_new_points_or_box(state, 4, 1, [(26, 16)], [1])[2]
    assert np.array_equal(logits[0, 0] > 0, result.masks[4] == 1), "a new list of clicks undid a correction"


def test_a_click_off_the_object_never_starts_from_nothing():
    predictor, state = opened()
    predictor.add_new_mask(state, 0, 1, TRUTH[0] == 3)
    for _ in ("not yet tracked", "tracked from a click that was then cleared"):
        logits = predictor.add_new_points_or_box(state, 2, 1, [(80, 5)], [0])[2]
        assert iou(logits[0, 0] > 0, TRUTH[2] == 3) > 0.9
        next(predictor.propagate_in_video(state, 2))
        predictor.clear_all_prompts_in_frame(state, 2, 1)


def test_old_points_are_kept_or_cleared_as_in_sam_2():
    asked = []
    predictor, state = opened(prompter=lambda frame, prompt: asked.append(prompt) or in_box(frame, prompt))
    predictor.add_new_points_or_box(state, 0, 1, box=BOXES[3])
    logits = predictor.add_new_points_or_box(state, 0, 1, [(10, 9)], [0], clear_old_points=False)[2]
    assert (logits[0, 0] > 0).sum() == 399 and logits[0, 0, 9, 10] < 0
    predictor.add_new_points(state, 0, 1, torch.tensor([[0.5, 0.25]]), [1], normalize_coords=False)
    assert asked[1:] == [
        stv.Prompt(box=BOXES[3], points=[(10, 9)], labels=[0]),
        stv.Prompt(points=[(48, 16)]),
    ]
    logits = predictor.add_new_points_or_box(state, 0, 2, box=(40, 10, 60, 30))[2]
    assert logits[:, 0, 16, 48].gt(0).tolist() == [True, False], "a click did not hold"
    for wrong in ({}, {"points": [(1, 1)]}, {"box": BOXES[3], "clear_old_points": False}, {"box": [99] * 4}):
        with pytest.raises(ValueError):
            predictor.add_new_points_or_box(state, 0, 9, **wrong)
    assert predictor.result(state).object_ids == state["obj_ids"] == [1, 2]


def test_a_prompter_may_give_logits_but_not_a_tuple():
    def logits(frame, prompt):
        assert np.array_equal(frame, VIDEO[2])
        return torch.tensor(TRUTH[2:3] == 200) * 8.0 - 4

    prompt = {2: stv.Prompt(box=BOXES[3])}
    masks = stv.analyze(VIDEO, **FAST).segment(prompt, prompter=logits).masks
    assert np.array_equal(masks[2], TRUTH[2] == 200)
    with pytest.raises(stv.InputError, match="prompter's mask"):
        stv.segment(VIDEO, prompt, prompter=lambda *given: (logits(*given), 0.9), **FAST)


def test_frame_result_shows_what_is_there_so_far():
    predictor, state = opened()
    assert predictor.frame_result(state, 0) is None
    for name in (200, 3):
        predictor.add_new_mask(state, 0, name, TRUTH[0] == name)
    assert np.array_equal(predictor.frame_result(state, 0).mask, TRUTH[0])
    assert predictor.frame_result(state, 3) is None
    before = predictor.result(state)[3]
    assert torch.equal(predictor.frame_result(state, 3).mask, before.mask)
    predictor.add_new_mask(state, 3, 3, TRUTH[1] == 3)
    after = predictor.frame_result(state, 3)
    assert np.array_equal(after.mask == 3, TRUTH[1] == 3) and torch.equal(
        after.mask == 200, before.mask == 200
    )
    assert after.confidence.tolist() == [1, before.confidence[1]]
    assert torch.equal(after.probabilities()[2] > 0.5, after.mask == 200)
    predictor.remove_object(state, 3)
    assert predictor.frame_result(state, 5).mask.unique().tolist() == [0, 200]


def test_boxes_and_points_on_the_command_line(tmp_path, stv_cli):
    command = (
        "segment",
        write_frames(tmp_path / "clip", VIDEO[:4]),
        "-o",
        tmp_path / "out",
        "--preset",
        "fast",
    )
    prompts = "--box", "8,6,27,25", "--box", "5=66,38,85,57", "--point", "5=70,48,0@2"
    assert stv_cli(*command, *prompts)[0] == 0
    masks = read_masks(tmp_path / "out")
    assert iou(masks == 1, TRUTH[:4] == 3) > 0.75 and masks[[0, 2], 48, 70].tolist() == [5, 0]
    mask = write_indexed(tmp_path / "mask.png", TRUTH[1])
    assert stv_cli(*command, mask, "--frame", 1, "--point", "200=70,48,0")[0] == 0
    masks = read_masks(tmp_path / "out")
    assert masks[1, 48, 70] == 0 and np.array_equal(masks[1] == 3, TRUTH[1] == 3)
    for wrong, words in [
        ((), "no object"),
        (("--box", "1,2,3"), "X0,Y0,X1,Y1"),
        (("--box", "5,5,5,9"), "empty"),
        (("--point", "1,2,3"), "X,Y"),
        (("--point", "1,2@9"), "not in the video"),
        ((mask, "--box", "1,2,30,40"), "say which"),
        ((*prompts, "--point", "9,9"), "say which"),
    ]:
        status, _, err = stv_cli(*command, *wrong)
        assert status == 2 and words in err, wrong


def rider_and_mount():
    """The rider's box lies within the mount's, and they move as one."""
    video, truth = scene(4, movers=[(1, (210, 60, 50), (26, 16), (2, 0))], side=32)
    rider, is_rider = scene(4, movers=[(2, (220, 170, 60), (36, 18), (2, 0))], side=14)
    video[is_rider > 0] = rider[is_rider > 0]
    return video, np.maximum(truth, is_rider), {1: (26, 16, 57, 47), 2: (36, 18, 49, 31)}


@pytest.mark.parametrize("clears", [False, True])
@pytest.mark.parametrize("prompter", [None, in_box])
@pytest.mark.parametrize("rider_is_boxed", [False, True])
def test_a_subtracting_click_takes_nothing_from_another_object(clears, prompter, rider_is_boxed):
    video, truth, boxes = rider_and_mount()
    predictor = stv.VideoPredictor(**FAST, prompter=prompter)
    state = predictor.init_state(video)
    predictor.add_new_points_or_box(state, 0, 1, box=boxes[1])
    rider = stv.Prompt(box=boxes[2]) if rider_is_boxed else truth[0] == 2
    before = predictor.add_new_mask(state, 0, 2, rider)[2][:, 0] > 0
    assert before[1].sum() > 100
    for point in ((31, 46), (56, 46)):
        after = predictor.add_new_points_or_box(state, 0, 1, [point], [0], clears)[2][:, 0] > 0
        assert torch.equal(after[1], before[1]) and not after[0, point[1], point[0]]


@pytest.mark.parametrize("first", [{"box": BOXES[3]}, {"points": [(18, 16)], "labels": [1]}])
def test_a_lone_subtracting_click_keeps_the_rest_of_the_object(first):
    predictor, state = opened()
    before = predictor.add_new_points_or_box(state, 0, 1, **first)[2] > 0
    after = predictor.add_new_points_or_box(state, 0, 1, [(80, 5)], [0])[2] > 0
    assert before.sum() > 300 and torch.equal(after, before)


def test_the_order_of_a_frames_boxes_does_not_matter():
    video, _, boxes = rider_and_mount()
    prompts = {name: stv.Prompt(box=box) for name, box in boxes.items()}
    masks = []
    for order in ((1, 2), (2, 1)):
        masks.append(next(stv.stream(video, {0: {name: prompts[name] for name in order}}, **FAST)).mask)
        predictor = stv.VideoPredictor(**FAST)
        state = predictor.init_state(video)
        for name in order:
            predictor.add_new_mask(state, 0, name, prompts[name])
        masks.append(predictor.frame_result(state, 0).mask)
    assert all(torch.equal(mask, masks[0]) for mask in masks) and masks[0].unique().tolist() == [0, 1, 2]


def test_a_box_on_an_anamorphic_video_is_told_of(tmp_path):
    def squeeze(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)

    video = write_video(tmp_path / "clip.mp4", VIDEO, prepare=squeeze)
    with pytest.warns(stv.InputWarning, match="stored at 96x64 and shown at 128x64"):
        stv.stream(video, stv.Prompt(box=BOXES[3]), **FAST)
