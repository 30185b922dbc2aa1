"""The semantic memory. Most tests give it tokens of plain colours, so that the right answer is known."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import skimage.data
import torch
import torch.nn.functional as F

import stv_torch as stv
from stv_torch.clip.carrying import trace
from stv_torch.core.devices import Helper
from stv_torch.core.keyframes import Keyframe
from stv_torch.core.patches import Patch
from stv_torch.learning.priors.frame_prior import FramePrior
from stv_torch.learning.priors.semantic import sparing_thin_parts, with_memory
from stv_torch.learning.training.trainer import Trainer
from stv_torch.memory.crops import token_grid
from stv_torch.memory.encoding import Encoder
from stv_torch.memory.given import MOST_FRAMES, choose_frames
from stv_torch.memory.matching import LabelledFrame, look_alikes, rebalanced, resemblance, vote
from stv_torch.memory.readout import Readout
from stv_torch.memory.recognition import recognised
from stv_torch.memory.semantic import MemorySettings, SemanticMemory
from stv_torch.presets import PRESETS
from stv_torch.run.opening import OpenClip, Options
from tests.scenes import TWO, iou, scene

RED = (210, 60, 50)


def colour_tokens(images):
    cells = F.avg_pool2d(images.float() - 110, 14).permute(0, 2, 3, 1)
    return F.normalize(cells, dim=3)


def frame_of(tokens, labels):
    return LabelledFrame(0, Patch.covering((1, len(tokens)), (1, len(tokens))), tokens, labels)


def keyframe_of(labels, speaks_of):
    return Keyframe(torch.from_numpy(labels), torch.tensor(speaks_of))


def readings(video, keyframes, legs, every=lambda _: 4):
    """The memory, and the class that it gives every pixel of the frames of those legs."""
    footage = OpenClip(video, Options.of("accurate", device="cpu")).footage
    memory = SemanticMemory(MemorySettings(components=2), colour_tokens, footage, keyframes)
    found = {}
    with Helper(footage.device) as helper:
        for leg in legs:
            if leg[0] in keyframes:
                memory.restart(leg[0], keyframes[leg[0]].seed())
            for number in leg[1:]:
                areas = np.full(len(keyframes[0].speaks_of) - 1, 400)
                lost = areas > 0
                memory.advance(number, leg, every(number), keyframes[0].seed(), lost, lost, helper)
                found[number] = memory.read(number, footage.grid, areas).labels.argmax(0).numpy()
    return memory, found


def test_the_vote_agrees_with_its_plain_twin(monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)  # So that it is in float32.
    generator = torch.Generator().manual_seed(0)
    queries, keys = (F.normalize(torch.randn(n, 12, generator=generator), dim=1) for n in (9, 40))
    values = torch.rand(40, 3, generator=generator).softmax(1)
    found = vote(queries, [frame_of(keys[:25], values[:25])], [frame_of(keys[25:], values[25:])])
    cosines = queries @ keys.T
    for row, labels in zip(cosines, found, strict=True):
        scores = row - 0.5 * cosines.amax(0) + 0.03 * (torch.arange(40) < 25)
        best = scores.argsort()[-10:]
        novelty = torch.sigmoid((0.4 - row.max()) / 0.05)
        expected = (1 - novelty) * (scores[best] / 0.05).softmax(0) @ values[best]
        torch.testing.assert_close(labels, expected + torch.tensor([novelty, 0, 0]))


def test_what_matches_nothing_is_background_even_if_its_nearest_key_is_an_object():
    given = frame_of(torch.eye(3)[:2], torch.eye(2))
    familiar, strange = vote(F.normalize(torch.tensor([[0, 1, 0.2], [0, 0.2, 1]]), dim=1), [given], [])
    assert familiar[1] > 0.9 and strange[1] < 0.1


def test_a_small_object_is_restored_but_a_trace_is_not():
    labels = rebalanced(torch.tensor([[1, 0, 0], [0.6, 0.4, 0], [0.95, 0, 0.05]]))
    assert labels.argmax(1).tolist() == [0, 1, 0]


def test_a_part_that_two_objects_have_resembles_both():
    legs, shirt, wheel = torch.eye(3)
    given = frame_of(torch.stack([legs, legs, shirt, wheel]), torch.eye(4)[[1, 2, 2, 3]])
    seen = frame_of(torch.stack([legs, wheel]), torch.eye(4)[[1, 3]])
    assert resemblance(seen, [given], torch.eye(3)).round().tolist() == [[1, 1, 0], [0, 0, 1]]


def test_look_alikes_resemble_each_other_even_in_a_part_that_only_one_has_shown():
    legs, shirt, wheel = torch.eye(3)
    given = frame_of(torch.stack([legs, legs, legs, shirt, wheel]), torch.eye(4)[[1, 2, 2, 2, 3]])
    seen = frame_of(shirt[None], torch.eye(4)[[2]])
    assert resemblance(seen, [given], look_alikes([given])).round().tolist() == [[1, 1, 0]]


def test_two_objects_are_not_alike_merely_because_both_are_unlike_the_background():
    ground, rider, mount = F.normalize(torch.tensor([[1.0, 0, 0, 0], [0, 1, 1, 0], [0, 1, 0, 1]]), dim=1)
    given = frame_of(torch.stack([*[ground] * 20, rider, mount]), torch.eye(3)[[0] * 20 + [1, 2]])
    assert torch.equal(look_alikes([given]), torch.eye(2))


@pytest.mark.parametrize(("second", "channels"), [(20, 2), (4, 0)])
def test_the_classifier_gets_no_tokens_if_one_of_several_objects_is_too_small_for_them(second, channels):
    classes = torch.eye(3)[[0] * 20 + [1] * 20 + [2] * second]
    given = frame_of(classes, classes)
    encoder = Encoder(colour_tokens, None, 600, components=2)
    encoder.fit_features([given])
    assert encoder.features(given).shape[1] == channels


def test_token_grids_come_in_few_sizes():
    corners = np.sort(np.random.default_rng(0).uniform(0, (854, 480), (2000, 2, 2)), 1)
    assert len({token_grid(box.ravel(), (480, 854), 600).size for box in corners}) < 80


def test_trajectories_follow_the_object_and_break_where_it_uncovers_the_background():
    video, _ = scene(movers=[(1, RED, (12, 20), (3, 0))])
    footage = OpenClip(video, Options.of("accurate", device="cpu")).footage
    places = footage.grid.places(footage.size, footage.device)
    there, reliability = trace(footage, places, 4, 0)
    assert (there - places)[0, 0, 30, 34] * 96 / 2 == pytest.approx(-12, abs=1)
    assert reliability[30, 34] > 0.8 > reliability[24:36, 14:24].min()


@pytest.mark.parametrize("legs", [[range(11)], [range(t, t + 2) for t in range(10)]], ids=["ahead", "live"])
def test_labels_are_carried_between_matches(legs):
    video, truth = scene(11, movers=[(1, RED, (8, 20), (4, 0))])
    with mock.patch.object(SemanticMemory, "_match", autospec=True, side_effect=SemanticMemory._match) as spy:
        _, found = readings(video, {0: keyframe_of(truth[0], [True, True])}, legs)
    assert [call.args[1] for call in spy.call_args_list] == [4, 8]
    assert min(iou(found[t] == 1, truth[t] == 1) for t in range(1, 11)) > 0.55


@pytest.mark.parametrize("legs", [[range(25)], [range(t, t + 2) for t in range(24)]], ids=["ahead", "live"])
def test_matches_go_on_when_a_calm_stretch_ends(legs):
    video, truth = scene(25, movers=[(1, RED, (8, 20), (1, 0))])
    with mock.patch.object(SemanticMemory, "_match", autospec=True, side_effect=SemanticMemory._match) as spy:
        readings(video, {0: keyframe_of(truth[0], [True, True])}, legs, lambda t: 8 if t < 14 else 4)
    assert [call.args[1] for call in spy.call_args_list] == [8, 16, 20, 24]


def test_a_correction_of_one_object_leaves_the_other_in_the_memory():
    video, truth = scene(10, movers=TWO)
    truth = np.searchsorted([0, 3, 200], truth).astype(np.uint8)
    first = keyframe_of(truth[0], [True, True, True])
    correction = keyframe_of(truth[5] * (truth[5] == 2), [True, False, True])
    _, found = readings(video, {0: first, 5: correction}, [range(6), range(5, 10)])
    assert iou(found[6] == 1, truth[6] == 1) > 0.55 and iou(found[6] == 2, truth[6] == 2) > 0.55


def test_its_size_is_bounded():
    video, truth = scene(60, movers=[(1, RED, (8, 20), (1, 0))])
    keyframes = {t: keyframe_of(truth[t], [True, True]) for t in range(20)}
    memory, _ = readings(video, keyframes, [range(19, 60)])
    assert (len(memory._given), len(memory._recent), len(memory._matches)) == (MOST_FRAMES, 4, 2)


def test_a_far_keyframe_is_held_if_it_alone_shows_an_object():
    shown = {t: np.array([True, t == 0]) for t in range(0, 200, 10)}
    assert choose_frames(shown, 150) == [0, 130, 140, 150, 160, 170]


@pytest.mark.parametrize(("trust", "labels", "learned"), [(1, [0, 2], False), (0, [1, 1], True)])
def test_it_vetoes_and_renames_and_screens_unless_the_objects_are_too_small(trust, labels, learned):
    says = torch.zeros(3, 3, 9)
    says[0, :, :4] = says[2, :, 4:] = 1
    readout = Readout(says, says, says[1:], says[:1] * 0, says[:0], np.full(2, trust))
    box, nothing = (slice(0, 9), slice(0, 33)), torch.zeros(2, 9, 33)
    prior = with_memory(FramePrior(box, Patch.covering((9, 33), (9, 33)), nothing, nothing), readout)
    logits = torch.tensor([0.0, 4, 0])[:, None, None].repeat(1, 9, 33)
    prior = sparing_thin_parts(prior, logits)
    assert prior.added_to(logits).argmax(0)[4, [2, 30]].tolist() == labels
    assert prior.plausible[1, 4, [2, 30]].tolist() == [learned] * 2


def test_it_vetoes_a_blob_but_spares_a_rope():
    says = torch.tensor([1.0, 0])[:, None, None].repeat(1, 5, 13)
    readout = Readout(says, says, says[1:], says[:1] * 0, says[:0], np.ones(1))
    box, nothing = (slice(0, 17), slice(0, 49)), torch.zeros(1, 17, 49)
    prior = with_memory(FramePrior(box, Patch.covering((17, 49), (17, 49)), nothing, nothing), readout)
    logits = torch.cat([nothing, nothing - 4])
    logits[1, 3:14, 4:15] = logits[1, :, 36:38] = 4
    prior = sparing_thin_parts(prior, logits)
    assert prior.added_to(logits).argmax(0).nonzero()[:, 1].unique().tolist() == [36, 37]
    assert prior.plausible[1, 8, [9, 36]].tolist() == [False, True]


def test_the_classifier_keeps_its_tokens_while_the_object_is_away():
    """Else it learns that a place without tokens is background, and never takes the object back."""
    video, truth = scene(9, movers=[(1, RED, (20, 20), (-8, 0))])
    with mock.patch.object(Trainer, "features", autospec=True, side_effect=Trainer.features) as spy:
        masks = stv.segment(video, truth[0]).masks
    assert not masks[6:].any()
    assert all(call.args[2].semantics.any() for call in spy.call_args_list)


def test_an_object_that_returns_far_from_where_it_left_is_found():
    movers = [(1, RED, (30, 10), (-12, 0)), (1, RED, (400, 90), (-12, 0))]
    video, truth = scene(13, (128, 320), movers, side=26)
    parts = replace(PRESETS["fast"].appearance, memory=MemorySettings(tokens=300, components=0))
    masks = stv.segment(video, truth[0], preset=replace(PRESETS["fast"], appearance=parts)).masks
    assert not masks[5:7].any()
    assert iou(masks[-1], truth[-1]) > 0.7


@pytest.mark.parametrize("is_stranger", [False, True])
@pytest.mark.parametrize("glimpses_passed", [0, 1])
def test_what_enters_where_the_object_left_gets_its_mask_only_if_it_is_the_object(
    is_stranger, glimpses_passed, monkeypatch
):
    passes = iter([1.0] * glimpses_passed)  # A sliver of anything may look like the object.
    monkeypatch.setattr(
        "stv_torch.memory.semantic.recognised", lambda *args: next(passes, 0) or recognised(*args)
    )
    cat, cup = skimage.data.chelsea()[60:280:6, 120:340:6], skimage.data.coffee()[60:319:7, 160:419:7]
    video = np.stack([np.pad(skimage.data.rocket()[:400:4, :600:4], ((0, 0), (0, 90), (0, 0)))] * 14)
    truth = np.zeros(video.shape[:3], np.uint8)
    for t in range(14):
        x = 100 + 12 * min(t, 13 - t)
        video[t, 30:67, x : x + 37] = cup if is_stranger and t > 6 else cat
        truth[t, 30:67, x : x + 37] = not (is_stranger and t > 6)
    masks = stv.segment(video[:, :, :150], truth[0, :, :150], preset="fast").masks[-2:]
    assert not masks.any() if is_stranger else iou(masks, truth[-2:, :, :150]) > 0.7
