from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings
from PIL import Image

import stv_torch as stv
from stv_torch.anchors.own_network import OwnNetwork
from stv_torch.cli import main
from stv_torch.io.images import natural_key
from stv_torch.presets import PRESETS
from tests.scenes import colour_network, scene, write_frames

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of real clips beside the checkout. Tests that need it are skipped without it."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("no real data beside the checkout")
    return folder


@pytest.fixture
def light_presets(monkeypatch):
    """The learned presets sized for the small scenes, with a stand-in as the anchor model.

    It is for tests of what happens around the tracker. Tests of accuracy and cost use the real presets.
    """
    for name in ("accurate", "fast"):
        preset = PRESETS[name]
        light = replace(preset.appearance, pixels=2 * 64 * 96, first_steps=40, steps=10, batch=256)
        monkeypatch.setitem(
            PRESETS, name, replace(preset, appearance=light, anchors=OwnNetwork(colour_network))
        )


@pytest.fixture
def stv_cli(capsys):
    """Runs the program in this process. Returns its exit status, stdout and stderr."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def refused(stv_cli, tmp_path):
    """Asserts that the API and the program both refuse a video and a mask, in one line with these words."""

    def check(video, mask, *words):
        with pytest.raises(stv.InputError) as error:
            stv.segment(video, mask, preset="paper")
        status, out, err = stv_cli("segment", video, mask, "-o", tmp_path / "refused", "--preset", "paper")
        assert (status, out, err) == (2, "", f"error: {error.value}\n")
        assert all(str(word) in err for word in words), err
        assert not (tmp_path / "refused").exists()

    return check


@pytest.fixture
def both_ways(stv_cli, tmp_path):
    """The masks of a video and a mask file, after asserting that the API and the program agree on them."""

    def run(video, mask):
        masks = stv.segment(video, mask, preset="paper", device="cpu").masks.numpy()
        status, _, err = stv_cli(
            "segment", video, mask, "-o", tmp_path / "out", "--preset", "paper", "--device", "cpu"
        )
        assert status == 0, err
        files = sorted((tmp_path / "out").glob("*.png"), key=lambda path: natural_key(path.name))
        assert np.array_equal([np.asarray(Image.open(path)) for path in files], masks)
        return masks

    return run


@pytest.fixture
def clip(tmp_path):
    """A folder of frames, the file of the first mask, the pixels and the true masks."""
    video, masks = scene()
    Image.fromarray(masks[0] * 255).save(tmp_path / "mask.png")
    return SimpleNamespace(
        folder=write_frames(tmp_path / "frames", video), mask=tmp_path / "mask.png", video=video, truth=masks
    )


@pytest.fixture(scope="session")
def clean():
    """What the default scene gives from clean input."""
    video, masks = scene()
    return stv.segment(video, masks[0], preset="paper", device="cpu").masks.numpy()
