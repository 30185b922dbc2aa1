import numpy as np
import pytest
import torch

from stv_torch.errors import InputError
from stv_torch.objects.prompt import Prompt
from stv_torch.prompting import segmenter as module
from stv_torch.prompting.segmenter import FrameSegmenter
from stv_torch.run.opening import OpenClip, Options
from tests.pretended_device import PretendedDevice
from tests.scenes import iou, texture

SIZE = 120, 176
ROWS, COLUMNS = np.indices(SIZE)
RED, BLUE, GREEN = (210, 60, 50), (40, 70, 220), (70, 110, 90)


def disc(x, y, radius):
    return np.hypot(COLUMNS - x, ROWS - y) <= radius


BODY = disc(60, 60, 28)
HEAD = disc(98, 60, 16) & ~BODY
BOX = 32, 32, 114, 88


def clip(frames=4, body=RED, head=BLUE):
    """A body and its head, which move right by 3 pixels a frame."""
    video = np.stack([texture(*SIZE, GREEN, 0)] * frames)
    for t, frame in enumerate(video):
        for seed, (part, colour) in enumerate(((BODY, body), (HEAD, head)), 1):
            frame[np.roll(part, 3 * t, 1)] = texture(*SIZE, colour, seed)[part]
    return video


def opened(video, index=0, device="cpu"):
    return FrameSegmenter(OpenClip(video, Options.of(flow="dis", device=device)).footage, index)


@pytest.fixture(scope="module")
def segmenter():
    return opened(clip())


@pytest.mark.parametrize(("frames", "index"), [(4, 0), (4, 3), (1, 0)])
def test_a_box_gives_the_object_in_it_on_any_frame(frames, index):
    box = np.add(BOX, (3 * index, 0, 3 * index, 0))
    mask = opened(clip(frames), index).mask(Prompt(box=box))
    assert (mask.shape, mask.dtype) == (SIZE, torch.bool)
    assert iou(mask, np.roll(BODY | HEAD, 3 * index, 1)) > 0.93


@pytest.mark.parametrize("prompt", [Prompt(box=BOX), Prompt(points=(60, 60))])
def test_motion_shows_an_object_that_looks_like_its_background(prompt):
    video = clip(body=GREEN, head=GREEN)
    assert iou(opened(video).mask(prompt), BODY | HEAD) > 0.8


def test_clicks_alone_build_a_still_object_part_by_part():
    still = opened(clip(1))
    assert iou(still.mask(Prompt(points=[(60, 60)])), BODY) > 0.9
    assert iou(still.mask(Prompt(points=[(60, 60), (100, 60)])), BODY | HEAD) > 0.9


@pytest.mark.parametrize("label", [0, 1])
def test_a_click_flips_one_part_of_a_tracked_mask_and_leaves_the_rest(segmenter, label):
    stray = disc(150, 20, 9)
    before, after = (BODY, BODY | HEAD) if label else (BODY | HEAD, BODY)
    tracked = torch.from_numpy(before | stray)
    mask = segmenter.mask(Prompt(points=(100, 60), labels=[label]), tracked).numpy()
    assert iou(mask ^ (before | stray), HEAD) > 0.9
    assert iou(mask, after | stray) > 0.97
    assert torch.equal(tracked, torch.from_numpy(before | stray))


def test_a_click_removes_a_stray_blob_whole_unless_another_claims_it(segmenter):
    stray = (ROWS >= 58) & (ROWS < 63) & (COLUMNS >= 100) & (COLUMNS < 170)  # Half on the head.
    tracked = torch.from_numpy(BODY | stray)
    assert np.array_equal(segmenter.mask(Prompt(points=(160, 60), labels=[0]), tracked), BODY)
    kept = segmenter.mask(Prompt(points=[(105, 60), (160, 60)], labels=[1, 0]), tracked).numpy()
    assert kept[stray & HEAD].all()


def test_a_removed_part_leaves_no_hairline():
    video = np.stack([texture(480, 640, GREEN, 0)])
    rows, columns = np.indices((480, 640))
    ball = np.hypot(rows - 240, columns - 320) < 90
    video[0, ball] = RED
    mask = opened(video).mask(Prompt(points=(320, 240), labels=[0]), torch.from_numpy(ball))
    assert not mask.any()


