"""The checks of a request other than those of its token: its headers and its body's limits."""

from urllib.parse import urlsplit

from mcp_types.version import MODERN_PROTOCOL_VERSIONS
from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from relayauth.config.fields import is_loopback
from relayauth.config.limits import BODY_BYTES, NESTING, nested_too_deep, too_many_values
from relayauth.config.settings import Settings
from relayauth.guard.http.errors import HttpError

_READ = frozenset({b"authorization", b"origin", b"x-tenant", b"content-length"})


def headers_of(scope: Scope) -> dict[bytes, bytes]:
    pairs = [(name, value) for name, value in scope["headers"] if name in _READ]
    headers = dict(pairs)
    if len(headers) < len(pairs):  # a proxy and we might each go by a different one
        raise HttpError(400, "Authorization, Origin and X-Tenant may each come once")
    return headers


def token_and_tenant(headers: dict[bytes, bytes]) -> tuple[str | None, str | None]:
    scheme, _, token = headers.get(b"authorization", b"").decode("latin-1").partition(" ")
    hint = headers.get(b"x-tenant", b"").decode(errors="replace")[:256] or None
    return token.strip() if scheme.lower() == "bearer" else None, hint


def may_open_a_session(scope: Scope) -> bool:
    headers = Headers(scope=scope)
    is_modern = headers.get("mcp-protocol-version") in MODERN_PROTOCOL_VERSIONS
    return not is_modern and "mcp-session-id" not in headers


def check_origin(settings: Settings, header: bytes) -> None:
    """Raise an HttpError, 403, unless the request's Origin is allowed.

    Another site's page must not reach us through the browser, as it could by DNS rebinding.
    """
    origin = header.decode("latin-1")
    if origin == settings.origin or origin in settings.allowed_origins:
        return
    if not all(map(_is_local, (origin, settings.origin))):
        raise HttpError(403, "This Origin is not let in; see allowed_origins")


def preflight(scope: Scope) -> Response:
    """Answer a CORS preflight. A preflight has no token, so none is asked for."""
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


async def read_body(receive: Receive, declared: bytes = b"", most: int = BODY_BYTES) -> bytes:
    """Read a request's body. Raises HttpError as soon as it is known to be past a limit."""
    if declared.isdigit() and (len(declared) > 18 or int(declared) > most):
        raise _too_large(most)
    chunks, size, more = [], 0, True
    while more:
        message = await receive()
        chunks.append(message.get("body", b""))
        size, more = size + len(chunks[-1]), message.get("more_body", False)
        if size > most:
            raise _too_large(most)
    body = b"".join(chunks)
    if limit := too_many_values(body):
        raise HttpError(413, f"The request is over the limit of {limit}")
    if nested_too_deep(body):
        raise HttpError(400, f"The request's JSON is nested past the limit of {NESTING}")
    return body


def _too_large(most: int) -> HttpError:
    limit = f"{most >> 20} MiB" if most >> 20 else f"{most >> 10} KiB"
    return HttpError(413, f"The request body is over the limit of {limit}")
