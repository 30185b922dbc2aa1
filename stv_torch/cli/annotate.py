"""The command that serves the page."""

import os
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stv_torch.cli import options
from stv_torch.cli.output import note, say
from stv_torch.errors import InputError

_EXTRA = ("starlette", "uvicorn", "filelock")


def annotate(
    video: Annotated[Path, Argument(metavar="VIDEO", help="A video file or a folder of frames.")],
    output: options.Output,
    port: Annotated[
        int, Option(metavar="N", min=0, max=65535, show_default=False, help="By default, any free one.")
    ] = 0,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the link.")] = False,
    preset: options.Preset = None,
    flow: options.Flow = "auto",
    flow_weights: options.FlowWeights = None,
    device: options.Device = None,
) -> None:
    """Mark objects, follow them, correct them and export them, on a page in your browser."""
    if missing := [name for name in _EXTRA if find_spec(name) is None]:
        raise InputError(f"stv annotate needs the extra 'annotate'; run pip install {' '.join(missing)}")
    from stv_torch.annotate.serving import listen, serve
    from stv_torch.annotate.session import Session
    from stv_torch.io.video.sources import open_video
    from stv_torch.predictor import VideoPredictor

    def announce(link: str) -> None:
        say(link)
        note(f"Prompts are saved in {session.store.folder} as you make them. Ctrl-C ends the page.")
        if "SSH_CONNECTION" in os.environ:
            number = listener.getsockname()[1]
            note(f"On your own computer, first run: ssh -N -L {number}:127.0.0.1:{number} THIS_HOST")

    predictor = VideoPredictor(
        preset=preset or "accurate", flow=flow, flow_weights=flow_weights, device=device
    )
    with listen(port) as listener, Session(predictor, open_video(video, quick=True), output) as session:
        serve(session, listener, announce, browser=not no_browser)