def test_a_click_that_agrees_changes_nothing(segmenter):
    tracked = torch.from_numpy(HEAD)
    assert torch.equal(segmenter.mask(Prompt(points=[(100, 60), (5, 5)], labels=[1, 0]), tracked), tracked)


def test_a_box_starts_afresh(segmenter):
    tracked = torch.from_numpy(disc(150, 20, 9))
    assert torch.equal(segmenter.mask(Prompt(box=BOX), tracked), segmenter.mask(Prompt(box=BOX)))


def test_a_click_takes_another_objects_pixels_only_if_it_is_on_them():
    still, other = opened(clip(1)), BODY & (ROWS > 66)
    others = torch.from_numpy(other * np.uint8(255))
    assert (
        iou(still.mask(Prompt(points=(60, 48)), torch.from_numpy(HEAD), others), HEAD | BODY & ~other) > 0.9
    )
    assert still.mask(Prompt(points=(60, 76)), torch.from_numpy(HEAD), others).numpy()[other].mean() > 0.8


@pytest.mark.parametrize("box", [None, BOX])
def test_every_click_holds_at_its_own_pixel(segmenter, box):
    points = [(60, 60), (61, 60), (0, 0), (175, 119), (100, 60), (62, 60), (40, 60), (150, 100)]
    labels = [1, 0, 1, 1, 0, 1, 0, 0]
    for count in range(1, len(points) + 1):
        mask = segmenter.mask(Prompt(box=box, points=points[:count], labels=labels[:count]))
        assert [int(mask[y, x]) for x, y in points[:count]] == labels[:count]


def test_the_later_of_two_clicks_on_a_pixel_holds(segmenter):
    assert not segmenter.mask(Prompt(points=[(60, 60)] * 2, labels=[1, 0]))[60, 60]


def test_an_answer_depends_on_its_arguments_alone():
    used, tracked = opened(clip(1)), torch.from_numpy(HEAD)
    prompt = Prompt(points=[(60, 48), (150, 20)], labels=[1, 0])
    used.mask(prompt)
    beside_another = used.mask(prompt, tracked, torch.from_numpy(BODY & (ROWS > 66)).byte())
    used.mask(Prompt(points=prompt.points[:1]), tracked).fill_(True)
    mask = used.mask(prompt, tracked)
    assert torch.equal(mask, opened(clip(1)).mask(prompt, tracked))
    assert not torch.equal(mask, beside_another)


def test_one_more_click_costs_one_click(monkeypatch):
    calls, plain, fresh = [], module.part_under, opened(clip(1))
    monkeypatch.setattr(module, "part_under", lambda *a, **k: calls.append(a) or plain(*a, **k))
    points = [(100, 60), (60, 60), (150, 100)]
    for count in (1, 2, 3):
        fresh.mask(Prompt(points=points[:count]))
    assert len(calls) == 3


@pytest.mark.parametrize("size", [(1, 1), (2, 300), (300, 3), (40, 60)])
@pytest.mark.parametrize("box", [(-9, -9, 999, 999), (0, 0, 0.4, 0.4)])
@pytest.mark.filterwarnings("error")
def test_blank_frames_of_any_shape_and_extreme_boxes(size, box):
    blank = opened(np.zeros((2, *size, 3), np.uint8))
    assert blank.mask(Prompt(box=box)).any()
    assert not blank.mask(Prompt(box=box, points=(0, 0), labels=[0]))[0, 0]
    assert blank.mask(Prompt(points=(0, 0)))[0, 0]


def test_a_box_of_the_whole_frame_finds_the_object(segmenter):
    assert iou(segmenter.mask(Prompt(box=(0, 0, 176, 120))), BODY | HEAD) > 0.85


def test_a_point_outside_the_frame_is_refused(segmenter):
    with pytest.raises(InputError, match="outside the frame"):
        segmenter.mask(Prompt(points=(176, 5)))


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_it_keeps_to_the_device(kind):
    with PretendedDevice(kind) as gpu:
        others = torch.zeros(SIZE, dtype=torch.uint8, device=gpu.device)
        on_device = opened(clip(2), device=gpu.device)
        boxed = on_device.mask(Prompt(box=BOX), others=others)
        mask = on_device.mask(Prompt(points=(100, 60), labels=[0]), boxed, others)
        assert mask.device == gpu.device
    assert iou(mask, BODY) > 0.9
