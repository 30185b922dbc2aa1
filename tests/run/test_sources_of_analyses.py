"""Analyses take mattes as footage, and keep what their source has."""

import numpy as np
import pytest
from PIL import Image

import stv_torch as stv
from stv_torch.io.video.frames import ImageVideo
from stv_torch.io.video.sources import open_video
from stv_torch.run.analyses.predictions import read_predictions
from tests.io.video.test_plates import write_exr
from tests.scenes import iou, scene, write_frames, write_video

VIDEO, TRUTH = scene(3)


@pytest.mark.parametrize("form", ["video", "exr"])
def test_mattes_come_as_a_video_or_as_plates(tmp_path, form):
    for index, matte in enumerate(TRUTH):
        write_exr(tmp_path / f"roto.{1001 + index}.exr", {"A": matte})
    movie = write_video(tmp_path / "mattes.mp4", np.repeat(TRUTH[..., None] * 255, 3, 3))
    predicted = read_predictions(
        movie if form == "video" else tmp_path, open_video(VIDEO, frames=range(1, 3))
    )
    assert iou(predicted.read(1)[0].numpy() > 0, TRUTH[2] > 0) > 0.98


def test_predictions_of_another_size_get_one_warning(tmp_path):
    with pytest.warns(stv.InputWarning, match="resized") as caught:
        read_predictions(write_frames(tmp_path / "masks", TRUTH[:, ::2, ::2]), open_video(VIDEO)).read(1)
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:.*several series")
def test_an_earlier_analysis_of_two_series_keeps_its_frames_and_their_transparency(tmp_path):
    files = [tmp_path / f"{index}.{name}.png" for index in range(2) for name in ("color", "depth")]
    for file in files:
        Image.fromarray(np.dstack([VIDEO[0], TRUTH[0] * 255])).save(file)
    stv.analyze(ImageVideo(files, tmp_path), preset="paper", device="cpu").save(tmp_path / "old.stv")
    video = stv.load(tmp_path / "old.stv")._clip.video
    assert np.array_equal(video.read_rgba(3)[..., 3] > 0, TRUTH[0])
