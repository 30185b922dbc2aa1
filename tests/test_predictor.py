from unittest import mock

import numpy as np
import pytest
import torch

import stv_torch as stv
from stv_torch.objects.bitmaps import Bitmap
from tests.scenes import TWO, iou, scene

pytestmark = pytest.mark.usefixtures("light_presets")
VIDEO, TRUTH = scene(7, movers=TWO)


def prompted(prompts, preset="paper"):
    predictor = stv.VideoPredictor(preset=preset, device="cpu", vos_optimized=False)
    state = predictor.init_state(video_path=VIDEO, offload_video_to_cpu=True, async_loading_frames=True)
    for frame, name in prompts:
        predictor.add_new_mask(inference_state=state, frame_idx=frame, obj_id=name, mask=TRUTH[frame] == name)
    return predictor, state


@pytest.mark.parametrize(
    ("prompts", "masks"),
    [
        ([(3, 200), (3, 3)], {3: TRUTH[3]}),
        ([(0, 3), (4, 200)], {0: (TRUTH[0] == 3) * 3, 4: (TRUTH[4] == 200) * 200}),
    ],
)
def test_it_gives_the_masks_of_segment(prompts, masks):
    predictor, state = prompted(prompts, "fast")
    found = torch.full(TRUTH.shape, -1)
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        for reverse in (False, True):
            for frame, names, logits in predictor.propagate_in_video(state, reverse=reverse):
                assert (names, logits.shape, logits.dtype) == (
                    [name for _, name in prompts],
                    (2, 1, 64, 96),
                    torch.float32,
                )
                assert logits.isfinite().all()
                found[frame] = ((logits[:, 0] > 0) * torch.tensor(names)[:, None, None]).sum(0)
    assert np.array_equal(found, stv.segment(VIDEO, masks, preset="fast", device="cpu").masks)


@pytest.mark.parametrize(
    ("options", "frames"),
    [
        ({}, [2, 3, 4, 5, 6]),
        ({"max_frame_num_to_track": 2}, [2, 3, 4]),
        ({"start_frame_idx": 5, "max_frame_num_to_track": 1, "reverse": True}, [5, 4]),
        ({"reverse": True}, [2, 1, 0]),
        ({"start_frame_idx": 0, "reverse": True}, []),
    ],
)
def test_frames_come_in_sam_2s_order(options, frames):
    predictor, state = prompted([(2, 3)])
    assert [output[0] for output in predictor.propagate_in_video(state, **options)] == frames


def test_adding_removing_and_resetting():
    predictor, state = prompted([(0, 3)])
    frame, names, logits = predictor.add_new_mask(state, 0, "cup", torch.from_numpy(TRUTH[0] == 200))
    assert (frame, names) == (0, [3, "cup"])
    assert np.array_equal(logits[:, 0] > 0, [TRUTH[0] == 3, TRUTH[0] == 200])
    assert next(predictor.propagate_in_video(state))[2].shape[0] == 2
    names, [(frame, logits)] = predictor.remove_object(state, 3)
    assert (names, frame, logits.shape) == (["cup"], 0, (1, 1, 64, 96))
    assert np.array_equal(next(predictor.propagate_in_video(state))[2][0, 0] > 0, TRUTH[0] == 200)
    assert predictor.remove_object(state, 3) == (["cup"], [])
    with pytest.raises(RuntimeError, match="Cannot remove"):
        predictor.remove_object(state, 3, strict=True)
    predictor.reset_state(state)
    with pytest.raises(RuntimeError, match="add_new_mask"):
        next(predictor.propagate_in_video(state))


def test_the_members_that_sam_2s_scripts_use():
    predictor, state = prompted([(0, 200), (0, 3)])
    assert predictor.to("cpu", torch.bfloat16).to(torch.half).eval() is predictor
    with pytest.raises(stv.InputError, match="cannot be used"):
        predictor.to(device="gpu")
    assert (state["obj_id_to_idx"], state["obj_idx_to_id"]) == ({200: 0, 3: 1}, {0: 200, 1: 3})
    predictor.remove_object(state, 200)
    assert (state["obj_id_to_idx"], state["obj_idx_to_id"], predictor.image_size) == ({3: 0}, {0: 3}, 1024)
    assert list(predictor.propagate_in_video(state, start_frame_idx=state["num_frames"])) == []
    logits = torch.tensor([[2.0, 1, -20], [1, 3, -30]])[:, None, None]
    assert predictor._apply_non_overlapping_constraints(logits).flatten().tolist() == [
        2,
        -10,
        -20,
        -10,
        3,
        -30,
    ]


