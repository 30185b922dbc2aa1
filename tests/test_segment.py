import numpy as np
import pytest
import torch
from PIL import Image

import stv_torch as stv
from stv_torch.paper import windows
from tests.scenes import TWO, iou, read_masks, scene, write_frames, write_indexed

PRESETS = ["accurate", "fast", "paper"]
RED, BLUE = (210, 60, 50), (40, 70, 220)


def segment(video, masks, preset="fast"):
    return stv.segment(video, masks, preset=preset, device="cpu")


@pytest.mark.parametrize("preset", PRESETS)
def test_objects_are_followed_and_two_runs_are_identical(preset):
    video, truth = scene(movers=TWO)
    result = segment(video, truth[0], preset)
    assert (result.object_ids, result.masks.dtype, result.confidence.shape) == ([3, 200], torch.uint8, (6, 2))
    assert min(iou(result.masks == name, truth == name) for name in (3, 200)) > 0.9
    assert np.array_equal(result.masks[0], truth[0])
    assert torch.equal(stv.analyze(video, preset=preset, device="cpu").segment(truth[0]).masks, result.masks)
    assert torch.equal(torch.tensor([0, 3, 200])[result.probabilities().argmax(1)], result.masks)


@pytest.mark.parametrize("preset", ["fast", "paper"])
@pytest.mark.parametrize("frames", [[3], [-1], [1, 5]])
def test_masks_on_any_frames_propagate_both_ways(preset, frames):
    video, truth = scene(8)
    result = segment(video, {frame: truth[frame] for frame in frames}, preset)
    assert min(iou(found, true) for found, true in zip(result.masks, truth, strict=True)) > 0.85
    assert np.array_equal(result.masks[frames], truth[frames])


@pytest.mark.usefixtures("light_presets")
def test_a_given_mask_comes_back_unchanged_however_odd():
    video, truth = scene()
    odd = truth[3] * (np.indices(truth[3].shape).sum(0) % 2)
    masks = segment(video, {0: truth[0], 3: odd, 5: 0 * odd}).masks
    assert np.array_equal(masks[[3, 5]], [odd, 0 * odd])


@pytest.mark.parametrize("preset", ["fast", "paper"])
@pytest.mark.parametrize("only_the_new", [True, False])
def test_an_object_may_first_appear_late(preset, only_the_new):
    video, truth = scene(14, movers=[(1, RED, (8, 6), (1, 0)), (2, BLUE, (104, 38), (-4, 0))])
    masks = segment(video, {0: truth[0], 9: truth[9] * (truth[9] > only_the_new)}, preset).masks
    assert min(iou(masks[t] == 1, truth[t] == 1) for t in range(14)) > 0.75
    assert iou(masks[6:] == 2, truth[6:] == 2) > 0.8
    assert not (masks[:2] == 2).any()


@pytest.mark.parametrize("preset", ["accurate", "fast"])
def test_a_hidden_object_is_empty_and_then_found_again(preset):
    video, truth = scene(24, (64, 128), [(1, RED, (6, 20), (4, 0))], wall=slice(40, 80))
    masks, hidden = segment(video, truth[0], preset).masks, ~truth.any((1, 2))
    assert hidden.sum() >= 5
    assert not masks[hidden].any()
    assert iou(masks[-4:], truth[-4:]) > 0.85


def test_look_alikes_keep_their_identity_when_they_cross():
    video, truth = scene(22, (64, 128), [(1, RED, (10, 16), (4, 0)), (2, RED, (98, 26), (-4, 0))])
    masks = segment(video, truth[0]).masks
    assert min(iou(masks[-4:] == name, truth[-4:] == name) for name in (1, 2)) > 0.8


def test_a_latecomer_of_the_same_colour_is_background_in_the_paper():
    video, truth = scene(16, movers=[(1, RED, (8, 6), (1, 0)), (2, RED, (98, 40), (-3, 0))])
    masks = segment(video, truth[0], "paper").masks.numpy()
    assert masks[truth == 2].mean() < 0.3 < 0.9 < masks[truth == 1].mean()


