import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import stv_torch as stv
from stv_torch.evaluation.datasets import find_clips
from stv_torch.evaluation.metrics import boundary_accuracy, region_similarity, statistics
from stv_torch.evaluation.ranks import Ranks
from stv_torch.evaluation.scoring import score_clip
from tests.scenes import TWO, iou, read_masks, scene, write_frames, write_indexed


def davis(root, names=("a", "b"), year="2017"):
    for number, name in enumerate(names):
        video, truth = scene(5 + number, movers=TWO)
        write_frames(root / "JPEGImages/480p" / name, video, "{:05d}.jpg", quality=95)
        for index, ids in enumerate(truth):
            write_indexed(root / f"Annotations/480p/{name}/{index:05d}.png", ids)
    (root / "ImageSets" / year).mkdir(parents=True)
    (root / "ImageSets" / year / "val.txt").write_text("\n".join(names))
    return root


def benchmark(root, output, preset="paper"):
    return "benchmark", root, "--split", "val", "-o", output, "--preset", preset, "--device", "cpu"


def test_known_scores():
    first, second, empty = np.zeros((3, 100, 200), bool)
    first[10:50, 10:50], second[10:50, 12:52] = True, True
    assert (region_similarity(first, second), boundary_accuracy(first, second)) == (38 / 42, 1)
    assert boundary_accuracy(first, np.roll(first, 100, 1)) == 0
    assert (
        region_similarity(empty, empty),
        boundary_accuracy(empty, empty),
        boundary_accuracy(first, empty),
    ) == (1, 1, 0)
    assert statistics([1, 0.8, 0.6, 0.4, 0.2]) == pytest.approx((0.6, 0.6, 0.6))


def test_the_davis_benchmarks_own_scores_are_reproduced(data):
    published = json.loads((data / "published/fseg-scores.json").read_text())
    for clip in find_clips(data / "DAVIS", "quick"):
        track = score_clip(clip, data / "published/fseg").objects[1]
        for ours, measure in ((track.j, "J"), (track.f, "F")):
            theirs = np.array(published[clip.name][measure], float)
            assert ours == pytest.approx(theirs[~np.isnan(theirs)], abs=1e-3), (clip.name, measure)


def test_the_real_segtrack_layout(data):
    clips = find_clips(data / "SegTrack", "all")
    assert [(clip.name, list(clip.beginnings), clip.annotated == clip.stems) for clip in clips] == [
        (name, [1], True) for name in ("birdfall", "girl", "parachute")
    ]


def test_benchmark_writes_scores_and_a_report(tmp_path, stv_cli):
    root = davis(tmp_path / "set", ("a", "[bold]&x=1"))
    status, out, _ = stv_cli(*benchmark(root, tmp_path / "out"), "--profile")
    assert (status, "[bold]&x=1 200" in out, "random walk" in out) == (0, True, True)
    scores = json.loads((tmp_path / "out/scores.json").read_text())
    assert out.splitlines()[-1].split()[:2] == ["mean", f"{scores['mean']['J']['mean']:.3f}"]
    assert scores["mean"]["J"]["mean"] > 0.8
    assert scores["sequences"]["a"]["3"]["frames"] == ["00001", "00002", "00003"]
    page = (tmp_path / "out/report.html").read_text()
    assert ("[bold]&amp;x=1" in page, page.count("<polyline"), page.count('src="data:'), "http" in page) == (
        True,
        4,
        4,
        False,
    )
    assert (
        stv_cli("evaluate", root, tmp_path / "out", "--split", "val", "--json", tmp_path / "again.json")[0]
        == 0
    )
    assert json.loads((tmp_path / "again.json").read_text()) == scores


