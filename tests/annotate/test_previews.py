import io

import numpy as np
import pytest
from PIL import Image

from stv_torch.annotate import previews
from stv_torch.io.video.sources import open_video
from tests.scenes import write_video


@pytest.fixture
def counting(tmp_path, monkeypatch):
    """Previews of one long group of frames, whose grey is four times their number."""
    monkeypatch.setattr(previews, "_SIDE", 48)
    monkeypatch.setattr(previews, "_PATIENCE", -1)
    frames = np.broadcast_to(4 * np.arange(60, dtype=np.uint8)[:, None, None, None], (60, 64, 96, 3))
    path = write_video(tmp_path / "a.mp4", frames, options={"crf": "4", "sc_threshold": "0"})
    return previews.Previews(open_video(path, quick=True))


def way_to(source, frame, sharp=False):
    """The frames that are shown on the way, each checked to be the one that it claims."""
    way = []
    while len(way) < 100:
        picture = source.towards(frame, sharp)
        image = Image.open(io.BytesIO(picture.jpeg))
        assert round(np.mean(image) / 4) == picture.frame
        assert image.size == ((96, 64) if picture.is_sharp else (48, 32))
        way.append(picture.frame)
        if picture.frame == frame and picture.is_sharp == sharp:
            return way
    pytest.fail(f"frame {frame} never came")


def test_a_far_frame_is_reached_in_steps_and_then_kept(counting):
    assert way_to(counting, 20) == [0, 6, 12, 18, 20]
    assert way_to(counting, 20, sharp=True) == [20]
    assert way_to(counting, 12) == [12]
    assert set(way_to(counting, 12, sharp=True)) == {12}


def test_one_step_back_prepares_the_next_ones(counting):
    way_to(counting, 50)
    way_to(counting, 49)
    assert [way_to(counting, frame) for frame in range(48, 30, -1)] == [
        [frame] for frame in range(48, 30, -1)
    ]


def test_what_is_kept_is_bounded(counting, monkeypatch):
    monkeypatch.setattr(previews, "_KEPT_BYTES", 3000)
    for frame in range(60):
        way_to(counting, frame)
    assert len(way_to(counting, 30)) > 1
