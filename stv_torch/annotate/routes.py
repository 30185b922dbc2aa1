"""The addresses of the page, all under its token."""

import asyncio
from concurrent.futures import Future
from importlib.resources import files
from pathlib import PurePath
from urllib.parse import quote

import numpy as np
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.types import ASGIApp

from stv_torch.annotate import commands, runs
from stv_torch.annotate.guard import Guard
from stv_torch.annotate.previews import Previews
from stv_torch.annotate.session import FAULTS, Session, explain
from stv_torch.annotate.state import describe
from stv_torch.errors import InputError

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


def application(session: Session, token: str, challenge: str = "") -> ASGIApp:
    """Build the web application of one session. link.py explains the `challenge`."""
    previews = Previews(session.video)
    static = {file.name: file.read_bytes() for file in (files("stv_torch.annotate") / "static").iterdir()}

    def frame_of(request: Request) -> int:
        if (frame := request.path_params["frame"]) >= len(session.video):
            raise HTTPException(404)
        return int(frame)

    async def file(request: Request) -> Response:
        if (name := request.path_params.get("name", "index.html")) not in static:
            raise HTTPException(404)
        return Response(static[name], media_type=_TYPES.get(PurePath(name).suffix))

    async def state(_: Request) -> Response:
        return JSONResponse(describe(session))

    def picture(request: Request) -> Response:
        found = previews.towards(frame_of(request), "sharp" in request.query_params)
        if found.frame != frame_of(request) and "urgent" in request.query_params:
            session.give_way()
        headers = {"x-frame": str(found.frame), "x-sharp": str(int(found.is_sharp))}
        return Response(found.jpeg, headers=headers, media_type="image/jpeg")

    def mask(request: Request) -> Response:
        if (ids := session.project.labels(frame_of(request))) is None:
            return Response(status_code=204)
        headers = {"content-encoding": "deflate"}
        return Response(runs.pack(ids), headers=headers, media_type="application/octet-stream")

    def matte(request: Request) -> Response:
        """Answer with the matte of one object, or of all objects for the id 0."""
        frame = frame_of(request)
        key = request.path_params["object"]
        if (ids := session.project.labels(frame)) is None:
            ids = np.zeros(session.video.size, np.uint8)
        inside = ids == key if key else ids > 0
        png = previews.matte(frame, inside, *session.exports.edge, cut_out="cutout" in request.query_params)
        return Response(png, media_type="image/png")

    def download(request: Request) -> Response:
        if (progress := session.progress) is not None and progress.doing == "exporting":
            raise InputError("an export is being written; download when it has ended")
        name, pieces = session.exports.archive(request.path_params["number"])
        headers = {"content-disposition": f"attachment; filename*=UTF-8''{quote(name)}"}
        return StreamingResponse(pieces, headers=headers, media_type="application/zip")

    async def prepare(request: Request) -> Response:
        session.prepare(frame_of(request))
        return Response(status_code=204)

    async def command(request: Request) -> Response:
        try:
            body = await request.json()
        except (RecursionError, ValueError):
            body = None
        if not isinstance(body, dict):
            raise InputError("the request must be a JSON object")
        work = commands.parse(session, request.path_params["name"], body)
        answer = await asyncio.wrap_future(session.submit_command(work))
        if isinstance(answer, Future):  # The command has become a job.
            answer = await asyncio.wrap_future(answer)
        return JSONResponse({**describe(session), "answer": answer})

    async def fault(_: Request, error: Exception) -> Response:
        return PlainTextResponse(explain(error), 400 if isinstance(error, InputError) else 500)

    routes = [
        Route("/", file),
        Route("/api/state", state),
        Route("/api/picture/{frame:int}", picture),
        Route("/api/mask/{frame:int}", mask),
        Route("/api/matte/{frame:int}/{object:int}", matte),
        Route("/api/download/{number:int}", download),
        Route("/api/prepare/{frame:int}", prepare, methods=["POST"]),
        Route("/api/{name}", command, methods=["POST"]),
        Route("/{name}", file),
    ]
    handlers = dict.fromkeys((*FAULTS, Exception), fault)
    app = Starlette(routes=[Mount(f"/{token}", routes=routes)], exception_handlers=handlers)
    return Guard(app, token, challenge)
