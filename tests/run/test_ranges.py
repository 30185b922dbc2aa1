import json

import numpy as np
import pytest
import torch

import stv_torch as stv
from tests.scenes import TWO, iou, read_masks, scene, write_frames, write_indexed, write_video

pytestmark = pytest.mark.usefixtures("light_presets")
VIDEO, TRUTH = scene(9, movers=TWO)
PAPER = {"preset": "paper", "device": "cpu"}
SHOT = range(3, 8)


@pytest.fixture(scope="module")
def cut_out():
    """The shot as a video of its own."""
    return stv.segment(VIDEO[3:8], {2: TRUTH[5]}, **PAPER)


def test_a_range_is_its_frames_under_the_whole_videos_numbers(cut_out):
    result = stv.segment(VIDEO, {5: TRUTH[5]}, frames=SHOT, **PAPER)
    assert torch.equal(result.masks, cut_out.masks) and [frame.index for frame in result] == list(SHOT)
    assert torch.equal(result[4].probabilities(), cut_out[1].probabilities()) and result[-1].index == 7
    assert result.frames_to_correct() == [frame + 3 for frame in cut_out.frames_to_correct()]
    with pytest.raises(stv.InputError, match="frames are 3 to 7"):
        result[0]
    with pytest.raises(stv.InputError, match="frame 8 is not in the chosen range"):
        stv.segment(VIDEO, {8: TRUTH[8]}, frames=SHOT, **PAPER)


def test_streams_analyses_and_the_predictor_take_a_range(cut_out):
    analysis = stv.analyze(VIDEO, **PAPER)
    predictor = stv.VideoPredictor(**PAPER)
    state = predictor.init_state(VIDEO, frames=SHOT)
    assert [predictor.add_new_mask(state, 5, key, TRUTH[5] == key)[0] for key in (3, 200)] == [5, 5]
    assert [output[0] for output in predictor.propagate_in_video(state, 6, reverse=True)] == [6, 5, 4, 3]
    for results in (
        stv.stream(iter(VIDEO), {5: TRUTH[5]}, frames=SHOT, **PAPER),
        analysis.stream({5: TRUTH[5]}, frames=SHOT),
        predictor.result(state),
    ):
        found = {frame.index: frame.mask for frame in results}
        assert list(found) == list(SHOT) and torch.equal(torch.stack([*found.values()]), cut_out.masks)
    for masks in (TRUTH, TRUTH[3:8]):
        assert iou(analysis.refine(masks, frames=SHOT).masks == 3, TRUTH[3:8] == 3) > 0.9


def test_precomputed_flow_may_be_the_whole_videos():
    flow = torch.zeros(2, 8, 2, 64, 96)
    flow[:, :, 0] = torch.arange(8.0)[:, None, None]
    for given in (flow, flow[:, 3:7]):
        clip = stv.analyze(VIDEO, frames=SHOT, flow=tuple(given), preset="fast", device="cpu")._clip
        assert clip.footage.flow_between(1, 2)[0].unique().tolist() == [4]


def test_on_the_command_line_prompts_default_to_the_ranges_first_frame(tmp_path, stv_cli):
    command = "segment", write_video(tmp_path / "a.mp4", VIDEO), "--frames", "3:8", "--preset", "paper"
    mask = write_indexed(tmp_path / "mask.png", TRUTH[3] * (TRUTH[3] == 200))
    status, out, _ = stv_cli(*command, mask, "--box", "3=14,6,33,25", "-o", tmp_path / "out")
    assert (status, sorted(path.stem for path in tmp_path.glob("out/*.png"))[0]) == (0, "00003")
    assert min(iou(read_masks(tmp_path / "out") == key, TRUTH[3:8] == key) for key in (3, 200)) > 0.7
    assert int(out.split("correcting: frame ")[1].split()[0]) in SHOT
    assert stv_cli(*command[:3], "3-8", mask, "-o", tmp_path / "out")[0] == 2


def test_grow_and_feather_reach_the_mattes(cut_out, tmp_path, stv_cli):
    def alpha(folder):
        return read_masks(tmp_path / folder / "cutout/3")[2, ..., 3] / 255

    cut_out.save(tmp_path / "plain", "cutout")
    cut_out.save(tmp_path / "grown", "cutout", grow=3)
    assert alpha("grown").sum() > alpha("plain").sum() + 200
    given = write_frames(tmp_path / "frames", VIDEO[:3]), write_indexed(tmp_path / "mask.png", TRUTH[0])
    options = "--preset", "paper", "--export", "cutout", "--grow", "-3", "--feather", "2"
    assert stv_cli("segment", *given, "-o", tmp_path / "shrunk", *options)[0] == 0
    assert alpha("shrunk").sum() < 300 and ((alpha("shrunk") % 1) > 0).sum() > 100


def test_a_label_files_box_is_a_prompt_in_every_way_in(tmp_path):
    shape = {"label": "cat", "points": [[4, 2], [31, 29]], "shape_type": "rectangle"}
    (file := tmp_path / "labels.json").write_text(json.dumps({"shapes": [shape]}))
    predictor = stv.VideoPredictor(**PAPER)
    for mask in (
        next(stv.stream(VIDEO, file, **PAPER)).mask,
        stv.Tracker(preset="fast").step(VIDEO[0], file).mask,
        predictor.add_new_mask(predictor.init_state(VIDEO), 0, 7, file)[2][0, 0],
    ):
        assert iou(np.asarray(mask.cpu() > 0), TRUTH[0] == 3) > 0.75
