"""Clients that run in a browser: which are let in, and the CORS headers that they need."""

from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.types import Message, Scope, Send

from relayauth.config.fields import is_loopback
from relayauth.config.settings import Settings
from relayauth.guard.http.errors import HttpError


def check_origin(settings: Settings, header: bytes) -> None:
    """Another site's page must not reach us through the browser, as by DNS rebinding."""
    origin = header.decode("latin-1")
    if origin == settings.origin or origin in settings.allowed_origins:
        return
    if not all(map(_is_local, (origin, settings.origin))):
        raise HttpError(403, "This Origin is not let in; see allowed_origins")


def preflight(scope: Scope) -> Response:
    """It comes with no token, so it is answered before one is asked for."""
    headers = {
        "Access-Control-Allow-Methods": "GET, POST, DELETE",
        "Access-Control-Allow-Headers": Headers(scope=scope).get(
            "access-control-request-headers", ""
        ),
        "Access-Control-Max-Age": "600",
    }
    return Response(status_code=204, headers=headers)


def readable_by(origin: bytes, send: Send) -> Send:
    async def with_headers(message: Message) -> None:
        if message["type"] == "http.response.start":
            headers = MutableHeaders(scope=message)
            headers["Access-Control-Allow-Origin"] = origin.decode("latin-1")
            headers.append(
                "Access-Control-Expose-Headers", "WWW-Authenticate, Mcp-Session-Id, Retry-After"
            )
            headers.add_vary_header("Origin")
        await send(message)

    return with_headers


def _is_local(origin: str) -> bool:
    try:
        return is_loopback(urlsplit(origin).hostname)
    except ValueError:
        return False
