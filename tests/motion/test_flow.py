import numpy as np
import pytest
import torch
from torchvision.models import optical_flow

import stv_torch as stv
from stv_torch.clip.flow_choice import resolve_flow
from stv_torch.core.opencv import cv2
from stv_torch.motion.fusion import fuse_flows
from stv_torch.run.opening import OpenClip, Options
from stv_torch.stages import Dis, Flow, Raft
from tests.pretended_device import PretendedDevice
from tests.scenes import iou, scene, texture


def panning(size, frames=3):
    """The picture moves by (2, 1) a frame."""
    wide = texture(size[0] + 8, size[1] + 8, (128, 128, 128), 0)
    video = np.stack([wide[4 - t : 4 - t + size[0], 8 - 2 * t : 8 - 2 * t + size[1]] for t in range(frames)])
    return torch.from_numpy(video).permute(0, 3, 1, 2)


@pytest.fixture(scope="module", params=["small", "large"])
def checkpoint(request, tmp_path_factory):
    """An untrained model in torchvision's layout: it only has to agree with torchvision."""
    torch.manual_seed(0)
    model = getattr(optical_flow, f"raft_{request.param}")().eval()
    torch.save(model.state_dict(), path := tmp_path_factory.mktemp("raft") / "raft.pth")
    return model, path


def test_dis_finds_a_pan():
    forward, backward = Dis()(panning((50, 70)))
    assert forward.flatten(2).median(2).values.flatten().tolist() == pytest.approx([2, 1] * 2, abs=0.1)
    assert backward.flatten(2).median(2).values.flatten().tolist() == pytest.approx([-2, -1] * 2, abs=0.1)


@pytest.mark.parametrize("size", [(1, 1), (3, 200), (200, 9), (17, 33), (31, 600)])
@pytest.mark.parametrize("scale", [0, 1])
def test_dis_takes_any_size(size, scale):
    flow = Dis(finest_scale=scale)(panning(size)).forward
    assert flow.shape == (2, 2, *size)
    assert flow.isfinite().all()


def test_raft_equals_torchvision(checkpoint):
    model, path = checkpoint
    frames = panning((128, 144))
    ours, images = Raft(weights=path, steps=2, dtype=torch.float32)(frames), frames / 127.5 - 1
    with torch.no_grad():
        torch.testing.assert_close(ours.forward, model(images[:-1], images[1:], 2)[-1], atol=2e-3, rtol=1e-3)
        torch.testing.assert_close(ours.backward, model(images[1:], images[:-1], 2)[-1], atol=2e-3, rtol=1e-3)


def test_raft_takes_small_odd_frames(checkpoint):
    video, truth = scene(2, (49, 63))
    assert stv.segment(video, truth[0], preset="paper", flow_weights=checkpoint[1]).masks.shape == (2, 49, 63)


def test_the_authors_weights_find_a_pan(data):
    flow = Raft("small", data / "weights/raft-small.pth")(panning((130, 150), 2)).forward
    assert flow.flatten(2).median(2).values[0].tolist() == pytest.approx([2, 1], abs=0.25)
    with pytest.raises(stv.InputError, match="raft-small"):
        Raft("large", data / "weights/raft-small.pth")


def test_raft_never_runs_on_random_weights(tmp_path, monkeypatch):
    def offline(*args, **options):
        raise OSError("offline")

    monkeypatch.setattr(optical_flow.Raft_Small_Weights, "get_state_dict", offline)
    with pytest.raises(stv.InputError, match=r"download.*--flow-weights"):
        Raft("small")
    torch.save({"conv.weight": torch.zeros(1)}, tmp_path / "other.pth")
    (tmp_path / "text.pth").write_text("hello")
    for name, words in (("other", "not a RAFT"), ("text", "not a PyTorch"), ("missing", "cannot be read")):
        with pytest.raises(stv.InputError, match=words):
            Raft("small", tmp_path / f"{name}.pth")


def test_the_callers_own_flow():
    video, truth = scene()
    flow = Dis()(torch.from_numpy(video).permute(0, 3, 1, 2))
    expected = stv.segment(video, truth[0], preset="paper", flow=Dis()).masks
    assert torch.equal(stv.segment(video, truth[0], preset="paper", flow=flow).masks, expected)

    def function(first, second):
        return torch.cat([Dis()(torch.stack(pair)).forward for pair in zip(first, second, strict=True)])

    assert torch.equal(stv.segment(video, truth[0], preset="paper", flow=function).masks, expected)
    assert iou(expected.cpu(), truth) > 0.9
    for bad, words in (
        ((flow.forward[1:], flow.backward), "shape"),
        (lambda a, b: a[:, :2] / 0, "NaN"),
        ("tv-l1", "unknown"),
    ):
        with pytest.raises(stv.InputError, match=words):
            stv.segment(video, truth[0], preset="paper", flow=bad)


def test_only_a_named_raft_is_downloaded_and_its_progress_is_on_stderr(monkeypatch, capsys):
    def download(*_, progress, **__):
        print("Downloading", progress)
        raise OSError("offline")

    monkeypatch.setattr("torchvision.models._api.load_state_dict_from_url", download)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert resolve_flow("auto", None, Dis()) == Dis()
    with pytest.raises(stv.InputError, match="offline"):
        resolve_flow("raft-small", None, Dis())
    assert capsys.readouterr() == ("", "Downloading True\n")


def test_each_pixel_takes_the_flow_that_fits_it():
    frames, true = panning((40, 60)), torch.tensor([2.0, 1.0])[:, None, None].expand(2, 2, 40, 60)
    first, second = true.clone(), true + 0.01  # Where both fit, the first is preferred.
    first[..., 10:30], second[..., 30:] = 0, 0
    first[:, 0, 20:, 10:30] = 100  # It leaves the frame.
    fused = fuse_flows(frames, Flow(first, -first), Flow(second, -second))
    for field in (fused.forward, -fused.backward):
        assert torch.equal(field[..., 5:16, 14:26], second[..., 5:16, 14:26])
        assert torch.equal(field[..., 5:35, 34:54], first[..., 5:35, 34:54])
        assert torch.equal(field[..., 20:, 10:30], first[..., 20:, 10:30])


@pytest.mark.parametrize(("size", "seen"), [((300, 500), (300, 500)), ((1080, 1920), (480, 854))])
@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_a_run_gives_raft_the_frames_size_up_to_a_bound_and_mends_it_with_dis(size, seen, kind):
    class HalfRight(Raft):
        """Sees the pan on the left, and nothing on the right."""

        name = "raft-small"

        def __init__(self):
            self.sizes = []

        def __call__(self, frames):
            self.sizes.append(tuple(frames.shape[2:]))
            field = torch.zeros(len(frames) - 1, 2, *frames.shape[2:], device=frames.device)
            field[:, 0, :, : seen[1] // 2] = 0.01 * seen[1]
            return Flow(field, -field)

    first, raft = cv2.resize(texture(120, 200, (128, 128, 128), 0), size[::-1]), HalfRight()
    video = np.stack([first, np.roll(first, round(size[1] / 100), 1)])
    with PretendedDevice(kind) as gpu:
        footage = OpenClip(video, Options.of("fast", raft, device=gpu.device)).footage
        shift = footage.flow_between(0, 1)[0].cpu() / footage.working_size[1]
    assert (raft.sizes, shift.shape) == ([seen], footage.working_size)
    assert (shift[:, 20:180] - 0.01).abs().median() < 1e-5
    assert (shift[:, 240:380] - 0.01).abs().median() < 5e-4
