"""Getting models, from a small stand-in for the hub on this machine. Each program is a process of its own."""

import hashlib
import os
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import torch

import stv_torch as stv
from stv_torch.models import catalogue, loading, store
from stv_torch.models.filter_bank import FilterBank
from stv_torch.models.hub import download as download_model
from stv_torch.models.hub import reporting_to
from tests.scenes import iou, scene

CONTENT = b"weights" * 1000
MODEL = catalogue.Model("some/model", "a" * 40, hashlib.sha256(CONTENT).hexdigest(), len(CONTENT), "MIT", "")
PROGRAM = f"""
import os
from stv_torch.models.catalogue import Model
from stv_torch.models.hub import reporting_to
from stv_torch.models.store import MissingModel, read_weights
told = [0]
try:
    with reporting_to(lambda model, arrived: told.append(arrived)):
        print(read_weights({MODEL!r}, patience=float(os.environ['PATIENCE'])) == b"weights" * 1000, told[-1])
except MissingModel as error:
    print(error)
"""


class Hub(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.server.requests.append(self.command)
        self.server.is_awake.wait(60)
        status = 401 if "Authorization" in self.headers else next(self.server.statuses, 200)
        self.send_response(status)
        self.send_header("X-Repo-Commit", MODEL.revision)
        self.send_header("ETag", MODEL.sha256)
        self.send_header("Content-Length", str(MODEL.size))
        self.end_headers()

    def do_GET(self):
        if "/resolve/" not in self.path:
            return self.send_error(404)
        self.do_HEAD()
        time.sleep(0.3)  # Others ask meanwhile.
        self.wfile.write(self.server.content)

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.requests, server.content, server.is_awake = [], CONTENT, threading.Event()
        server.statuses = iter([])
        server.is_awake.set()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        plain = {key: value for key, value in os.environ.items() if not key.startswith(("HF_", "STV_"))}
        own = {
            "PATIENCE": "30",
            "HF_HOME": str(tmp_path),
            "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
        }

        def run(count=1, **variables):
            options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            command = [sys.executable, "-c", PROGRAM]
            ranks = [subprocess.Popen(command, env=plain | own | variables, **options) for _ in range(count)]
            outputs = [rank.communicate(timeout=50) for rank in ranks]
            assert [noise for _, noise in outputs] == [""] * count
            return "".join(said for said, _ in outputs)

        server.run = run
        yield server
        server.is_awake.set()
        server.shutdown()


def test_ranks_download_once_and_later_runs_ask_nothing(hub):
    assert hub.run(3).count("True") == 3
    assert hub.requests.count("GET") == 1
    hub.requests.clear()
    assert hub.run() == "True 0\n"
    assert not hub.requests


def test_a_damaged_file_is_never_used_and_is_replaced(hub, tmp_path):
    hub.content = CONTENT[::-1]
    assert "does not match its pinned hash" in hub.run()
    assert "`stv models`" in hub.run(HF_HUB_OFFLINE="1")
    hub.content = CONTENT
    assert hub.run().startswith("True")


def test_a_hub_that_does_not_answer_is_given_up(hub):
    hub.is_awake.clear()
    assert "no answer in 0.5 s" in hub.run(PATIENCE="0.5")


def test_neither_a_busy_hub_nor_an_expired_token_stops_a_download(hub):
    hub.statuses = iter([429])
    assert hub.run(HF_TOKEN="expired").startswith("True")


def test_the_same_file_at_another_commit_serves_offline(hub, tmp_path):
    for commit, content in (("0" * 40, b"an older model"), ("b" * 40, CONTENT)):
        folder = tmp_path / "hub/models--some--model/snapshots" / commit
        folder.mkdir(parents=True)
        (folder / "model.safetensors").write_bytes(content)
    assert hub.run(HF_HUB_OFFLINE="1") == "True 0\n"


def test_progress_never_goes_back_when_a_download_has_two_bars(monkeypatch):
    def download(*_, tqdm_class=None, **__):
        received, written = tqdm_class(), tqdm_class()
        for bar, step in ((received, 4000), (written, 1000), (received, 2000), (written, 6000)):
            bar.update(step)
        return "model.safetensors"

    told = []
    monkeypatch.setattr("huggingface_hub.hf_hub_download", download)
    with reporting_to(lambda _, arrived: told.append(arrived)):
        download_model(MODEL, replace=False)
    assert told == [4000, 4000, 6000, 7000]


def test_a_chosen_folder_is_all_that_is_read(hub, tmp_path):
    assert "model.safetensors: is missing" in hub.run(STV_MODELS=str(tmp_path))
    (tmp_path / MODEL.file_name).write_bytes(CONTENT[:-1])
    assert "is damaged" in hub.run(STV_MODELS=str(tmp_path))
    (tmp_path / MODEL.file_name).write_bytes(CONTENT)
    assert hub.run(STV_MODELS=str(tmp_path)) == "True 0\n"
    assert not hub.requests


@pytest.fixture
def no_models(monkeypatch, tmp_path):
    """A process that has loaded nothing, with an empty folder of models."""
    monkeypatch.setenv("STV_MODELS", str(tmp_path / "models"))
    monkeypatch.setattr(loading, "_networks", {})
    monkeypatch.setattr(loading, "_missing", set())
    return tmp_path / "models"


def test_without_models_a_run_goes_on_with_one_warning(no_models):
    video, truth = scene()
    with pytest.warns(stv.InputWarning, match="stv models") as warned:
        from_mask = stv.segment(video, truth[0], preset="fast")
        from_box = stv.segment(video, stv.Prompt(box=(10, 18, 33, 41)), preset="fast")
    assert len(warned) == 1
    assert iou(from_mask.masks, truth) > 0.85
    assert iou(from_box.masks, truth) > 0.8


def test_a_folder_from_before_sam_still_gives_its_resnet(no_models):
    no_models.mkdir()
    store.copy_to_folder(catalogue.RESNET, no_models)
    cpu = torch.device("cpu")
    with pytest.warns(stv.InputWarning, match=r"sam2\.1-hiera-tiny\.safetensors: is missing") as warned:
        assert loading.load_sam(cpu) is loading.load_sam(cpu, catalogue.SAM_SMALL.repository) is None
        assert not isinstance(loading.load_backbone(cpu), FilterBank)
    assert len(warned) == 1 and loading.models_are_missing()


def test_only_a_run_with_the_small_model_requires_it(no_models):
    no_models.mkdir()
    for model in (catalogue.RESNET, catalogue.SAM_TINY):
        store.copy_to_folder(model, no_models)
    loading.require_models()
    with pytest.raises(store.MissingModel, match="hiera-small"):
        loading.require_models(catalogue.SAM_SMALL.repository)


def test_a_chosen_name_that_cannot_be_had_is_an_error(no_models):
    with pytest.raises(
        stv.InputError, match=r"some/sam: is not a folder, and cannot be fetched \(STV_MODELS"
    ):
        loading.load_sam(torch.device("cpu"), "some/sam")


def test_without_models_a_benchmark_refuses(no_models, stv_cli, data, tmp_path):
    status, _, err = stv_cli("benchmark", data / "DAVIS", "--split", "quick", "-o", tmp_path / "out")
    assert status == 2 and "stv models" in err
    assert not (tmp_path / "out").exists()


def test_the_command_fills_and_mends_a_folder(no_models, stv_cli):
    assert stv_cli("models")[0] == 2
    no_models.mkdir()
    (no_models / catalogue.SAM_TINY.file_name).write_bytes(b"cut short")
    status, out, _ = stv_cli("models", "--to", no_models)
    assert status == 0 and "facebook/sam2.1-hiera-small" in out and "Apache-2.0" in out
    assert [len(store.read_weights(model)) for model in catalogue.MODELS] == [
        model.size for model in catalogue.MODELS
    ]