def test_an_object_that_keeps_entering_the_frame_is_kept():
    video, truth = scene(12, movers=[(1, RED, (-24, 14), (2, 0))], side=36)
    assert iou(segment(video, truth[0]).masks[-1], truth[-1]) > 0.85


@pytest.mark.parametrize("preset", ["fast", "paper"])
@pytest.mark.parametrize("given", [0, 12])
def test_several_windows_are_nearly_as_good_as_one(monkeypatch, preset, given):
    video, truth = scene(28)
    whole = segment(video, {given: truth[given]}, preset).masks
    monkeypatch.setattr(windows, "_CORE", 8)
    monkeypatch.setattr(windows, "_SLACK", 2)
    analysis = stv.analyze(video, preset=preset, device="cpu")
    masks = analysis.segment({given: truth[given]}).masks
    for one, several, true in zip(whole, masks, truth, strict=True):
        assert iou(several, true) > max(iou(one, true) - 0.08, 0.8)
    assert analysis.trajectories.frame.unique().tolist() == list(range(28))
    assert (
        len(analysis.super_trajectories.labels)
        == len(analysis.trajectories)
        == analysis.trajectories.index.max() + 1
    )


@pytest.mark.usefixtures("light_presets")
def test_a_stream_reads_a_little_ahead_and_each_frame_once():
    video, truth = scene(80, movers=[(1, RED, (8, 6), (0, 0))])
    stream, asked = stv.stream(video, truth[0], preset="fast"), []
    read = stream._run.video.read
    stream._run.video.read = lambda index: asked.append(index) or read(index)
    assert [next(stream).index for _ in range(3)] == [0, 1, 2]
    assert 2 <= max(asked) <= 32
    assert sum(1 for _ in stream) == 77
    assert sorted(asked) == list(range(80))  # Reading ahead must not push out what it has read.


@pytest.mark.parametrize("preset", ["fast", "paper"])
@pytest.mark.parametrize("kind", ["still", "black", "cut"])
def test_degenerate_footage(preset, kind):
    video, truth = scene(7, movers=[(1, RED, (8, 6), (0, 0))])
    video[3:] = {"still": video[3:], "black": 0, "cut": video[3:, ::-1, ::-1, ::-1]}[kind]
    result = segment(video, truth[0], preset)
    assert result.probabilities().isfinite().all() and result.confidence.isfinite().all()
    assert iou(result.masks[:3], truth[:3]) > 0.9


@pytest.mark.filterwarnings("ignore::stv_torch.InputWarning")
@pytest.mark.parametrize(("side", "least"), [(4, 0.4), (90, 0.9)])
def test_tiny_and_huge_objects(side, least):
    video, truth = scene(4, (96, 95), [(1, RED, (2, 2), (1, 0))], side)
    assert iou(segment(video, truth[0]).masks, truth) > least


@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_4k_keeps_sharp_boundaries(preset):
    video, truth = (part.repeat(30, 1).repeat(30, 2) for part in scene(2, (72, 128)))
    assert iou(segment(video, truth[0], preset).masks[1], truth[1]) > 0.97


def test_an_object_that_starts_still_is_kept_once_it_moves():
    order = [0, 0, *range(7)]
    video, truth = (part[order] for part in scene(7, movers=[(1, RED, (4, 4), (10, 5))]))
    steps = torch.tensor(np.diff(order)[:, None] * [10.0, 5.0]).float()[..., None, None]
    inside = torch.from_numpy(truth)[:, None]
    exact = inside[:-1] * steps, inside[1:] * -steps  # With no noise, nothing at all moves on frame 0.
    masks = stv.segment(video, truth[0], preset="fast", flow=exact, device="cpu").masks
    assert min(iou(found, true) for found, true in zip(masks, truth, strict=True)) > 0.9