def test_a_run_goes_on_and_never_mixes_settings(tmp_path, stv_cli):
    root, output = davis(tmp_path / "set"), tmp_path / "out"
    first = stv_cli(*benchmark(root, output))
    assert "0x" not in (output / "settings.json").read_text()  # An address would differ in the next process.
    (output / "b/.done.json").unlink()
    (output / "b/00003.png").unlink()
    status, out, err = stv_cli(*benchmark(root, output))
    assert (status, out, "a: done before" in err, "b: done before" in err) == (0, first[1], True, False)
    write_indexed(root / "Annotations/480p/a/00000.png", scene(movers=TWO)[1][1])
    assert "a: done before" not in stv_cli(*benchmark(root, output))[2]
    for arguments, words in (
        (benchmark(root, output, "fast"), "other settings"),
        (benchmark(root, root / "Annotations/480p"), "own files"),
    ):
        status, _, err = stv_cli(*arguments)
        assert (status, words in err) == (2, True)


def test_a_bad_sequence_is_counted_as_failed(tmp_path, stv_cli):
    root = davis(tmp_path / "set")
    (root / "JPEGImages/480p/b/00002.jpg").write_bytes(b"broken")
    status, out, err = stv_cli(*benchmark(root, tmp_path / "out"))
    assert (status, "b (failed)" in out, "00002.jpg" in err) == (1, True, True)
    assert 0.5 < float(out.splitlines()[-1].split()[1]) < 2 / 3
    assert stv_cli("evaluate", root, tmp_path / "out", "--split", "val")[0] == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "line", ["{}", "*{}", " {} \t", "/JPEGImages/480p/{0}/00000.jpg /Annotations/480p/{0}/00000.png "]
)
def test_split_files_as_editors_save_them(tmp_path, encoding, line):
    (tmp_path / "ImageSets").mkdir()
    text = "\r\n\r\n".join(line.format(name) for name in ("bear", "bear", "thé vert")) + "\r\n"
    (tmp_path / "ImageSets/val.txt").write_bytes(text.encode(encoding))
    assert [clip.name for clip in find_clips(tmp_path, "val")] == ["bear", "thé vert"]


@pytest.mark.parametrize("name", ["../x", "/x", "..", "a\\..\\x", "C:x", "/JPEGImages/480p/../../x/0.jpg"])
def test_a_sequence_name_is_never_a_path(tmp_path, stv_cli, name):
    (tmp_path / "ImageSets").mkdir()
    (tmp_path / "ImageSets/val.txt").write_text(name)
    status, _, err = stv_cli(*benchmark(tmp_path, tmp_path / "out"))
    assert (status, "not the name of a sequence" in err, (tmp_path / "out").exists()) == (2, True, False)


def test_an_unknown_split_lists_the_known(tmp_path):
    with pytest.raises(stv.InputError, match="choose one of val"):
        find_clips(davis(tmp_path), "test")


def test_youtube_vos_with_a_late_object_and_sparse_truth(tmp_path, stv_cli):
    video, truth = scene(9, movers=TWO)
    truth[:4][truth[:4] == 200] = 0
    write_frames(tmp_path / "val/JPEGImages/v", video, "{:05d}.jpg", quality=95)
    for index in (0, 2, 4, 6, 8):
        write_indexed(tmp_path / f"val/Annotations/v/{index:05d}.png", truth[index])
    objects = {"3": {"frames": ["00000", "00002"]}, "200": {"frames": ["00004", "00006"]}}
    (tmp_path / "val/meta.json").write_text(json.dumps({"videos": {"v": {"objects": objects}}}))
    assert stv_cli(*benchmark(tmp_path, tmp_path / "out"))[0] == 0
    masks = read_masks(tmp_path / "out/v")
    assert min(iou(masks == name, truth == name) for name in (3, 200)) > 0.8
    scores = json.loads((tmp_path / "out/scores.json").read_text())["sequences"]["v"]
    assert (len(scores["3"]["frames"]), scores["200"]["frames"]) == (4, ["00006", "00008"])


