import contextlib
import os
import threading
from importlib.util import find_spec

import pytest
import uvicorn

import stv_torch as stv
from stv_torch.annotate.routes import application
from stv_torch.annotate.serving import listen
from stv_torch.annotate.session import Session
from stv_torch.io.video.sources import open_video
from tests.annotate.browser import chromium, new_browser, new_page
from tests.annotate.client import Client
from tests.scenes import TWO, scene, write_video


@pytest.fixture(scope="session")
def movie(tmp_path_factory):
    """An MP4 of two squares, and their true masks as objects 1 and 2."""
    video, truth = scene(8, movers=[(1, *TWO[0][1:]), (2, *TWO[1][1:])])
    return write_video(tmp_path_factory.mktemp("movie") / "clip.mp4", video, options={"crf": "8"}), truth


@pytest.fixture
def served(movie, tmp_path, light_presets):
    """Serves a video from this process, into the folder `out`."""

    @contextlib.contextmanager
    def serve(video=movie[0]):
        predictor = stv.VideoPredictor(preset="fast", device="cpu")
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
def client(served):
    with served() as client:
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
