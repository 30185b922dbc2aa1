import contextlib
import os
import threading
from importlib.util import find_spec

import pytest
import uvicorn

import stv_torch as stv
from stv_torch import presets
from stv_torch.annotate.routes import application
from stv_torch.annotate.serving import listen
from stv_torch.annotate.session import Session
from stv_torch.io.video.sources import open_video
from tests.annotate.browser import Hand, chromium, new_browser, new_page
from tests.annotate.client import Client
from tests.scenes import TWO, scene, write_video


@pytest.fixture(scope="session")
def movie(tmp_path_factory):
    """An MP4 of two squares, and their true masks as objects 1 and 2."""
    video, truth = scene(8, movers=[(1, *TWO[0][1:]), (2, *TWO[1][1:])])
    return write_video(tmp_path_factory.mktemp("movie") / "clip.mp4", video, options={"crf": "8"}), truth


@pytest.fixture
def served(movie, tmp_path, light_presets, monkeypatch):
    """Serves a video from this process, into the folder `out`. Boxes and clicks are answered from colours."""
    monkeypatch.setattr(presets, "load_sam", lambda *_: None)

    @contextlib.contextmanager
    def serve(video=movie[0], preset="fast"):
        predictor = stv.VideoPredictor(preset=preset, device="cpu")
        with (
            listen(0) as listener,
            Session(predictor, open_video(video, quick=True), tmp_path / "out") as session,
        ):
            server = uvicorn.Server(uvicorn.Config(application(session, "token"), log_config=None, ws="none"))
            (thread := threading.Thread(target=server.run, args=([listener],))).start()
            try:
                yield Client(f"http://127.0.0.1:{listener.getsockname()[1]}/token/")
            finally:
                server.should_exit = True
                thread.join()

    return serve


@pytest.fixture
def client(served, request):
    """A test may give a preset as its parameter."""
    with served(preset=request.param) if hasattr(request, "param") else served() as client:
        yield client


@pytest.fixture(scope="module")
def browser():
    if chromium() is None or find_spec("playwright") is None:
        reason = "the page is not tested: it needs Playwright, and Chromium or Chrome on the PATH"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    with new_browser() as browser:
        yield browser


@pytest.fixture
def page(browser):
    with new_page(browser) as (page, errors):
        yield page
    assert not errors


@pytest.fixture
def hand(page):
    return Hand(page, (64, 96))
