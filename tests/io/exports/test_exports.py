import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image
from pycocotools.coco import COCO

import stv_torch as stv
from stv_torch.io.exports.formats import FORMATS
from tests.io.video.test_frames import pixels
from tests.scenes import TWO, iou, read_masks, scene, write_frames


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def run(frames=6, **options):
    video, truth = scene(frames, **options)
    return stv.segment(video, truth[0], preset="paper", device="cpu")


def test_every_format(tmp_path):
    video, truth = scene(movers=TWO)
    result = run(movers=TWO)
    result.save(tmp_path, FORMATS)
    masks = result.masks.numpy()
    assert np.array_equal(read_masks(tmp_path), masks)
    assert Image.open(tmp_path / "00000.png").getpalette()[9:12] == [128, 128, 0]
    for name in (3, 200):
        assert np.array_equal(read_masks(tmp_path / f"binary/{name}"), (masks == name) * 255)
        alpha, cutout = read_masks(tmp_path / f"alpha/{name}"), read_masks(tmp_path / f"cutout/{name}")
        assert iou(alpha > 127, masks == name) > 0.98
        assert len(np.unique(alpha)) > 2
        assert iou(cutout[..., 3] > 127, truth == name) >= iou(masks == name, truth == name)
        solid = cutout[..., 3] == 255
        assert iou(solid, truth == name) > 0.9
        assert np.array_equal(cutout[solid][:, :3], video[solid])
    coco = COCO(tmp_path / "masks.json")
    assert len(coco.anns) == 12
    for entry in coco.anns.values():
        assert np.array_equal(coco.annToMask(entry), masks[entry["image_id"] - 1] == entry["category_id"])
    change = np.abs(pixels(tmp_path / "overlay.mp4") - video.astype(int)).mean(-1)
    assert change[masks == 0].mean() < 8 < 20 < change[masks > 0].mean()


@pytest.mark.parametrize(("size", "codec"), [((64, 96), "h264"), ((63, 95), "vp9")])
def test_the_overlay_has_the_inputs_size_and_a_browsers_format(tmp_path, size, codec):
    run(size=size).save(tmp_path, "overlay")
    with av.open(str(tmp_path / "overlay.mp4")) as container:
        stream = container.streams.video[0]
        assert (stream.name, stream.pix_fmt, stream.height, stream.width, stream.frames) == (
            codec,
            "yuv420p",
            *size,
            6,
        )
    content = (tmp_path / "overlay.mp4").read_bytes()
    assert content.index(b"moov") < content.index(b"mdat")


def test_a_shorter_run_leaves_no_stale_masks_and_touches_nothing_else(tmp_path):
    run(8, movers=TWO).save(tmp_path, ["indexed", "binary"])
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "best.png").write_bytes((tmp_path / "00007.png").read_bytes())
    Image.new("L", (4, 4)).save(tmp_path / "00050.png")
    run(2).save(tmp_path, ["indexed", "binary"])
    kept = {
        "notes.txt",
        "best.png",
        "00050.png",
        "00000.png",
        "00001.png",
        "binary/1/00000.png",
        "binary/1/00001.png",
    }
    assert {path.as_posix() for path in contents(tmp_path) if not path.parts[0].startswith(".")} == kept


def test_inputs_and_other_files_are_never_replaced(tmp_path, clip, stv_cli):
    jpegs = write_frames(tmp_path / "jpegs", clip.video, "{:05d}.jpg")
    truth, others = (
        write_frames(tmp_path / "truth", clip.truth),
        write_frames(tmp_path / "others", clip.truth),
    )
    run().save(tmp_path / "earlier")
    (tmp_path / "link").symlink_to(clip.folder)
    before = contents(tmp_path)
    for video, mask, output, words in [
        (clip.folder, clip.mask, clip.folder, "frames"),
        (clip.folder, clip.mask, tmp_path / "link", "frames"),
        (jpegs, clip.mask, jpegs, "frames"),
        (jpegs, truth / "00000.png", truth, "is an input"),
        (jpegs, tmp_path / "earlier/00000.png", tmp_path / "earlier", "is an input"),
        (jpegs, clip.mask, others, "not an earlier result"),
        (jpegs, clip.mask, clip.mask, "is a file"),
        (jpegs, clip.mask, clip.mask / "below", "Not a directory"),
    ]:
        status, _, err = stv_cli("segment", video, mask, "-o", output)
        assert (status, err.count("\n"), words in err) == (2, 1, True), err
    assert contents(tmp_path) == before