def test_a_split_with_first_masks_only(tmp_path, stv_cli):
    for path in davis(tmp_path / "set", ["a"]).glob("Annotations/480p/a/0000[1-9].png"):
        path.unlink()
    status, out, _ = stv_cli(*benchmark(tmp_path / "set", tmp_path / "out"))
    assert (status, "nothing to score" in out, len(read_masks(tmp_path / "out/a"))) == (0, True, 5)


def test_segtrack_with_a_folder_for_each_object(tmp_path, stv_cli):
    video, truth = scene(5, movers=TWO)
    write_frames(tmp_path / "JPEGImages/v", video, "v_{}.bmp")
    for number, name in enumerate((3, 200), 1):
        write_frames(
            tmp_path / f"GroundTruth/v/{number}",
            np.stack([truth == name] * 3, -1) * np.uint8(250),
            "gt{}.png",
        )
    (tmp_path / "ImageSets").mkdir()
    (tmp_path / "ImageSets/val.txt").write_text("*v\n")
    status, out, _ = stv_cli(*benchmark(tmp_path, tmp_path / "out"))
    assert (status, float(out.splitlines()[-1].split()[1]) > 0.8) == (0, True)
    assert np.unique(Image.open(tmp_path / "out/v/v_2.png")).tolist() == [0, 1, 2]


def test_the_longest_sequences_are_shared_first():
    assert [Ranks(rank, 2).share([10, 50, 30, 25]) for rank in (0, 1)] == [[1, 0], [2, 3]]


def on_two_ranks(*arguments):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    command = [sys.executable, *launch.split(), *arguments]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | loopback, timeout=300)


def test_the_process_group_ends_although_sam_is_imported_inside_it(tmp_path):
    (script := tmp_path / "rank.py").write_text("""
import weakref
import torch.distributed
from stv_torch.evaluation.ranks import joined_ranks

with joined_ranks() as ranks:
    group = weakref.ref(torch.distributed.group.WORLD)
    import transformers.models.sam2_video.modeling_sam2_video
    ranks.gather(1)
assert group() is None, "the process group is still alive"
""")
    run = on_two_ranks(script)
    assert run.returncode == 0, run.stderr


def test_two_ranks_give_one_process_results(tmp_path, stv_cli):
    root = davis(tmp_path / "set", ("a", "b", "c"))
    alone = stv_cli(*benchmark(root, tmp_path / "one", "fast"))[1]
    run = on_two_ranks("-m", "stv_torch", *benchmark(root, tmp_path / "two", "fast"))
    assert (run.returncode, run.stdout) == (0, alone), run.stderr
    assert all(
        np.array_equal(read_masks(tmp_path / "one" / name), read_masks(tmp_path / "two" / name))
        for name in "abc"
    )


def test_void_pixels_count_as_background(tmp_path):
    root, truth = davis(tmp_path / "set", ["a"]), scene(5, movers=TWO)[1]
    for index, ids in enumerate(truth):
        write_indexed(tmp_path / f"out/a/{index:05d}.png", ids)
        rows = np.flatnonzero((ids == 3).any(1))[:5]
        ids[rows] = 255
        write_indexed(root / f"Annotations/480p/a/{index:05d}.png", ids)
    assert score_clip(find_clips(root, "val")[0], tmp_path / "out").objects[3].j == [0.75] * 3


def test_mose_has_no_list_of_clips(tmp_path):
    video, truth = scene(3)
    for name in ("b2", "a1"):
        write_frames(tmp_path / "valid/JPEGImages" / name, video)
        write_frames(tmp_path / "valid/Annotations" / name, truth[:1])
    for root in (tmp_path, tmp_path / "valid"):
        clips = find_clips(root, "valid")
        assert [(clip.name, len(clip.stems), clip.beginnings) for clip in clips] == [
            (name, 3, {1: "00000"}) for name in ("a1", "b2")
        ]
    with pytest.raises(stv.InputError, match="choose one of valid"):
        find_clips(tmp_path, "val")
