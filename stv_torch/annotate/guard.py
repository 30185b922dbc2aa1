"""Who may ask. Others on the workstation can reach the port, and so can any site in the user's browser."""

import re
import secrets

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MOST_BODY_BYTES = 2**20
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?")  # A tunnel may change the port.
_HEADERS = {
    "content-security-policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",
}


class Guard:
    """Lets through requests whose path begins with the token. A cookie would go to every port of the host."""

    def __init__(self, app: ASGIApp, token: str, challenge: str) -> None:
        self._app = app
        self._token = token
        self._challenge = challenge  # See link.py.

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        await (self._refusal(scope) or self._app)(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope) -> PlainTextResponse | None:
        headers = Headers(scope=scope)
        host = headers.get("host", "")
        length = headers.get("content-length", "0")
        if not _LOOPBACK.fullmatch(host) or headers.get("origin") not in (None, f"http://{host}"):
            return PlainTextResponse("Only the page itself may ask, at 127.0.0.1 or localhost.", 403)
        given = scope["path"].removeprefix("/").partition("/")[0]
        if not secrets.compare_digest(given.encode(errors="replace"), self._token.encode()):
            advice = "Open the whole link that stv annotate printed. Each start has its own."
            return PlainTextResponse(advice, 403, {"x-challenge": self._challenge})
        if "transfer-encoding" in headers or not length.isdecimal():
            return PlainTextResponse("A request must state its length.", 411)
        if int(length) > MOST_BODY_BYTES:
            return PlainTextResponse(f"A request may have {MOST_BODY_BYTES} bytes.", 413)
        return None
