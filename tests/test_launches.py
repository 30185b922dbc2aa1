import pytest

from benchmarks import peers
from benchmarks.launches import count
from tests.pretended_device import PretendedDevice
from tests.scenes import scene


def test_operations_and_waits_stay_under_their_ceilings():
    video, truth = scene(29, movers=[(1, (210, 60, 50), (12, 20), (1, 0))])
    counts = count(video, truth[0], "accurate")
    assert counts.operations["anchors"] > 50  # Most of those are another thread's.
    assert sum(counts.operations.values()) <= 600
    assert 0 < sum(counts.waits.values()) - counts.waits["flow"] <= 0.7  # DIS gets its frames on the host.


@pytest.mark.usefixtures("light_presets")
def test_the_command_for_a_gpu_checks_its_masks_and_prints_the_table(clip, capsys):
    with PretendedDevice("cuda"):
        peers.main(clip.folder, clip.mask, device="cuda", presets="fast", peers="")
    printed = capsys.readouterr().out
    assert "J against the CPU's masks" in printed and "seconds a frame" in printed
