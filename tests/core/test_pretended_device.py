"""Planted faults, which prove that the pretended device can fail."""

from concurrent.futures import ThreadPoolExecutor
from threading import current_thread, main_thread

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import stv_torch as stv
from tests.pretended_device import DeviceFault, PretendedDevice
from tests.scenes import scene

FAULTS = {
    "a missing device": (lambda x: x + torch.ones(3), "host and on the device"),
    "a missing move": (lambda x: torch.cat([x, torch.from_numpy(np.ones((1, 3), "f"))]), "host and on"),
    "a view of a result": (lambda x: (2 * x).T[0] * torch.ones(2), "host and on the device"),
    "a module left behind": (lambda x: torch.nn.Linear(3, 1)(x), "host and on the device"),
    "a table left behind": (lambda x: torch.ones(3)[x.long()], "host and on the device"),
    "a generator left behind": (lambda x: x.uniform_(generator=torch.Generator()), "generator"),
    "numpy": (lambda x: x.numpy(), "NumPy"),
    "asarray": (np.asarray, "NumPy"),
    "bytes": (lambda x: F.interpolate(x.byte()[None, None], (4, 4), mode="bilinear"), "bytes"),
}
MPS_FAULTS = {
    "take": lambda x: x.take(x.long()),
    "double": lambda x: x.double(),
    "a sum in float64": lambda x: x.sum(dtype=torch.float64),
    "an upload of float64": lambda x: torch.from_numpy(np.ones(2)).to(x.device),
    "cummax": lambda x: x.cummax(0),
    "in place": lambda x: x.scatter_reduce_(0, x.long(), x + 1, "amin"),
    "antialias": lambda x: F.interpolate(x[None, None], (1, 2), mode="bilinear", antialias=True),
    "border": lambda x: F.grid_sample(x[None, None], x[None, None, :, :2], "bilinear", "border", False),
}
WAITS = {
    "item": lambda x: x.sum().item(),
    "float": lambda x: float(x.sum()),
    "bool": lambda x: bool(x.any()),
    "tolist": lambda x: x.tolist(),
    "cpu": lambda x: x.cpu().numpy(),
    "to": lambda x: x.to("cpu", torch.half),
    "copy": lambda x: torch.empty(2, 3).copy_(x),
    "nonzero": lambda x: x.nonzero(),
    "where": lambda x: torch.where(x > 0),
    "mask": lambda x: x[x > 0],
    "assignment by mask": lambda x: x.__setitem__(x > 0, x.flatten() + 1),
    "unique": lambda x: x.unique(),
    "repeat": lambda x: torch.repeat_interleave(x[0].long()),
    "synchronize": lambda x: torch.cuda.synchronize(),
}


def run(kind, work, *, in_thread=False):
    with PretendedDevice(kind) as gpu, ThreadPoolExecutor(1) as pool:
        values = torch.ones(2, 3, device=gpu.device)
        if in_thread:
            pool.submit(work, values)  # Nobody asks for its error.
        else:
            work(values)
    return gpu


@pytest.mark.parametrize("in_thread", [False, True])
@pytest.mark.parametrize("name", FAULTS)
def test_faults_are_caught_on_every_thread(name, in_thread):
    work, words = FAULTS[name]
    with pytest.raises(DeviceFault, match=words):
        run("cuda", work, in_thread=in_thread)


@pytest.mark.parametrize("name", MPS_FAULTS)
def test_what_mps_lacks_fails_there_alone(name):
    run("cuda", MPS_FAULTS[name])
    with pytest.raises(DeviceFault, match="MPS lacks"):
        run("mps", MPS_FAULTS[name])


def test_mps_allows_one_thread():
    with pytest.raises(DeviceFault, match="second thread"):
        run("mps", torch.neg, in_thread=True)


@pytest.mark.parametrize("in_thread", [False, True])
@pytest.mark.parametrize("name", WAITS)
def test_waits_are_counted_on_every_thread(name, in_thread):
    line = f"test_pretended_device.py:{WAITS[name].__code__.co_firstlineno}"
    assert run("cuda", WAITS[name], in_thread=in_thread).waits == {line: 1}


@pytest.mark.parametrize("pinned", [False, True])
@pytest.mark.parametrize("non_blocking", [False, True])
def test_only_a_pinned_and_non_blocking_upload_is_free(pinned, non_blocking):
    def work(x):
        (torch.ones(3).pin_memory() if pinned else torch.ones(3)).to(x.device, non_blocking=non_blocking)

    assert run("cuda", work).uploads.total() == (not (pinned and non_blocking))


def test_sound_code_neither_fails_nor_waits():
    def work(x):
        layer, host = torch.nn.Linear(3, 1).to(x.device), torch.ones(3)
        result = layer(x[torch.tensor([1, 0])] * torch.tensor(2.0) + host.to(x))
        assert (result.device, result.is_cuda, host.device.type) == (x.device, True, "cpu")
        assert host[host > 0].sum().item() == 3

    assert not run("cuda", work).waits


def test_a_fault_deep_in_the_anchor_thread_is_caught(monkeypatch):
    def faulty(logits):
        return logits if current_thread() is main_thread() else logits + torch.ones(1)

    monkeypatch.setattr("stv_torch.anchors.sam.settled", faulty)
    video, truth = scene(16)
    with pytest.raises(DeviceFault, match="host and on the device"), PretendedDevice("cuda") as gpu:
        stv.segment(video, truth[0], preset="fast", flow="dis", device=gpu.device)
