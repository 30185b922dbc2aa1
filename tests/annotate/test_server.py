import errno
import json
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest

import stv_torch as stv
from stv_torch.annotate import previews, session
from stv_torch.io.exports.formats import FORMATS
from tests.scenes import iou, read_masks, scene, write_frames, write_video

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


def test_the_saved_prompts_give_segment_the_pages_masks(client, movie, tmp_path, stv_cli):
    mark_both(client)
    client.do("rename", object=2, name=NAME)
    paint(client, 5, 1, (28, 16))
    client.do(
        "stroke", frame=5, object=1, points=[[28, 9], [21, 9], [21, 22], [34, 22], [34, 9]], radius=4, label=1
    )
    assert client.finish("export", formats=["indexed"])["exported"] == ["indexed"]
    exported, prompts = read_masks(tmp_path / "out"), saved(tmp_path)
    assert np.array_equal(exported, [client.mask(frame) for frame in range(8)])
    assert min(iou(exported == key, movie[1] == key) for key in (1, 2)) > 0.7
    out = tmp_path / "out"
    status, _, err = stv_cli(
        "segment", movie[0], out / "prompts", "-o", out, "--preset", "fast", "--device", "cpu"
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
        "click": [{"frame": 8}, {"frame": "0"}, {"object": 2}, {"points": [[500, 5]]}, {"label": None}],
        "stroke": [
            {"points": [[float("nan"), 1]]},
            {"points": [[1], [2, 3]]},
            {"points": []},
            {"radius": -1},
        ],
        "box": [{}, {"points": [[9, 9], [2, 2]]}],
        "rename": [{"name": name} for name in (" ", "a" * 101, "_background_", "\ud800", "a\0", 3)],
        "export": [{"formats": value} for value in ([], ["../x"], "indexed", [[]])],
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
