"""Talking to a server that a test has started."""

import base64
import contextlib
import http.client
import json
import os
import subprocess
import sys
import time
from urllib.parse import urlsplit

from stv_torch.annotate import runs


@contextlib.contextmanager
def program(video, output, *options, **variables):
    """`stv annotate` in a process of its own, and its link. It is killed at the end."""
    command = [sys.executable, "-m", "stv_torch", "annotate", video, "-o", output, *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | variables) as process:
        try:
            link = process.stdout.readline().strip()
            assert link.startswith("http://127.0.0.1:")
            yield process, link
        finally:
            process.kill()


class Client:
    def __init__(self, link):
        self.link = link
        self.address = urlsplit(link).netloc
        self.root = urlsplit(link).path

    def request(self, path, body=None, headers=None):
        """The status, content and headers. A path without a leading slash is below the token."""
        with contextlib.closing(http.client.HTTPConnection(self.address, timeout=300)) as connection:
            path = path if path.startswith("/") else self.root + path
            connection.request("GET" if body is None else "POST", path, body, headers or {})
            response = connection.getresponse()
            return response.status, response.read(), response.headers

    def attempt(self, command, **body):
        status, content, _ = self.request(f"api/{command}", json.dumps(body))
        return status, content.decode()

    def do(self, command, **body):
        status, text = self.attempt(command, **body)
        assert status == 200, text
        return json.loads(text)

    def state(self):
        return json.loads(self.request("api/state")[1])

    def finish(self, command, **body):
        """The state after a job."""
        state = self.do(command, **body)
        while state["job"]:
            time.sleep(0.05)
            state = self.state()
        return state

    def fresh(self):
        """The frames that are up to date."""
        return [frame for frame, is_fresh in enumerate(base64.b64decode(self.state()["fresh"])) if is_fresh]

    def masks(self):
        """Lists, so that they compare whole."""
        masks = map(self.mask, range(self.state()["frames"]))
        return [None if mask is None or not mask.any() else mask.tolist() for mask in masks]

    def mask(self, frame):
        status, content, _ = self.request(f"api/mask/{frame}")
        state = self.state()
        return runs.unpack(content, (state["height"], state["width"])) if status == 200 else None
