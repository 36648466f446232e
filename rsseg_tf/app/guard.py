"""Who may ask: only the page itself, on this machine, with its token."""

import re
import secrets

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rsseg_tf.support import limits

# Any port, as a tunnel may end on another. A foreign name that leads here is refused.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?", re.IGNORECASE)
_HEADERS = {
    "content-security-policy": "default-src 'self'; img-src 'self' blob: data:; "
    "base-uri 'self'; form-action 'none'; frame-ancestors 'none'",
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",
}


class Guard:
    """The page's address has the token as its query, and all else has it as its first folder.

    A cookie would go to every other server on this machine too.
    """

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._token = app, token

    def _refusal(self, request: HTTPConnection) -> tuple[int, str] | None:
        host, origin = request.headers.get("host", ""), request.headers.get("origin")
        if not _LOOPBACK.fullmatch(host):
            return 403, "this page answers only at 127.0.0.1 and localhost"
        if origin not in (None, f"http://{host}"):
            return 403, "this request comes from another page"
        folder = request.scope["path"].lstrip("/").partition("/")[0]
        given = folder or request.query_params.get("token", "")
        if not secrets.compare_digest(given.encode(errors="replace"), self._token.encode()):
            return 403, "the token is missing or wrong; open the address that `label` has printed"
        if "transfer-encoding" in request.headers:
            return 411, "a request must state its length"
        if int(request.headers.get("content-length", 0)) > limits.REQUEST_BYTES:
            return 413, f"beyond the limit of {limits.REQUEST_BYTES >> 20} MiB for a request"
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        refusal = self._refusal(HTTPConnection(scope))
        answer = JSONResponse({"error": refusal[1]}, refusal[0]) if refusal else self._app
        await answer(scope, receive, with_headers)
