"""The command that serves the page."""

import contextlib
import os
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from stv_torch.cli import options
from stv_torch.cli.output import note, say
from stv_torch.errors import InputError

_EXTRA = ("starlette", "uvicorn", "filelock")


def annotate(
    video: Annotated[
        Path,
        Argument(
            metavar="VIDEO|OUT", help="A video file or a folder of frames; without -o, an earlier result."
        ),
    ],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="OUT", help="The folder to write into.")
    ] = None,
    mask: Annotated[
        Path | None,
        Argument(metavar="[MASK]", help="Masks or boxes to start from, in any form that segment takes."),
    ] = None,
    frame: Annotated[
        int | None,
        Option(metavar="N", help="The frame that MASK is of. By default its own, or the first."),
    ] = None,
    frames: Annotated[
        str | None, Option(metavar="A:B", help="Set the in point at A, and the out point just before B.")
    ] = None,
    port: Annotated[
        int,
        Option(
            metavar="N", min=0, max=65535, show_default=False, help="By default, the last one if it is free."
        ),
    ] = 0,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the link.")] = False,
    preset: options.Preset = None,
    flow: options.Flow = "auto",
    flow_weights: options.FlowWeights = None,
    device: options.Device = None,
    every: options.Every = None,
    anchors: options.Anchors = None,
    moved_video: options.MovedVideo = None,
) -> None:
    """Mark objects, follow them, correct them and export them, on a page in your browser."""
    if missing := [name for name in _EXTRA if find_spec(name) is None]:
        raise InputError(f"stv annotate needs the extra 'annotate'; run pip install {' '.join(missing)}")
    if output is not None and moved_video is not None:
        raise InputError("--video is for stv annotate OUT; with -o, give the video once, as VIDEO")
    if mask is not None and not mask.exists():
        raise InputError(f"{mask}: no such file or folder; check the path")
    from stv_torch.annotate.serving import listen, serve
    from stv_torch.annotate.session import Session
    from stv_torch.annotate.starting import start_from
    from stv_torch.core.devices import resolve_device
    from stv_torch.io.exports.locking import sole_writer
    from stv_torch.io.video.excerpts import checked_range, parse_range
    from stv_torch.io.video.sources import open_video
    from stv_torch.predictor import VideoPredictor
    from stv_torch.run.reopening import locked_result
    from stv_torch.run.saved.folder import UNFINISHED, find_store
    from stv_torch.run.saved.handover import prepare_page_folder, record_page

    def announce(link: str) -> None:
        say(link)
        note(f"Prompts are saved in {session.project.prompts.folder} as you make them. Ctrl-C ends the page.")
        if "SSH_CONNECTION" in os.environ:
            number = listener.getsockname()[1]
            note(f"On your own computer, first run: ssh -N -L {number}:127.0.0.1:{number} THIS_HOST")

    if output is None and moved_video is None and not (find_store(video) or (video / UNFINISHED).exists()):
        raise InputError(
            f"{video}: holds no saved result; to mark a video, add -o OUT, "
            "or to open the masks of an earlier release, add --video VIDEO"
        )
    given = {"preset": preset, "flow_weights": flow_weights, "every": every, "anchors": anchors}
    settings: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if flow != "auto" or flow_weights is not None:
        settings |= {"flow": flow, "flow_weights": flow_weights}
    with contextlib.ExitStack() as page:
        with contextlib.ExitStack() as folder_lock:
            if output is None:
                output = video
                saved = folder_lock.enter_context(locked_result(output, moved_video, resolve_device(device)))
                source = saved.video
                settings = saved.named_options() | settings
            else:
                saved = None
                source = open_video(video, quick=True)
                folder_lock.enter_context(sole_writer(output))
            predictor = VideoPredictor(**settings, device=device)
            span = checked_range(parse_range(frames), source.numbers)
            listener = page.enter_context(listen(port, output))
            prepare_page_folder(output, source, saved, has_mask=mask is not None)
            session = page.enter_context(Session(predictor, source, output))
            session.submit(lambda: record_page(session.project.editor, session.project.prompts)).result()
        project = session.project
        if frames is not None:
            session.submit(lambda: project.set_span(span)).result()
        if mask is not None and not session.submit(lambda: start_from(project, mask, frame, span)).result():
            note(f"{mask} was taken in at an earlier start. Going on from the saved prompts.")
        serve(session, listener, announce, browser=not no_browser)
