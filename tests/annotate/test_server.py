import base64
import contextlib
import errno
import json
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import stv_torch as stv
from stv_torch.annotate import previews, session
from stv_torch.annotate.project import Project
from stv_torch.annotate.starting import start_from
from stv_torch.io.exports.formats import FORMATS
from stv_torch.paper.sweeps.sweep import Sweep
from stv_torch.run.intervals.method import Pass
from tests.scenes import iou, read_masks, scene, write_frames, write_indexed, write_video

FIRST, SECOND = [[7, 5], [28, 26]], [[65, 37], [86, 58]]
NAME = '<img src=x onerror="alert(1)"> ../猫'


def mark_both(client):
    client.do("box", frame=0, object=1, points=FIRST)
    assert client.do("add")["answer"] == 2
    client.do("box", frame=0, object=2, points=SECOND)


def paint(client, frame=0, key=1, at=(50, 10), label=1):
    return client.attempt("stroke", frame=frame, object=key, points=[at], radius=3, label=label)


def saved(tmp_path):
    return {path.name: path.read_bytes() for path in (tmp_path / "out/prompts").glob("*.json")}


# The others weigh a guessed mask less than a file's.
@pytest.mark.parametrize("client", ["paper"], indirect=True)
def test_the_saved_prompts_give_segment_the_pages_masks(client, movie, tmp_path, stv_cli):
    mark_both(client)
    client.do("rename", object=2, name=NAME)
    client.do("box", frame=5, object=1, points=[[17, 5], [38, 26]])
    client.do(
        "stroke", frame=5, object=1, points=[[28, 9], [21, 9], [21, 22], [34, 22], [34, 9]], radius=4, label=1
    )
    assert client.finish("export", formats=["indexed"])["exported"] == ["indexed"]
    exported, prompts = read_masks(tmp_path / "out"), saved(tmp_path)
    assert np.array_equal(exported, [client.mask(frame) for frame in range(8)])
    assert min(iou(exported == key, movie[1] == key) for key in (1, 2)) > 0.7
    out = tmp_path / "out"
    status, _, err = stv_cli(
        "segment", movie[0], out / "prompts", "-o", out, "--preset", "paper", "--device", "cpu"
    )
    assert (status, "warning: " + str(out) in err, saved(tmp_path)) == (0, False, prompts)
    assert np.array_equal(read_masks(out), exported)
    assert json.loads((out / "objects.json").read_text()) == {"1": "object 1", "2": NAME}


def test_every_format_is_offered_and_spares_the_prompts(client, tmp_path):
    page = client.request("")[1].decode()
    assert all(f'type="checkbox" value="{name}"' in page for name in FORMATS)
    client.do("box", frame=3, object=1, points=[[13, 5], [34, 26]])
    prompts = saved(tmp_path)
    state = client.finish("export", formats=FORMATS)
    assert (state["fault"], state["exported"], saved(tmp_path)) == ("", list(FORMATS), prompts)
    assert read_masks(tmp_path / "out").any((1, 2)).all()  # Before the prompt too.
    assert read_masks(tmp_path / "out/alpha/1").max() == 255


@pytest.mark.parametrize("is_folder", [False, True])
def test_resuming_shows_the_same_masks(served, movie, tmp_path, is_folder):
    video = write_frames(tmp_path / "frames", scene(8)[0], "shot 1.{}.png") if is_folder else movie[0]
    with served(video) as client:
        mark_both(client)
        paint(client, 0, 2, (20, 20))  # over the other object
        client.do("absent", frame=4, object=2)
        client.do("rename", object=1, name=NAME)
        masks, objects = [client.mask(0), client.mask(4)], client.state()["objects"]
    assert masks[0][20, 20] == 2
    with served(video) as client:
        assert np.array_equal([client.mask(0), client.mask(4)], masks)
        assert client.state()["objects"] == objects
    assert stv.segment(video, tmp_path / "out/prompts", preset="fast").object_names == [NAME, "object 2"]


def test_prompts_of_an_earlier_release_open(served, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "fixtures/prompts-v1", tmp_path / "out/prompts")
    with served((np.arange(4 * 48 * 64 * 3) % 251).astype(np.uint8).reshape(4, 48, 64, 3)) as client:
        objects = [(each["id"], each["name"], each["keyframes"]) for each in client.state()["objects"]]
        assert objects == [(1, "cat", [2]), (7, "object 7", [2])]
        assert np.array_equal(client.mask(2), np.pad(np.ones((10, 20)), ((5, 33), (8, 36))))


