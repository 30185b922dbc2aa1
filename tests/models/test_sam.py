"""Our step around SAM 2, against the library's own video loop."""

import copy
import pickle

import pytest
import skimage.data
import torch
import torch.nn.functional as F

from stv_torch.core.devices import own_modes
from stv_torch.errors import InputError
from stv_torch.models import loading
from stv_torch.models.building import normalised
from stv_torch.models.loading import load_backbone, load_sam
from stv_torch.models.sam import Memory, Sam, network
from stv_torch.models.sam.memory import _thinned
from tests.models.small_sam import small_sam
from tests.pretended_device import PretendedDevice

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def no_gradients():
    with own_modes(CPU):
        yield


@pytest.fixture(scope="module")
def model():
    return small_sam(256)


def pictures(count, side):
    noise = torch.rand(count, 3, 12, 9, generator=torch.Generator().manual_seed(0))
    return (F.interpolate(noise, (side, side), mode="bilinear") * 255).byte()


def boxes(side):
    masks = torch.zeros(2, 16, 16, dtype=torch.bool)
    masks[0, 1:6, 2:9] = masks[1, 9:13, 6:] = True
    return masks.repeat_interleave(side // 16, 1).repeat_interleave(side // 16, 2)


def library_loop(model, frames, masks=None, points=None, labels=None):
    from transformers import Sam2VideoInferenceSession

    side = frames.shape[-1]
    session = Sam2VideoInferenceSession(dtype=torch.float32, video_height=side, video_width=side)
    count = len(points if masks is None else masks)
    for key in range(count):
        row = session.obj_id_to_idx(key)
        if masks is None:
            inputs = {"point_coords": points[key][None, None], "point_labels": labels[key][None, None]}
            session.add_point_inputs(row, 0, inputs)
        else:
            session.add_mask_inputs(row, 0, masks[key][None, None].float())
    session.obj_with_new_inputs = list(range(count))
    return [model(session, frame=frame).pred_masks[:, 0] for frame in normalised(frames, torch.float32)]


def our_loop(sam, frames, masks):
    given, recent, answers = [sam.remember_masks(sam.encode(frames[0]), masks)], [], []
    for frame in frames[1:]:
        encoding = sam.encode(frame)
        answers.append(sam.track(encoding, given, recent))
        recent.append(sam.remember(encoding, answers[-1]))
    return answers


def gap(found, expected):
    return float((found - expected).norm() / expected.norm())


@pytest.mark.parametrize(("side", "frame_count", "objects"), [(1024, 2, 1), (320, 4, 2)])
def test_tracking_agrees_with_the_librarys_loop(side, frame_count, objects):
    model, frames, masks = small_sam(side), pictures(frame_count, side), boxes(side)[:objects]
    expected = library_loop(model, frames, masks)
    for answer, logits in zip(our_loop(Sam(model, exact=True), frames, masks), expected[1:], strict=True):
        assert gap(answer.logits, logits) < 2e-4  # The library rounds its memories to bfloat16.


def test_an_empty_mask_is_remembered_as_the_library_does(model):
    frames, masks = pictures(2, 256), torch.zeros(1, 256, 256, dtype=torch.bool)
    [answer] = our_loop(Sam(model, exact=True), frames, masks)
    assert gap(answer.logits, library_loop(model, frames, masks)[1]) < 2e-4


@pytest.mark.parametrize("labels", [[[1], [1]], [[2, 3, 0], [1, 1, -1]]])
def test_prompts_agree_with_the_librarys(model, labels):
    sam, frames, labels = Sam(model, exact=True), pictures(1, 256), torch.tensor(labels)
    points = 255 * torch.rand(*labels.shape, 2, generator=torch.Generator().manual_seed(0))
    answer = sam.prompt(sam.encode(frames[0]), points, labels, several=labels.shape[1] == 1)
    assert gap(answer.logits, library_loop(model, frames, points=points, labels=labels)[0]) < 1e-5


def test_an_absent_object_keeps_its_logits_but_is_remembered_as_empty(model):
    model = copy.deepcopy(model)
    model.mask_decoder.pred_obj_score_head.proj_out.bias.fill_(-50)
    sam, frames = Sam(model, exact=True), pictures(2, 256)
    [answer] = our_loop(sam, frames, boxes(256))
    assert (answer.presence < 0).all() and answer.logits.max() > 0
    encoding = sam.encode(frames[1])
    empty = sam.remember_masks(encoding, torch.zeros(2, 256, 256, dtype=torch.bool))
    torch.testing.assert_close(sam.remember(encoding, answer), empty)


def test_an_object_does_not_depend_on_the_others_of_its_batch(model):
    sam, frames = Sam(model), pictures(2, 256)
    memory = sam.remember_masks(sam.encode(frames[0]), boxes(256))
    encoding = sam.encode(frames[1])
    both = sam.track(encoding, [memory], []).logits
    mixed = Memory.joined([memory.rows([1]), memory.rows(torch.tensor([0, 1]))])
    assert gap(sam.track(encoding, [mixed], []).logits, both[[1, 0, 1]]) < 1e-4 < gap(both[0], both[1])


def test_a_thinned_memory_keeps_the_edge_and_stands_for_every_cell():
    cover = torch.zeros(2, 1, 32, 32)
    cover[0, 0, 4:12, 6:20] = 1
    cells, counts = _thinned(cover)
    assert cells.shape[1] < 32 * 32 / 2 and counts.sum(1).tolist() == [32 * 32] * 2
    assert {4 * 32 + x for x in range(6, 20)} <= set(cells[0].tolist())


def test_a_token_that_stands_for_two_cells_is_read_as_two_tokens(model):
    sam, frames = Sam(model, exact=True), pictures(2, 256)
    memory = sam.remember_masks(sam.encode(frames[0]), boxes(256)[:1])
    repeated = Memory(*(torch.cat([part, part[:, :99]], 1) for part in memory[:-1]), memory.pointers)
    counted = memory._replace(counts=memory.counts + (torch.arange(256) < 99))
    encoding = sam.encode(frames[1])
    plain, expected, found = (sam.track(encoding, [own], []).logits for own in (memory, repeated, counted))
    assert gap(found, expected) < 1e-5 < gap(plain, expected) / 10


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_it_runs_on_a_device_without_waiting(model, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(loading, "_networks", {})
    model.save_pretrained(tmp_path)
    frames, masks = pictures(3, 256), boxes(256)
    with PretendedDevice(kind) as gpu:
        sam = load_sam(gpu.device, tmp_path)
        gpu.waits.clear()
        answer = our_loop(sam, frames.to(gpu.device), masks.to(gpu.device))[-1]
        encoding = sam.encode(frames[0].to(gpu.device))
        points = torch.ones(2, 1, 2, device=gpu.device)
        sam.remember(encoding, sam.prompt(encoding, points, points[..., 0].long(), answer.logits)).rows([1])
        assert not gpu.waits
        logits = answer.logits.cpu()
    assert gap(logits, our_loop(Sam(model, exact=True), frames, masks)[-1].logits) < 0.05


@pytest.mark.parametrize("has_int8", [False, True])
def test_a_device_with_bfloat16_gives_nearly_the_same(model, monkeypatch, has_int8):
    frames, masks = pictures(2, 256), boxes(256)[:1]
    [expected] = our_loop(Sam(model, exact=True), frames, masks)
    monkeypatch.setattr(network, "fastest_dtype", lambda device: torch.bfloat16)
    if not has_int8:
        monkeypatch.setattr(network.int8, "is_worthwhile", lambda device: False)
    [answer] = our_loop(Sam(model), frames, masks)
    assert answer.logits.dtype == torch.float32 and 0 < gap(answer.logits, expected.logits) < 0.05


def test_the_real_model_follows_a_face_into_a_picture_of_another_size():
    sam = load_sam(CPU)
    picture = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1)
    first = sam.encode(picture[:, :320, 64:384])
    answer = sam.prompt(
        first, torch.tensor([[[86.0, 15], [236, 190], [160, 120]]]), torch.tensor([[2, 3, 1]])
    )
    head = F.interpolate(answer.logits[None], scale_factor=4, mode="bilinear")[0] > 0
    assert head[0, 120, 160] and 0.5 < head.sum() / (150 * 175) < 0.9
    answer = sam.track(sam.encode(picture[:, :256, 128:384]), [sam.remember_masks(first, head)], [])
    found = F.interpolate(answer.logits[None], scale_factor=4, mode="bilinear")[0] > 0
    expected = head[:, :256, 64:]
    assert (found & expected).sum() / (found | expected).sum() > 0.9


def test_networks_are_pickled_by_reference(model, tmp_path, monkeypatch):
    model.save_pretrained(tmp_path / "own/model")
    monkeypatch.chdir(tmp_path)
    networks = load_backbone(CPU), load_sam(CPU, "own/model")
    pickled = pickle.dumps(networks)
    monkeypatch.chdir(tmp_path / "own")
    assert len(pickled) < 1000 and pickle.loads(pickled) == networks


def test_a_folder_without_a_video_model_is_refused(model, tmp_path):
    with pytest.raises(InputError, match="typo: is not a folder"):
        load_sam(CPU, tmp_path / "typo")
    with pytest.raises(InputError, match=r"has no config\.json"):
        load_sam(CPU, tmp_path)
    model.save_pretrained(tmp_path)
    weights = tmp_path / "model.safetensors"
    weights.write_bytes(weights.read_bytes()[:-9])
    with pytest.raises(InputError, match="is not a SAM 2 video model"):
        load_sam(CPU, tmp_path)
    (tmp_path / "config.json").write_text('{"model_type": "sam2"}')
    with pytest.raises(InputError, match="model_type is 'sam2'"):
        load_sam(CPU, tmp_path)
