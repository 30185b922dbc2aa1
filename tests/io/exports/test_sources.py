"""What exports keep of unusual sources, and how they cope with many objects or none."""

import contextlib
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image, ImageCms
from pycocotools.coco import COCO

import stv_torch as stv
from stv_torch.io.exports import passes, video_writer
from stv_torch.io.exports.formats import FORMATS
from stv_torch.io.video.sources import open_video
from tests.io.exports.test_exports import contents
from tests.io.exports.test_for_other_tools import MASKS, VIDEO, export
from tests.scenes import read_masks

pytestmark = pytest.mark.filterwarnings("error::stv_torch.InputWarning")


def test_a_cut_out_keeps_the_frames_colour_profile(tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    frames = [tmp_path / f"{number}.jpg" for number in range(3)]
    for path, pixels in zip(frames, VIDEO, strict=True):
        Image.fromarray(pixels).save(path, icc_profile=profile)
    for _ in range(2):  # The second export must know the files for its own.
        export(tmp_path / "out", ["cutout", "binary"], frames)
    assert Image.open(tmp_path / "out/cutout/3/1.png").info["icc_profile"] == profile
    assert "icc_profile" not in Image.open(tmp_path / "out/binary/3/1.png").info


def test_what_is_transparent_in_the_source_stays_so(tmp_path):
    video = np.full((1, 64, 96, 4), (200, 40, 90, 255), np.uint8)
    video[:, 20:30, 20:30, 3] = 0
    video[:, 20:30, 50:60, 3] = 100
    masks = np.zeros((1, 64, 96), np.uint8)
    masks[:, 5:55, 5:80] = 1
    export(tmp_path, ["cutout", "prores", "matte"], video, masks, {1: "ring"})
    with av.open(str(tmp_path / "prores/1.mov")) as container:
        prores = next(container.decode(video=0)).to_ndarray(format="rgba")
    cutout = read_masks(tmp_path / "cutout/1")[0]
    for alpha in (cutout[..., 3], prores[..., 3], open_video(tmp_path / "matte.mp4").read(0)[..., 0]):
        assert alpha[25, [25, 40, 55]] == pytest.approx([0, 255, 100], abs=3)
    assert cutout[25, 55, :3].tolist() == [200, 40, 90]


@pytest.mark.parametrize("rate", [Fraction(120_000, 1001), Fraction(100_000), Fraction(1, 86_400)])
def test_a_steady_rate_stays_steady(tmp_path, rate):
    video = open_video(VIDEO)
    video.rate = rate
    video.times = [number / rate for number in range(4)]
    export(tmp_path, ["prores", "overlay"], video, objects=[3])
    for name in ("prores/3.mov", "overlay.mp4"):
        with av.open(str(tmp_path / name)) as container:
            times = [packet.pts * packet.time_base for packet in container.demux(video=0) if packet.size]
        assert times == video.times[:3], name


def test_coco_names_a_videos_frames_as_a_cvat_task_does(tmp_path):
    export(tmp_path, ["coco"], open_video(VIDEO, frames=range(1, 3)), MASKS[1:])
    names = [image["file_name"] for image in COCO(tmp_path / "masks.json").imgs.values()]
    assert names == ["images/frame_000001.jpg", "images/frame_000002.jpg"]
    assert all((tmp_path / name).is_file() for name in names)


def test_many_objects_are_written_a_few_at_a_time_into_the_same_files(tmp_path, monkeypatch):
    masks = np.where(MASKS == 3, np.where(np.arange(96) > 60, 9, 3), MASKS)[1:]
    video = open_video(VIDEO, frames=range(1, 3))
    arguments = ["matte", "prores", "tracks"], video, masks, {3: "a", 9: "b", 255: "c"}
    at_once = contents(export(tmp_path / "at once", *arguments))
    writer, changes = video_writer.video_writer, []

    @contextlib.contextmanager
    def counted(*arguments):
        changes.append(1)
        with writer(*arguments) as write:
            yield write
        changes.append(-1)

    monkeypatch.setattr(video_writer, "video_writer", counted)
    monkeypatch.setattr(passes, "OBJECTS_IN_A_PASS", 1)
    assert contents(export(tmp_path / "in passes", *arguments)) == at_once
    assert (changes.count(1), np.cumsum(changes).max()) == (7, 3)


def test_a_result_without_objects_exports_and_says_that_nothing_is_hidden(tmp_path):
    with pytest.warns(stv.InputWarning, match="nothing is hidden"):
        export(tmp_path, FORMATS, masks=MASKS * 0, names={})
    assert not read_masks(tmp_path).any()
    assert not COCO(tmp_path / "masks.json").anns
    assert len(open_video(tmp_path / "blur.mp4")) == 3