def test_a_mask_that_an_earlier_release_took_in_is_known(tmp_path):
    video, truth = scene(4)
    editor = stv.VideoPredictor(preset="paper").init_state(video)["_editor"]
    with contextlib.closing(Project(editor, tmp_path / "out")) as project:
        project.progress.set(
            "started_from", ["52d92d18a4300618de94878f8d1ad26b1c66eb12e8ced676760f00563bf6399a"]
        )
        assert not start_from(project, write_indexed(tmp_path / "mask.png", truth[0]), None, range(4))


def test_prompts_of_version_2_open_whole(served, tmp_path):
    """The fixture was made on this scene, in a shot of five frames. It must never change."""
    shutil.copytree(Path(__file__).parents[1] / "fixtures/prompts-v2", tmp_path / "out/prompts")
    video = (np.arange(6 * 48 * 64 * 3) % 251).astype(np.uint8).reshape(6, 48, 64, 3) // 8
    for frame in range(6):
        video[frame, 10:30, 8 + frame : 28 + frame] = 220, 60, 50
    with served(video) as client:
        state = client.state()
        cat, other = state["objects"]
        assert (cat["name"], cat["keyframes"], other["name"], other["absent"]) == ("cat", [0, 3], "b", [5])
        assert cat["prompts"] == {
            "0": {"box": [7, 9, 28, 30], "points": [[60, 5]], "labels": [0]},
            "3": {"box": None, "points": [[60, 40]], "labels": [0]},
        }
        assert (state["span"], state["cuts"], state["grow"], client.fresh()) == (
            [0, 4],
            [5],
            -1,
            [0, 1, 2, 3, 4],
        )
        assert all(iou(client.mask(t) == 1, video[t, ..., 0] > 200) > 0.9 for t in range(5))
        assert all(50 < score <= 100 for score in base64.b64decode(cat["confidence"])[:5])
        client.do("click", frame=3, object=1, points=[[60, 30]], label=0)
    assert json.loads(saved(tmp_path)["00003.json"])["marks"][0]["mended"] is True


def test_work_between_two_marks_is_saved_before_both_sweeps_have_met(served, monkeypatch):
    video, truth = scene(12, movers=[(1, (210, 60, 50), (8, 6), (1, 0))])
    monkeypatch.setattr(Sweep, "put", put := mock.create_autospec(Sweep.put, side_effect=Sweep.put))
    with served(video, "paper") as client:
        for frame in (11, 0):
            client.do("box", frame=frame, object=1, points=[[7 + frame, 5], [28 + frame, 26]])
        client.do("propagate")
        while client.mask(8) is None:  # The backward sweep has yet to reach frame 1.
            time.sleep(0.01)
        client.do("stop")
    done = {(call.args[0].step, call.args[1]) for call in put.call_args_list if 0 < call.args[1] < 11}
    put.reset_mock()
    with served(video, "paper") as client:
        assert iou(client.mask(8), truth[8]) > 0.8
        client.finish("propagate")
        assert len(client.fresh()) == 12 and iou(np.array(client.masks()), truth) > 0.8
    assert (-1, 8) in done and not done & {(call.args[0].step, call.args[1]) for call in put.call_args_list}


def test_a_correction_on_its_way_can_be_stopped(client, monkeypatch, tmp_path):
    client.do("box", frame=0, object=1, points=FIRST)
    monkeypatch.setattr(previews, "_PATIENCE", -1)
    monkeypatch.setattr(session, "_GIVEN_WAY", 600)
    client.request("api/picture/7?urgent")
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(paint, client, 7)
        while not client.state()["job"]:
            time.sleep(0.01)
        client.do("stop")
        assert "correction there was not made" in json.loads(answer.result()[1])["notice"]
    assert list(saved(tmp_path)) == ["00000.json"]


def test_damaged_tracking_is_told_and_newer_files_are_refused(served, movie, tmp_path, stv_cli):
    with served() as client:
        paint(client)
        mask = client.mask(0)
    (tmp_path / "out/prompts/tracked.sqlite").write_bytes(b"no database" * 500)
    with served() as client:
        assert "was damaged" in client.state()["notice"] and np.array_equal(client.mask(0), mask)
    file = tmp_path / "out/prompts/00000.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"prompts_version": 99}))
    status, _, err = stv_cli("annotate", movie[0], "-o", tmp_path / "out")
    assert (status, "newer release" in err) == (2, True)


