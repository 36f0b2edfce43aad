"""The ASGI layer in front of the MCP endpoint: origin, token, size limits, and real 403s."""

from fastmcp.server.auth import AccessToken
from mcp.server.auth.middleware.auth_context import auth_context_var
from mcp.server.auth.middleware.bearer_auth import AuthenticatedUser
from starlette._utils import get_route_path
from starlette.authentication import AuthCredentials
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from relayauth.config.limits import (
    BODY_BYTES,
    NESTING,
    nested_too_deep,
    too_many_values,
)
from relayauth.guard.admission import SCOPE_KEY, Admission
from relayauth.guard.metadata import metadata_url
from relayauth.guard.origins import check_origin, preflight, readable_by
from relayauth.guard.refusal import Refusal, RefusedError
from relayauth.guard.runtime import Runtime
from relayauth.guard.streams import while_admitted

_READ = frozenset({b"authorization", b"origin", b"x-tenant", b"content-length"})


def access_token(admission: Admission) -> AccessToken:
    """The SDK ties legacy sessions and request state to this client, `iss` and subject."""
    caller = admission.caller
    issuer = admission.version.settings.tenants[caller.tenant].issuer[0]
    return AccessToken(
        token=admission.token,
        client_id=caller.client or "",
        scopes=list(caller.scopes),
        expires_at=None if caller.expires_at is None else int(caller.expires_at),
        subject=caller.subject,
        claims={"iss": issuer, "sub": caller.subject},
    )


async def read_body(receive: Receive, declared: bytes = b"", most: int = BODY_BYTES) -> bytes:
    """Raises RefusedError as soon as the body is known to be past a limit."""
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
        raise RefusedError(Refusal(413, f"The request is over the limit of {limit}"))
    if nested_too_deep(body):
        raise RefusedError(
            Refusal(400, f"The request's JSON is nested past the limit of {NESTING}")
        )
    return body


def _too_large(most: int) -> RefusedError:
    limit = f"{most >> 20} MiB" if most >> 20 else f"{most >> 10} KiB"
    return RefusedError(Refusal(413, f"The request body is over the limit of {limit}"))


class Door:
    def __init__(self, app: ASGIApp, runtime: Runtime) -> None:
        self._app = app
        self._runtime = runtime

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, _without_traceback(send))
        if scope["type"] != "http" or not self._is_for_mcp(scope):
            return await self._app(scope, receive, send)
        try:
            headers = _headers(scope)
            if (origin := headers.get(b"origin")) is not None:
                check_origin(self._runtime.settings, origin)
                send = readable_by(origin, send)
                if scope["method"] == "OPTIONS":
                    return await preflight(scope)(scope, receive, send)
            admission = await self._admit(headers)
            if scope["method"] == "POST":
                receive = _replaying(
                    await read_body(receive, headers.get(b"content-length", b"")), receive
                )
        except RefusedError as error:
            return await self._refuse(error.refusal, scope, receive, send)
        scope[SCOPE_KEY] = admission
        scope["user"] = user = AuthenticatedUser(access_token(admission))
        scope["auth"] = AuthCredentials(user.scopes)
        previous = auth_context_var.set(user)
        try:
            if scope["method"] == "GET":
                await self._stream(admission, scope, receive, send)
            else:
                await self._app(scope, receive, self._held_back(admission, scope, receive, send))
        finally:
            auth_context_var.reset(previous)

    def _is_for_mcp(self, scope: Scope) -> bool:
        own_path = scope["app"].state.path
        if get_route_path(scope) == own_path:
            return True
        # Mounted under a prefix that is part of `resource`, the app is reached at that URL.
        if scope.get("root_path") and scope["path"] == self._runtime.settings.mcp_path:
            scope["path"] = scope["root_path"] + own_path
            return True
        return False

    async def _admit(self, headers: dict[bytes, bytes]) -> Admission:
        scheme, _, token = headers.get(b"authorization", b"").decode("latin-1").partition(" ")
        hint = headers.get(b"x-tenant", b"").decode(errors="replace")[:256] or None
        return await self._runtime.admit(
            token.strip() if scheme.lower() == "bearer" else None, hint
        )

    async def _refuse(self, refusal: Refusal, scope: Scope, receive: Receive, send: Send) -> None:
        await refusal.response(metadata_url(self._runtime.settings, scope))(scope, receive, send)

    def _held_back(self, admission: Admission, scope: Scope, receive: Receive, send: Send) -> Send:
        """The SDK begins a 200 before the body is judged. Hold that until we know it stands."""
        held: list[Message] | None = []
        replaced = False

        async def hold(message: Message) -> None:
            nonlocal held, replaced
            if held is None:
                return None if replaced else await send(message)
            held.append(message)
            if admission.refusal:
                held, replaced = None, True
                await self._refuse(admission.refusal, scope, receive, send)
            elif message["type"] != "http.response.start" and (
                admission.decided or not message.get("more_body")
            ):
                waiting, held = held, None
                for one in waiting:
                    await send(one)
            return None

        return hold

    async def _stream(
        self, admission: Admission, scope: Scope, receive: Receive, send: Send
    ) -> None:
        is_open = False

        async def watched(message: Message) -> None:
            nonlocal is_open
            is_open = message["type"] == "http.response.start" or message.get("more_body", False)
            await send(message)

        await while_admitted(self._runtime, admission, lambda: self._app(scope, receive, watched))
        if is_open:
            await send({"type": "http.response.body"})


def _headers(scope: Scope) -> dict[bytes, bytes]:
    pairs = [(name, value) for name, value in scope["headers"] if name in _READ]
    headers = dict(pairs)
    if len(headers) < len(pairs):  # a proxy and we might each go by a different one
        raise RefusedError(Refusal(400, "Authorization, Origin and X-Tenant may each come once"))
    return headers


def _replaying(body: bytes, receive: Receive) -> Receive:
    waiting = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return waiting.pop() if waiting else await receive()

    return replay


def _without_traceback(send: Send) -> Send:
    """Starlette reports a failed start as a traceback; for a bad config, keep just the findings."""

    async def trimmed(message: Message) -> None:
        if message["type"] == "lifespan.startup.failed":
            message["message"] = message["message"].rpartition("errors.ConfigError: ")[2]
        await send(message)

    return trimmed
