"""What can be checked of CUDA and MPS without one, and what runs wherever there is one."""

import os
import subprocess
import sys

import pytest
import torch
from torch.utils.data import DataLoader
from torchvision.models import optical_flow

import stv_torch as stv
from stv_torch.core import devices, grids, ragged
from stv_torch.motion import raft
from stv_torch.paper.regions import neighbours
from tests.pretended_device import PretendedDevice
from tests.scenes import TWO, iou, scene

KINDS = pytest.mark.parametrize("kind", ["cuda", "mps"])


def random(*shape):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(0))


@KINDS
@pytest.mark.parametrize("preset", ["accurate", "fast", "paper"])
def test_every_preset_keeps_to_the_device(tmp_path, kind, preset):
    video, truth = scene(5, movers=TWO)
    with PretendedDevice(kind) as gpu:
        analysis = stv.analyze(video, preset=preset, flow="dis", device=gpu.device)
        analysis.save(tmp_path / "a.stv")
        result = stv.load(tmp_path / "a.stv", device=gpu.device).segment({0: truth[0], 3: truth[3]})
        result.save(tmp_path / "out")
        assert len(result.frames_to_correct()) == 3
        outputs = (
            result.masks,
            result.probabilities(),
            analysis.trajectories.points,
            analysis.refine(truth).masks,
        )
        assert {output.device for output in outputs} == {gpu.device}
    assert iou(result.masks > 0, truth > 0) > 0.9


@KINDS
def test_the_predictor_keeps_to_the_device_on_frames_above_the_working_size(kind):
    video, truth = scene(3, (250, 440), side=60)
    with PretendedDevice(kind) as gpu:
        predictor = stv.VideoPredictor(preset="fast", flow="dis", device=gpu.device)
        state = predictor.init_state(torch.from_numpy(video).to(gpu.device))
        predictor.add_new_mask(state, 0, 1, torch.from_numpy(truth[0] > 0).to(gpu.device))
        logits = torch.cat([logits[0] for _, _, logits in predictor.propagate_in_video(state)])
        assert logits.device == gpu.device
    assert iou(logits > 0, truth > 0) > 0.9


@KINDS
@pytest.mark.usefixtures("light_presets")
def test_prompts_corrections_and_live_frames_keep_to_the_device(kind):
    (video, truth), box = scene(4, movers=TWO), stv.Prompt(box=(66, 38, 85, 57))
    click = stv.Prompt(points=[(20, 15)], labels=[0])
    with PretendedDevice(kind) as gpu:
        options, frames = {"preset": "fast", "device": gpu.device}, torch.from_numpy(video).to(gpu.device)
        tracker, predictor = stv.Tracker(**options), stv.VideoPredictor(**options)
        results = list(map(tracker.step, frames, (None, {200: box}, {3: truth[2] == 3}, {3: click})))
        results += stv.segment(frames, {0: {3: truth[0] == 3, 200: box}, 2: {3: click}}, **options)
        predictor.add_new_mask(state := predictor.init_state(frames), 0, 3, truth[0] == 3)
        predictor.add_new_mask(state, 2, 3, click)
        results += [predictor.frame_result(state, 2), *predictor.result(state)]
        outputs = [part for one in results for part in (one.mask, one.confidence, one.probabilities())]
        assert {output.device for output in outputs} == {gpu.device}


@KINDS
def test_gradients_keep_to_the_device(kind):
    with PretendedDevice(kind) as gpu:
        groups = stv.analyze(scene(4)[0], flow="dis", device=gpu.device).super_trajectories
        features = random(4, 2, 8, 12).to(gpu.device).requires_grad_()
        smooth = stv.nn.spread(stv.nn.pool(features, groups), groups, features)
        (smooth.sum() + stv.nn.consistency_loss(features, groups)).backward()
    assert features.grad.any()


@KINDS
@pytest.mark.parametrize("variant", ["small", "large"])
def test_raft_keeps_to_the_device(tmp_path, kind, variant):
    torch.save(getattr(optical_flow, f"raft_{variant}")().state_dict(), tmp_path / "raft.pth")
    model, frames = (
        raft.Raft(weights=tmp_path / "raft.pth", steps=1, dtype=torch.float32),
        random(2, 3, 40, 50),
    )
    expected = model(frames).forward
    with PretendedDevice(kind) as gpu:
        found = model(frames.to(gpu.device)).forward
    torch.testing.assert_close(found, expected)
    assert not gpu.waits


def test_raft_samples_no_more_than_cudnn_takes(monkeypatch):
    positions, volume = random(2, 2, 150, 220) * 3, random(66_000, 1, 3, 4)
    with PretendedDevice("cuda") as gpu:
        found = raft._look_up([volume.to(gpu.device)], positions.to(gpu.device), 1)
    monkeypatch.setattr(raft, "_MOST_SAMPLED", len(volume))
    assert torch.equal(found, raft._look_up([volume], positions, 1))


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (grids.sample, (random(2, 5, 7), random(200, 2) * 12 - 3)),
        (
            lambda maps, points: grids.sample(maps, points, (20, 9)),
            (random(2, 1, 7), random(200, 2) * 30 - 5),
        ),
        (lambda maps: grids.resize(maps, (4, 5)), (random(1, 2, 9, 13),)),
        (ragged.weighted_rows, (random(6, 3), (random(9, 4) * 6).long(), random(9, 4))),
    ],
)
def test_what_mps_uses_instead_gives_the_same_values(function, arguments):
    with PretendedDevice("mps") as gpu:
        found = function(*(argument.to(gpu.device) for argument in arguments))
        assert found.device == gpu.device
    torch.testing.assert_close(found, function(*arguments))