def test_a_long_absence_and_whole_masks_need_no_tracking(served, tmp_path, monkeypatch, stv_cli):
    video, truth = scene(16)
    folder = write_frames(tmp_path / "frames", video)
    write_frames(tmp_path / "masks", truth * 255)
    monkeypatch.setattr(Pass, "_fill", None)
    with mock.patch("stv_torch.annotate.serving.serve"):
        assert (
            stv_cli("annotate", folder, tmp_path / "masks", "-o", tmp_path / "out", "--frames", "0:4")[0] == 0
        )
    with served(folder) as client:
        assert (client.state()["span"], client.state()["objects"][0]["keyframes"]) == ([0, 3], [0, 1, 2, 3])
        client.do("absent", frame=4, until=15, object=1)
        assert client.finish("export", formats=["indexed"])["fault"] == ""
    truth[4:] = 0
    assert np.array_equal(read_masks(tmp_path / "out"), truth)
    monkeypatch.undo()
    assert np.array_equal(stv.segment(folder, tmp_path / "out/prompts", preset="paper").masks, truth)
    labelme = pytest.importorskip("labelme._label_file")
    assert labelme.read_label_file(str(tmp_path / "out/prompts/00009.json")).shapes == []


def test_another_videos_folder_and_one_in_use_are_refused(served, movie, tmp_path, stv_cli):
    with served() as client:
        paint(client)
        status, _, err = stv_cli("annotate", movie[0], "-o", tmp_path / "out")
        assert (status, "is in use" in err) == (2, True)
    prompts, other = saved(tmp_path), write_video(tmp_path / "clip.mp4", scene(8)[0])
    status, _, err = stv_cli("annotate", other, "-o", tmp_path / "out")
    assert (status, "was not made on this video" in err, saved(tmp_path)) == (2, True, prompts)


def test_each_edit_is_undone_and_redone_on_disk_too(client, tmp_path):
    def seen():
        masks = [client.mask(frame) for frame in (0, 3)]
        names = [each["name"] for each in client.state()["objects"]]
        return saved(tmp_path), names, [mask.tolist() if np.any(mask) else None for mask in masks]

    edits = [
        ("box", {"frame": 0, "object": 1, "points": FIRST}),
        ("add", {}),
        ("click", {"frame": 0, "object": 2, "points": [[75, 48]], "label": 1}),
        ("stroke", {"frame": 0, "object": 2, "points": [[20, 20], [40, 20]], "radius": 2, "label": 1}),
        ("stroke", {"frame": 0, "object": 1, "points": [[12, 10]], "radius": 2, "label": 0}),
        ("click", {"frame": 0, "object": 2, "points": [[35, 20]], "label": 0}),
        ("absent", {"frame": 3, "object": 1}),
        ("rename", {"object": 1, "name": "cat"}),
        ("forget", {"frame": 3, "object": 1}),
        ("remove", {"object": 2}),
    ]
    history = [seen()]
    for command, body in edits:
        client.do(command, **body)
        history.append(seen())
        assert history[-1] != history[-2], command
    for command, expected in [*(("undo", h) for h in history[-2::-1]), *(("redo", h) for h in history[1:])]:
        client.do(command)
        assert seen() == expected


def test_a_removed_object_uncovers_nothing(client, tmp_path):
    mark_both(client)
    paint(client, 0, 2, (18, 15))
    client.do("remove", object=2)
    client.finish("export", formats=["indexed"])
    assert read_masks(tmp_path / "out")[0, 15, [10, 18]].tolist() == [1, 0]


def test_a_click_goes_on_from_what_was_painted(client):
    client.do("box", frame=0, object=1, points=FIRST)
    paint(client)
    client.do("click", frame=0, object=1, points=[[75, 48]], label=1)
    assert client.mask(0)[[15, 10, 48], [18, 50, 75]].tolist() == [1, 1, 1]


def test_a_correction_is_of_one_object_and_can_be_taken_back(client, tmp_path):
    mark_both(client)
    assert client.finish("propagate")["worst"]
    tracked = client.mask(4)
    paint(client, 4)
    assert np.array_equal(client.mask(4) == 2, tracked == 2)
    assert ((client.mask(4) == 1) >= (tracked == 1)).all()
    assert json.loads(saved(tmp_path)["00004.json"])["speaks_of"] == [1]
    assert not client.state()["worst"]
    client.do("undo")
    assert np.array_equal(client.mask(4), tracked)


def test_an_undone_object_leaves_no_masks_to_the_next_one(client):
    mark_both(client)
    client.finish("propagate")
    client.do("undo")
    assert (len(client.fresh()), np.unique(client.mask(4)).tolist()) == (8, [0, 1])
    paint(client, 0, 2)
    assert np.unique(client.mask(4)).tolist() == [0, 1]


def test_a_shot_in_which_nothing_is_visible_is_empty(client):
    client.do("absent", frame=2, until=4, object=1)
    assert client.finish("propagate")["fault"] == "" and client.masks() == [None] * 8


