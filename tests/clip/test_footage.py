import threading

import pytest
import torch

from stv_torch.core.grids import resize
from stv_torch.core.opencv import cv2
from stv_torch.run.opening import OpenClip, Options
from stv_torch.stages import Dis
from tests.pretended_device import PretendedDevice
from tests.scenes import scene

VIDEO = scene(20, movers=[(1, (210, 60, 50), (4, 20), (1, 0))])[0]
FRAMES = torch.from_numpy(VIDEO).permute(0, 3, 1, 2)


def footage_of(video, device="cpu", flow="dis"):
    return OpenClip(video, Options.of("accurate", flow, device=device)).footage


@pytest.mark.parametrize("frames", [range(20), range(3, 6), range(7, 18), range(8, 17), range(19, 20)])
def test_the_flow_of_any_run_of_frames(frames):
    footage, expected = footage_of(VIDEO), torch.stack(Dis()(FRAMES)).half()
    assert torch.equal(torch.stack(footage.flow(frames)), expected[:, frames[0] : frames[-1]])
    for index in frames[:-1]:
        assert torch.equal(footage.flow_between(index, index + 1), expected[0, index].float())
        assert torch.equal(footage.flow_between(index + 1, index), expected[1, index].float())


def test_frames_and_flow_reach_a_gpu_with_no_wait_and_few_operations():
    video = scene(10, (250, 440), side=60)[0]
    with PretendedDevice("cuda") as gpu:
        footage = footage_of(video, gpu.device)
        gpu.operators.clear()
        for index in footage.ahead(range(1, 10)):
            found = footage.frame(index), footage.working_frame(index), footage.flow_between(index, index - 1)
            assert {tensor.device for tensor in found} == {gpu.device}
    assert not gpu.waits and not gpu.uploads
    assert gpu.operators.total() - gpu.operators["select"] <= 4  # Two for each block.
    shrunk = resize(torch.from_numpy(video[8:]).permute(0, 3, 1, 2), footage.working_size)
    assert torch.equal(found[1], shrunk[1])
    assert torch.equal(found[2], Dis()(shrunk).backward[0].half().float())


def test_dis_shares_its_pairs_among_half_the_cores(monkeypatch):
    monkeypatch.setattr(cv2, "getNumThreads", lambda: 2)
    expected, search, together = Dis()(FRAMES[:6]), Dis._search, threading.Barrier(4, timeout=20)

    def search_once_all_have_begun(dis):
        together.wait()
        return search(dis)

    monkeypatch.setattr(cv2, "getNumThreads", lambda: 8)
    monkeypatch.setattr(Dis, "_search", search_once_all_have_begun)
    assert all(map(torch.equal, Dis()(FRAMES[:6]), expected))


def test_the_next_frames_are_decoded_while_flow_is_estimated(monkeypatch):
    last_is_read, seen = threading.Event(), []

    def flow(first, second):
        seen.append(last_is_read.wait(5))
        return torch.zeros_like(first[:, :2])

    footage = footage_of(VIDEO, flow=flow)
    read = footage.video.read
    monkeypatch.setattr(footage.video, "read", lambda t: (t == 19 and last_is_read.set(), read(t))[1])
    footage.flow(range(20))
    assert seen == [True] * 6