def test_bad_formats_and_ids(tmp_path):
    video, truth = scene(2)
    result = stv.segment(video, truth[0].astype(np.int32) * 1000, preset="paper")
    assert result.masks.unique().tolist() == [0, 1000]
    with pytest.raises(stv.InputError, match="above 255"):
        result.save(tmp_path)
    with pytest.raises(stv.InputError, match="choose among"):
        result.save(tmp_path, "gif")
    result.save(tmp_path, "binary")
    assert read_masks(tmp_path / "binary/1000").shape == (2, 64, 96)


def test_a_stream_is_written_as_it_comes_and_only_whole(tmp_path, clip):
    stream = stv.stream(clip.video, clip.mask, preset="paper")
    next(stream)
    with pytest.raises(stv.InputError, match="already taken"):
        stream.save(tmp_path / "out")
    result, seen = run(), []

    def frames():
        for frame in result:
            seen.append(len(list((tmp_path / "out").glob("*.png"))))
            yield frame

    stv.Stream(result._run, frames()).save(tmp_path / "out")
    assert len(seen) == 6
    assert all(index - 1 <= count <= index for index, count in enumerate(seen))  # One is being written.


@pytest.mark.parametrize(
    ("fault", "status"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space left on device"), 1)]
)
def test_a_fault_destroys_no_earlier_result(tmp_path, clip, stv_cli, monkeypatch, fault, status):
    run(8, movers=TWO).save(tmp_path / "out", FORMATS)
    before, replace = contents(tmp_path / "out"), Path.replace

    def failing(self, target):
        if "00003" in self.name:
            raise fault
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", failing)
    outcome = stv_cli(
        "segment",
        clip.folder,
        clip.mask,
        "-o",
        tmp_path / "out",
        "--preset",
        "paper",
        "--export",
        ",".join(FORMATS),
    )
    assert outcome[0] == status
    after = contents(tmp_path / "out")
    assert before.items() <= after.items()
    assert {path.parts[0] for path in after.keys() - before.keys()} == {".stv-unfinished", "INCOMPLETE.txt"}


KILLED = """
import os, pathlib, signal, sys
from stv_torch.cli import main
replace = pathlib.Path.replace
kill = lambda: os.kill(os.getpid(), signal.SIGKILL)
pathlib.Path.replace = lambda a, b: kill() if "00003" in a.name else replace(a, b)
main(sys.argv[1:])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_kill_destroys_no_earlier_result_and_the_next_run_tidies_up(tmp_path, clip, stv_cli):
    run(8, movers=TWO).save(tmp_path / "out")
    before = contents(tmp_path / "out")
    arguments = ["segment", clip.folder, clip.mask, "-o", tmp_path / "out", "--preset", "paper"]
    assert (
        subprocess.run([sys.executable, "-c", KILLED, *arguments], capture_output=True).returncode
        == -signal.SIGKILL
    )
    assert contents(tmp_path / "out").items() >= before.items()
    assert stv_cli(*arguments)[0] == 0
    assert sorted(path.name for path in (tmp_path / "out").glob("*.png")) == [
        f"0000{n}.png" for n in range(6)
    ]
    assert not {".stv-staging", ".stv-lock"} & {path.name for path in (tmp_path / "out").iterdir()}