def test_a_full_disk_is_told_and_changes_nothing(client, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    client.do("box", frame=0, object=1, points=FIRST)
    client.do("add")
    prompts, mask = saved(tmp_path), client.mask(0)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        for status, text in (
            paint(client),
            paint(client, 2, 2),
            client.attempt("rename", object=1, name="a"),
        ):
            assert (status, "No space left" in text) == (500, True)
    assert (saved(tmp_path), client.state()["objects"][0]["name"]) == (prompts, "object 1")
    client.finish("export", formats=["indexed"])
    assert np.array_equal(read_masks(tmp_path / "out")[0], mask)
    assert read_masks(tmp_path / "out").max() == 1


def test_a_stopped_propagation_goes_on_where_it_was(served):
    with served(scene(40, movers=[(1, (210, 60, 50), (8, 6), (1, 0))])[0]) as client:
        client.do("box", frame=0, object=1, points=FIRST)
        client.do("propagate")
        assert client.do("stop")["job"] is None
        assert client.mask(39) is None
        client.finish("propagate")
        assert client.mask(39)[16, 57] == 1


def test_a_job_waits_while_the_user_seeks(client, monkeypatch):
    monkeypatch.setattr(previews, "_PATIENCE", -1)
    monkeypatch.setattr(session, "_GIVEN_WAY", 600)
    paint(client)
    assert client.request("api/picture/7?urgent")[2]["x-frame"] == "0"
    first = client.do("propagate")["revision"]
    while (state := client.state())["job"] and state["revision"] < first + 4:  # Each turn counts.
        time.sleep(0.05)
    assert state["job"]["done"] == 0


def test_a_job_that_fails_says_why(client, tmp_path):
    assert "nothing is marked" in client.finish("propagate")["fault"]
    paint(client)
    (tmp_path / "out/boxes.txt").write_text("mine")
    assert "would be replaced" in client.finish("export", formats=["boxes"])["fault"]
    assert (tmp_path / "out/boxes.txt").read_text() == "mine"


def test_only_the_page_gets_in(client):
    for path in ("/", "/api/state", "/toke/api/state", "/token2/", "/%C3%A9/"):
        assert client.request(path)[0] == 403
    assert client.request("api/state", headers={"Host": "example.org"})[0] == 403
    for origin in ("null", "http://example.org", "http://127.0.0.1:1"):
        assert client.request("api/add", "{}", {"Origin": origin})[0] == 403
    assert len(client.state()["objects"]) == 1
    tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    assert client.request("api/add", "{}", tunnel)[0] == 200
    assert client.request("api/add", "", {"Content-Length": str(2**20 + 1)})[0] == 413
    assert client.request("api/add", "0\r\n\r\n", {"Transfer-Encoding": "chunked"})[0] == 411
    for path in ("../routes.py", "..%2Froutes.py", "api/mask/8", "api/picture/8"):
        assert client.request(path)[0] == 404
    assert "default-src 'self'" in client.request("")[2]["content-security-policy"]


def test_bad_requests_get_a_line_and_change_nothing(client, tmp_path):
    good = {"frame": 0, "object": 1, "points": [[5, 5]], "label": 1, "radius": 2}
    faults = {
        "click": [
            {"frame": 8},
            {"frame": "0"},
            {"object": 2},
            {"points": [[500, 5]]},
            {"label": None},
            {"label": 0},
        ],
        "stroke": [
            {"points": [[float("nan"), 1]]},
            {"points": [[1], [2, 3]]},
            {"points": []},
            {"radius": -1},
        ],
        "box": [{}, {"points": [[9, 9], [2, 2]]}],
        "rename": [{"name": name} for name in (" ", "a" * 101, "_background_", "\ud800", "a\0", 3)],
        "export": [{"formats": value} for value in ([], ["../x"], "indexed", [[]])]
        + [{"formats": ["indexed"], "objects": value} for value in ([], ["1"], 1)],
        "shot": [{"frame": 8}],
        "absent": [{"until": 8}, {"frame": 3, "until": 2}, {"until": None}],
        "span": [{"until": 8}, {"frame": 3, "until": 2}],
        "cut": [{}],
        "propagate": [{"until": -1}],
        "edge": [
            {},
            {"grow": 1, "feather": -1},
            {"grow": "1", "feather": 0},
            {"grow": 10**400, "feather": 0},
        ],
        "other": [{}],
    }
    for command, changes in faults.items():
        for change in changes:
            assert client.attempt(command, **good | change)[0] == 400, (command, change)
    assert [client.request("api/add", body)[0] for body in ("", "[]", "[" * 100_000)] == [400] * 3
    assert (saved(tmp_path), client.state()["undo"]) == ({}, False)
    client.do("add")
    assert client.attempt("click", **good | {"object": 2, "points": [[500, 5]]})[0] == 400
    paint(client)
    assert client.finish("export", formats=["indexed"])["fault"] == ""
