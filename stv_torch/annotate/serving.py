"""The socket, the link and the browser."""

import contextlib
import os
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import uvicorn

from stv_torch.annotate.link import Start, last_start, new_token, write_private
from stv_torch.annotate.routes import application
from stv_torch.annotate.session import Session
from stv_torch.errors import InputError


def listen(port: int, output: Path | None = None) -> socket.socket:
    """Listen on the loopback address. Port 0 is that of the last start in `output`, or any free one."""
    if port == 0 and output is not None and (last := last_start(output)) is not None:
        with contextlib.suppress(InputError, OverflowError):
            return listen(last.port)
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise InputError(f"port {port} cannot be used ({cause}); give another, or leave out --port") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Or each small answer waits 40 ms.
    return listener


def serve(
    session: Session, listener: socket.socket, announce: Callable[[str], None], *, browser: bool
) -> None:
    """Serve the page until Ctrl-C."""
    port = listener.getsockname()[1]
    token, challenge = new_token(session.output, Start(port, session.key))
    link = f"http://127.0.0.1:{port}/{token}/"
    config = uvicorn.Config(
        application(session, token, challenge),
        log_level="error",
        lifespan="off",
        ws="none",
        proxy_headers=False,
        timeout_graceful_shutdown=2,
    )
    with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
        announce(link)
        if browser and _has_screen():
            with contextlib.suppress(OSError):  # The link is printed.
                _open(stack.enter_context(_forwarding(session.project.prompts.folder, link)))
        uvicorn.Server(config).run([listener])


def _open(path: Path) -> None:
    """Start the browser in a process of its own, since `webbrowser` waits for some browsers to end."""
    command = [sys.executable, "-I", "-m", "webbrowser", "-t", path.as_uri()]
    quiet = subprocess.DEVNULL
    subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True)


def _has_screen() -> bool:
    """Return whether there is a display. Without one, Python would start a text browser in the terminal."""
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))


@contextlib.contextmanager
def _forwarding(folder: Path, link: str) -> Iterator[Path]:
    """Make a private file that leads to the link, since every user can read a browser's command line.

    It is not in the temporary folder, which Ubuntu's browsers cannot see.
    """
    path = folder.absolute() / ".link.html"
    try:
        write_private(path, f'<!doctype html><meta http-equiv="refresh" content="0; url={link}">')
        yield path
    finally:
        path.unlink(missing_ok=True)