def test_take_agrees_with_torch():
    values, indices = random(4, 6).T[1:], (random(3, 5) * 20).long().T
    assert torch.equal(ragged.take(values, indices), values.take(indices))


@pytest.mark.parametrize("preset", ["fast", "paper"])
@pytest.mark.usefixtures("light_presets")
def test_every_thread_works_on_the_callers_stream(preset):
    video, truth = scene(4)
    with PretendedDevice("cuda") as gpu, torch.cuda.stream("the caller's"):
        stv.segment(video, truth[0], preset=preset, flow="dis", device=gpu.device)
    assert gpu.streams == {"the caller's"}


@pytest.mark.parametrize(("preset", "most_waits"), [("fast", 12), ("paper", 57)])
def test_calls_and_waits_do_not_grow_with_trajectories_cells_or_regions(preset, most_waits):
    """The bounds have no slack, so that one more wait is a decision."""
    runs = []
    for size in ((48, 64), (48, 64), (144, 192)):  # The first run fills the caches.
        video, truth = scene(6, size)
        with PretendedDevice("cuda") as gpu:
            stv.segment(video, truth[0], preset=preset, flow="dis", device=gpu.device)
        runs.append(gpu)
    _, small, large = runs
    assert 0 < large.operators.total() <= 1.02 * small.operators.total()
    assert 0 < large.waits.total() <= small.waits.total() <= most_waits, small.waits


@pytest.mark.usefixtures("light_presets")
def test_no_tensor_is_made_on_the_default_device():
    video, truth = scene(4)
    with torch.device("meta"):  # A tensor made there has no values, and fails as soon as it meets ours.
        for preset in ("accurate", "paper"):
            analysis = stv.analyze(video, preset=preset, device="cpu")
            result = analysis.segment(truth[0])
            assert len(result.frames_to_correct()) == 3
            assert result.masks.is_cpu and analysis.refine(truth).masks.is_cpu


def default_device(_=None):
    return devices.resolve_device(None).type


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_workers_and_forked_processes_do_not_pick_cuda(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    with PretendedDevice("cuda"):
        assert default_device() == "cuda"
        with monkeypatch.context() as forked:
            forked.setattr(torch.cuda, "_is_in_bad_fork", lambda: True)
            assert default_device() == "cpu"
    loader = DataLoader([0], num_workers=1, collate_fn=default_device, multiprocessing_context="fork")
    assert list(loader) == ["cpu"]


@pytest.mark.parametrize("probes", [None, 4])
@pytest.mark.skipif(sys.platform != "linux", reason="loads FAISS beside torch")
def test_faiss_finds_the_same_neighbours_in_its_own_process(monkeypatch, probes):
    descriptors = random(4, 150, 5)
    expected = neighbours.nearest_neighbours(descriptors, probes=probes)
    monkeypatch.setattr(neighbours, "_SHARES_PROCESS", False)
    monkeypatch.setitem(sys.modules, "faiss", None)  # Importing it here now fails.
    assert all(map(torch.equal, neighbours.nearest_neighbours(descriptors, probes=probes), expected))


def test_the_process_of_faiss_needs_no_torch_and_reports_its_failure(tmp_path, monkeypatch):
    monkeypatch.setattr(neighbours, "_SHARES_PROCESS", False)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "torch.py").write_text("raise SystemExit('torch was loaded')")
    assert neighbours.nearest_neighbours(random(2, 20, 3)).distances.isfinite().all()
    (tmp_path / "faiss.py").write_text("raise ImportError('broken')")
    with pytest.raises(ChildProcessError, match="ImportError: broken"):
        neighbours.nearest_neighbours(random(2, 20, 3))


def test_batches_follow_free_memory_and_running_out_gives_advice(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (8000, 16_000))
    monkeypatch.setattr(devices, "_batch_bytes", devices._batch_bytes.__wrapped__)
    assert [devices.batch_size(size, torch.device("cuda")) for size in (100, 10**6)] == [20, 1]

    def exhausted(first, second):
        raise torch.OutOfMemoryError

    video, truth = scene()
    with pytest.raises(MemoryError, match="preset 'fast'"):
        stv.segment(video, truth[0], flow=exhausted)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("preset", ["accurate", "fast", "paper"])
def test_cuda_agrees_with_the_cpu_and_with_itself(preset):
    video, truth = scene(movers=TWO)
    first, second, host = (
        stv.segment(video, truth[0], preset=preset, flow="dis", device=d).masks
        for d in ("cuda", "cuda", "cpu")
    )
    assert first.is_cuda
    assert torch.equal(first, second)
    assert (first.cpu() == host).float().mean() > 0.99


def test_a_cpu_that_onednn_is_told_to_keep_to_avx2_works_in_float32():
    program = (
        "import torch; from stv_torch.models.loading import fastest_dtype, load_backbone; "
        "cpu = torch.device('cpu'); load_backbone(cpu); print(fastest_dtype(cpu))"
    )
    capped = os.environ | {"ONEDNN_MAX_CPU_ISA": "AVX2"}
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, env=capped)
    assert run.stdout == "torch.float32\n", run.stderr
