"""An output folder has one writer, knows which exports are out of date, and is left tidy."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import stv_torch as stv
from stv_torch.io.exports.formats import Export
from stv_torch.io.exports.history import HISTORY_FILE, earlier_exports
from stv_torch.io.exports.job import FrameData
from stv_torch.io.exports.locking import sole_writer
from stv_torch.io.palette import davis_palette
from stv_torch.io.video.sources import open_video
from tests.io.exports.test_exports import contents
from tests.io.exports.test_for_other_tools import MASKS, NAMES, export

pytestmark = pytest.mark.filterwarnings("error::stv_torch.InputWarning")
OTHER_MASKS = MASKS[:, ::-1]
HOLDER = """
import pathlib, sys
from stv_torch.io.exports.locking import sole_writer
with sole_writer(pathlib.Path(sys.argv[1])):
    print(flush=True)
    sys.stdin.read()
"""


def opened(folder, formats):
    video = open_video(MASKS[..., None].repeat(3, 3))
    return Export(folder, formats, video, list(NAMES), davis_palette(), [])


def add(out, number):
    out.add(FrameData(number, MASKS[number], [1, 1], None))


def test_another_process_is_refused_until_the_first_is_killed(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], **pipes) as holder:
        assert holder.stdout.readline()
        with pytest.raises(stv.InputError, match="another run is writing"):
            export(tmp_path, ["boxes"])
        holder.kill()
    assert (export(tmp_path, ["boxes"]) / "boxes.txt").exists()
    assert not list(tmp_path.glob("*lock*"))


def test_a_refused_thread_harms_nothing_of_the_first(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "out", target_is_directory=True)
    with opened(tmp_path / "out", ["boxes"]) as out, ThreadPoolExecutor(1) as thread:
        for number, name in enumerate(["out", "link", "out"]):
            add(out, number)
            with pytest.raises(stv.InputError, match="another run is writing"):
                thread.submit(export, tmp_path / name, ["boxes"]).result()
    assert len((tmp_path / "out/boxes.txt").read_text().splitlines()) == 5


def test_a_rerun_names_the_formats_that_it_left_behind(tmp_path):
    export(tmp_path, ["indexed", "boxes", "tracks"])
    export(tmp_path, ["labelme"], objects=[3])
    (tmp_path / "tracks.csv").unlink()
    with pytest.warns(stv.InputWarning, match="now out of date: boxes, labelme; export them"):
        export(tmp_path, ["indexed"], masks=OTHER_MASKS)
    with sole_writer(tmp_path):
        for formats, options in earlier_exports(tmp_path):
            export(tmp_path, formats, masks=OTHER_MASKS, **options)
    assert '"group_id": 255' not in (tmp_path / "labelme/00001.json").read_text()
    with pytest.warns(stv.InputWarning, match="now out of date: indexed, labelme;"):
        export(tmp_path, ["boxes"], masks=OTHER_MASKS, names={3: "renamed", 255: "007"})


@pytest.mark.parametrize("history", [None, "[1", '{"boxes": 3}'])
def test_without_a_history_other_formats_may_be_out_of_date(tmp_path, history):
    (export(tmp_path, ["binary", "boxes"]) / HISTORY_FILE).unlink()
    if history:
        (tmp_path / HISTORY_FILE).write_text(history)
    with pytest.warns(stv.InputWarning, match="may be out of date: binary, boxes;"):
        export(tmp_path, ["indexed"])


def test_only_the_files_that_differ_are_replaced(tmp_path):
    formats = ["indexed", "boxes"]
    before = {path.name: path.stat().st_ino for path in export(tmp_path, formats).glob("[!.]*.*")}
    export(tmp_path, formats, masks=[MASKS[0], OTHER_MASKS[1], MASKS[2]])
    changed = {name for name, inode in before.items() if (tmp_path / name).stat().st_ino != inode}
    assert changed == {"00001.png", "boxes.txt"}


@pytest.mark.parametrize("formats", [["boxes", "matte", "yolo"], ["indexed", "binary"]])
def test_a_stopped_export_leaves_no_empty_folder(tmp_path, formats):
    with pytest.raises(KeyboardInterrupt), opened(tmp_path / "new/out", formats).all_or_nothing() as out:
        add(out, 0)
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_the_folder_of_an_object_that_is_gone_goes_too(tmp_path):
    export(tmp_path, ["binary"])
    export(tmp_path, ["binary"], objects=[3])
    assert [path.name for path in (tmp_path / "binary").iterdir()] == ["3"]


def test_a_folder_that_cannot_be_written_is_found_at_once(tmp_path, monkeypatch):
    (tmp_path / "binary").mkdir()
    (tmp_path / "gt").write_text("mine")
    with pytest.raises(stv.InputError, match="gt: is a file where"):
        opened(tmp_path, ["boxes"])
    with pytest.raises(stv.InputError, match="out: cannot be written to"):
        opened(tmp_path / "gt/out", ["boxes"])
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path).name != "binary")  # Root may write all.
    with pytest.raises(stv.InputError, match="binary: cannot be written to"):
        opened(tmp_path, ["binary"])
    assert contents(tmp_path) == {Path("gt"): b"mine"}


@pytest.mark.parametrize(
    ("part", "name"), [("3.mp4", "matte/3.mp4"), ("gt.txt", "gt/gt.txt"), ("stv-files", ""), ("journal", "")]
)
def test_a_full_disk_is_reported_for_the_users_file(tmp_path, monkeypatch, part, name):
    replace = Path.replace

    def failing(source, target):
        if part in source.name:
            raise OSError(errno.ENOSPC, "No space left on device", str(source), None, str(target))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(OSError, match="No space") as caught:
        export(tmp_path, ["matte", "boxes"])
    assert Path(caught.value.filename) == tmp_path / name
    assert ".stv-" not in str(caught.value)
