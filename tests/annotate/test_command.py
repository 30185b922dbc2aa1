import hmac
import os
import signal
import sys
import time

import pytest

from stv_torch.annotate.link import Start, new_token
from stv_torch.annotate.serving import listen
from tests.annotate.client import Client, program


def test_without_the_extra_one_line_has_the_fix(stv_cli, movie, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    status, _, err = stv_cli("annotate", movie[0], "-o", tmp_path / "out")
    assert (status, err.count("\n"), "pip install uvicorn" in err) == (2, 1, True)


def test_a_port_in_use_and_a_missing_video_are_one_line(stv_cli, movie, tmp_path):
    with listen(0) as taken:
        status, _, err = stv_cli(
            "annotate", movie[0], "-o", tmp_path / "out", "--port", taken.getsockname()[1]
        )
    assert (status, err.count("\n"), "leave out --port" in err) == (2, 1, True)
    assert stv_cli("annotate", tmp_path / "none.mp4", "-o", tmp_path / "out")[0] == 2
    assert not (tmp_path / "out").exists()


def test_a_start_follows_only_from_a_private_file_on_the_same_port(tmp_path):
    def follows(port):
        token, challenge = new_token(tmp_path, Start(port, "key"))
        return hmac.digest(b"key", challenge.encode(), "sha256").hex().startswith(token)

    (tmp_path / "prompts").mkdir()
    assert [follows(port) for port in (8001, 8001, 8002, 8002)] == [False, True, False, True]
    (tmp_path / "prompts/.last-start.json").chmod(0o644)
    assert os.name != "posix" or not follows(8002)


@pytest.mark.skipif(sys.platform != "linux", reason="the stand-in for a browser is a shell script")
def test_the_browser_gets_a_private_file_and_ctrl_c_ends_it(movie, tmp_path):
    (browser := tmp_path / "browser").write_text('#!/bin/sh\necho "$1" > "$0.log"\n')
    browser.chmod(0o700)
    forwarding, log = tmp_path / "out/prompts/.link.html", tmp_path / "browser.log"
    with program(movie[0], tmp_path / "out", BROWSER=str(browser)) as (process, link):
        start = time.monotonic()
        assert Client(link).state()["frames"] == 8
        while not (log.exists() and log.read_text()) and time.monotonic() < start + 15:
            time.sleep(0.05)
        assert log.read_text().strip() == forwarding.as_uri()
        assert (link in forwarding.read_text(), forwarding.stat().st_mode & 0o777) == (True, 0o600)
        process.send_signal(signal.SIGINT)
        assert (process.wait(15), forwarding.exists()) == (0, False)
