import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import stv_torch as stv
from stv_torch.core import devices
from stv_torch.io.video.sources import open_video
from tests.scenes import iou, scene, write_video

WATCHED = """
import logging, os, random, sys, warnings
import cv2, numpy as np, torch
from tests.scenes import scene

def state():
    return (
        random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist(),
        torch.get_num_threads(), cv2.getNumThreads(), torch.get_default_dtype(), torch.is_grad_enabled(),
        torch.are_deterministic_algorithms_enabled(), torch.backends.cudnn.benchmark,
        torch.backends.cudnn.enabled, torch.backends.cudnn.deterministic, torch.backends.cudnn.allow_tf32,
        torch.backends.cuda.matmul.allow_tf32, torch.backends.mkldnn.enabled,
        logging.root.level, list(logging.root.handlers), list(warnings.filters), warnings.showwarning,
    )

video, truth = map(torch.from_numpy, scene(5))
copies = video.clone(), truth.clone()
before = state()
import stv_torch as stv
for preset in ("fast", "paper"):
    stv.segment(video, truth[0], preset=preset, device="cpu").probabilities()
stv.analyze(video, preset="fast", device="cpu").refine(truth)
changed = [(old, new) for old, new in zip(before, state()) if old != new]
assert not changed, changed
assert torch.equal(video, copies[0]) and torch.equal(truth, copies[1])
"""


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_importing_and_running_change_nothing_and_print_nothing():
    run = python(WATCHED)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")


def test_help_does_not_import_torch():
    run = python(
        "import sys; sys.modules['torch'] = sys.modules['numpy'] = None\n"
        "from stv_torch.cli import main; main(['--help'])"
    )
    assert (run.returncode, "benchmark" in run.stdout) == (0, True)


@pytest.mark.parametrize("preset", ["fast", "paper"])
@pytest.mark.usefixtures("light_presets")
def test_the_callers_modes_change_no_mask_and_are_kept(preset):
    video, truth = scene(4)
    expected = stv.segment(video, truth[0], preset=preset, device="cpu").masks
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        for frame in stv.stream(torch.tensor(video), torch.tensor(truth[0]), preset=preset, device="cpu"):
            assert torch.is_inference_mode_enabled() and torch.is_autocast_enabled("cpu")
            assert torch.equal(frame.mask, expected[frame.index])


def settings_of_a_new_thread():
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(lambda: (torch.get_default_dtype(), torch.get_num_threads())).result()


@pytest.fixture
def host():
    """For a test that changes the settings of the process."""
    threads = torch.get_num_threads()
    yield
    torch.set_default_dtype(torch.float32)
    torch.set_num_threads(threads)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("preset", ["fast", "paper"])
@pytest.mark.usefixtures("light_presets")
def test_the_hosts_other_threads_keep_their_settings_while_we_work(host, preset, dtype):
    video, truth = scene(3)
    seen = set()

    def prompter(frame, prompt):
        seen.add(settings_of_a_new_thread())
        return truth[0]

    def flow(first, second):
        seen.add(settings_of_a_new_thread())
        return first.new_zeros(len(first), 2, *first.shape[2:])

    torch.set_default_dtype(dtype)
    torch.set_num_threads(2)
    box = stv.Prompt(box=(12, 20, 31, 39))
    result = stv.segment(video, box, preset=preset, device="cpu", flow=flow, prompter=prompter)
    assert seen | {settings_of_a_new_thread()} == {(dtype, 2)}
    assert result.probabilities().dtype == result.confidence.dtype == torch.float32
    assert iou(stv.segment(video, truth[0], preset=preset, device="cpu").masks, truth) > 0.9
    assert iou(stv.segment(video, box, preset=preset, device="cpu").masks, truth) > 0.75


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere torch may have no OpenMP that we can reach")
def test_our_own_threads_share_the_cores(host):
    torch.set_num_threads(4)
    cpu = torch.device("cpu")
    with devices.own_modes(cpu, share_cores=True), devices.Helper(cpu) as helper:
        assert torch.get_num_threads() == helper.submit(torch.get_num_threads).result() == 2
    assert torch.get_num_threads() == 4


def test_a_cpu_without_onednn_works_in_float32(monkeypatch):
    monkeypatch.setattr(devices, "_has_bfloat16", lambda device: True)
    assert devices.fastest_dtype(torch.device("cpu")) == torch.bfloat16
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    assert devices.fastest_dtype(torch.device("cpu")) == torch.float32


def segmented(presets):
    video, truth = scene(4)
    return stv.segment(video, truth[0], preset=presets[0], device="cpu").masks


@pytest.mark.usefixtures("light_presets")
def test_it_works_in_a_dataloader_worker_after_the_parent_has_used_it():
    expected = [segmented([preset]) for preset in ("fast", "paper")]
    loader = DataLoader(["fast", "paper"], num_workers=1, collate_fn=segmented, timeout=120)
    assert all(
        np.mean((found == masks).numpy()) > 0.995 for found, masks in zip(loader, expected, strict=True)
    )


@pytest.mark.usefixtures("light_presets")
def test_a_dataloader_worker_starts_while_the_parent_is_reading_a_video(tmp_path):
    video, truth = scene(50)
    source = open_video(write_video(tmp_path / "a.mp4", video))
    stream = stv.stream(source, truth[0], preset="fast", device="cpu")
    assert [next(stream).index for _ in range(3)] == [0, 1, 2]
    loader = DataLoader([49], num_workers=1, collate_fn=lambda frames: source.read(frames[0]), timeout=60)
    assert np.abs(next(iter(loader)) - video[49].astype(int)).mean() < 10


def test_the_public_names():
    assert all(hasattr(stv, name) for name in stv.__all__)
    assert not hasattr(stv, "no_such_name")