def test_confidence_points_at_the_trouble():
    video, truth = scene(24, movers=[(1, RED, (8, 20), (1, 0))])
    video[15:19] = (
        0.25 * video[15:19] + np.random.default_rng(0).integers(0, 190, video[15:19].shape)
    ).astype(np.uint8)
    result = segment(video, truth[0])
    assert result.confidence[0] == 1
    assert result.confidence[15:19].mean() < result.confidence[1:12].mean() - 0.03
    assert 14 <= result.frames_to_correct()[0] <= 20


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"preset": "finest"}, "accurate, best, fast, paper"),
        ({"device": "gpu"}, "cannot be used"),
        ({"flow": "dis", "flow_weights": "x.pth"}, "RAFT only"),
        ({"masks": {6: None}}, "0 to 5"),
        ({"masks": {"first": None}}, "whole number"),
        ({"masks": {}}, "one or more"),
        ({"masks": None}, "no object is given"),
    ],
)
def test_bad_arguments(options, words):
    video, truth = scene()
    with pytest.raises(stv.InputError, match=words):
        stv.segment(video, **{"masks": truth[0], **options})


@pytest.mark.usefixtures("light_presets")
def test_keyframes_on_the_command_line(tmp_path, clip, stv_cli):
    first, second = (write_indexed(tmp_path / f"k={t}.png", clip.truth[t]) for t in (2, 5))
    arguments = (
        "segment",
        clip.folder,
        first,
        "--frame",
        2,
        "-o",
        tmp_path / "out",
        "--preset",
        "fast",
        "--device",
        "cpu",
    )
    status, out, err = stv_cli(*arguments, "--keyframe", f"5={second}", "--profile")
    assert (status, "most worth correcting: frame" in out, "backbone" in out) == (0, True, True)
    assert "preset fast, flow dis, device cpu, working at 96x64" in err
    assert np.array_equal(read_masks(tmp_path / "out"), segment(clip.video, {2: first, 5: second}).masks)
    for extra in (
        ["--keyframe", "x"],
        ["--keyframe", f"2={second}"],
        ["--keyframe", f"9={second}"],
        ["--nonsense"],
        ["--frame", "x"],
    ):
        status, _, err = stv_cli(*arguments, *extra)
        assert (status, err.count("\n")) == (2, 1), err


@pytest.mark.parametrize("preset", ["fast", "paper"])
@pytest.mark.parametrize(
    "given", [[(2, 3), (5, 200)], [(0, 3), (3, 3), (6, 200)], [(0, 3), (3, 200), (6, 3)]]
)
def test_no_object_blinks_out_on_anothers_keyframe(preset, given):
    video, truth = scene(8, movers=TWO)
    masks = segment(video, {t: {name: truth[t] == name} for t, name in given}, preset).masks
    assert min(iou(masks[t] == name, truth[t] == name) for t in range(8) for name in (3, 200)) > 0.75


@pytest.mark.usefixtures("light_presets")
def test_one_object_is_corrected_on_the_command_line(tmp_path, stv_cli):
    video, truth = scene(8, movers=TWO)
    first, fix = write_indexed(tmp_path / "a.png", truth[0]), tmp_path / "b.png"
    Image.fromarray(truth[3] == 200).save(fix)
    arguments = "segment", write_frames(tmp_path / "frames", video), first, "-o", tmp_path / "out"
    assert stv_cli(*arguments, "--preset", "fast", "--keyframe", f"5:200={fix}")[0] == 0
    masks = read_masks(tmp_path / "out")
    assert np.array_equal(masks[5] == 200, truth[3] == 200)
    assert iou(masks[5] == 3, truth[5] == 3) > 0.85


@pytest.mark.usefixtures("light_presets")
def test_an_id_picks_its_object_from_a_mask_of_several():
    video, truth = scene(2, movers=TWO)
    assert np.array_equal(segment(video, {0: {3: truth[0]}}).masks[0], truth[0] * (truth[0] == 3))
    for objects, words in (({7: truth[0]}, "and not 7"), ({0: truth[0]}, "from 1"), ({}, "no object")):
        with pytest.raises(stv.InputError, match=words):
            segment(video, {0: objects})