def test_a_misspelt_keyword_is_not_swallowed():
    with pytest.warns(stv.InputWarning, match="'prest'.*'preset'"):
        stv.VideoPredictor(prest="fast", fill_hole_area=8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [(64, 96), (256, 256), (32, 48)])
@pytest.mark.parametrize("logits", [True, False])
def test_masks_as_sam_gives_them(size, logits):
    mask = torch.nn.functional.interpolate(torch.tensor(TRUTH[:1, None] == 3).float(), size)[0]
    if size == (32, 48) and not logits:
        mask = mask.repeat_interleave(2, 1).repeat_interleave(2, 2)
    predictor, state = prompted([])
    answer = predictor.add_new_mask(state, 0, 1, mask * 12.5 - 6 if logits else mask > 0)[2]
    assert iou(answer[0, 0] > 0, TRUTH[0] == 3) > 0.97


def test_a_correction_is_answered_with_the_others_as_tracked():
    predictor, state = prompted([(0, 3), (0, 200)])
    tracked = [logits > 0 for _, _, logits in predictor.propagate_in_video(state)]
    logits = predictor.add_new_mask(state, 4, 3, TRUTH[2] == 3)[2]
    assert np.array_equal(logits[0, 0] > 0, TRUTH[2] == 3)
    assert tracked[4][1].any() and torch.equal(logits[1] > 0, tracked[4][1])


def test_a_new_mask_does_not_redraw_the_earlier_ones(monkeypatch):
    predictor, state = prompted([(0, 3)])
    monkeypatch.setattr(
        Bitmap, "paint", paint := mock.create_autospec(Bitmap.paint, side_effect=Bitmap.paint)
    )
    logits = predictor.add_new_mask(state, 0, 200, TRUTH[0] == 200)[2]
    assert paint.call_count == 1
    assert np.array_equal(logits[:, 0] > 0, [TRUTH[0] == 3, TRUTH[0] == 200])


def test_it_runs_the_callers_network_and_the_state_outlives_an_interruption():
    seen = []

    def step(frame, given):
        seen.append(next(t for t, own in enumerate(VIDEO) if np.array_equal(own, frame)))
        if seen[-1] == 6 and seen.count(6) == 1:
            raise KeyboardInterrupt
        return {3: TRUTH[seen[-1]] == 3}

    predictor = stv.VideoPredictor(preset="fast", device="cpu", anchors=lambda: step, every=3)
    state = predictor.init_state(VIDEO)
    predictor.add_new_mask(state, 0, 3, TRUTH[0] == 3)
    with pytest.raises(KeyboardInterrupt):
        list(predictor.propagate_in_video(state))
    assert seen == [0, 3, 6]
    masks = torch.cat([logits[0] > 0 for _, _, logits in predictor.propagate_in_video(state)])
    assert iou(masks, TRUTH == 3) > 0.9


def test_sam_2s_builder_preflight_and_images():
    with pytest.warns(stv.InputWarning, match=r"write stv.VideoPredictor\(\)"):
        predictor = stv.VideoPredictor.from_pretrained("facebook/sam2.1-hiera-large", device="cpu")
    state = predictor.init_state(VIDEO)
    with pytest.raises(RuntimeError, match="No input points"):
        predictor.propagate_in_video_preflight(state)
    predictor.add_new_mask(state, 0, 1, TRUTH[0] == 3)
    predictor.propagate_in_video_preflight(state)
    images = state["images"]
    assert (len(images), images.shape, images[1:3].shape) == (7, (7, 3, 1024, 1024), (2, 3, 1024, 1024))
    assert (images[-1][0].mean() * 0.229 + 0.485) * 255 == pytest.approx(VIDEO[-1, ..., 0].mean(), abs=1)


def test_a_part_that_is_added_before_its_whole_is_kept():
    predictor, state = prompted([])
    face = np.zeros_like(TRUTH[0], bool)
    face[10:20, 12:22] = True
    predictor.add_new_mask(state, 0, "face", face)
    logits = predictor.add_new_mask(state, 0, "cat", TRUTH[0] == 3)[2]
    assert np.array_equal(logits[:, 0] > 0, [face, (TRUTH[0] == 3) & ~face])


def test_a_correction_does_not_move_the_start_of_a_backward_pass():
    predictor, state = prompted([(6, 3)])
    list(predictor.propagate_in_video(state, reverse=True))
    predictor.add_new_points_or_box(state, 2, 3, [(20, 16)], [1])
    assert next(predictor.propagate_in_video(state, reverse=True))[0] == 6
    predictor.reset_state(state)
    for frame in (6, 2):
        predictor.add_new_mask(state, frame, 3, TRUTH[frame] == 3)
    assert next(predictor.propagate_in_video(state, reverse=True))[0] == 2
