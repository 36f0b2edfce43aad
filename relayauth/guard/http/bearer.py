"""The ASGI layer in front of the MCP endpoint: origin, token, size limits, and real 403s."""

import logging

from fastmcp.server.auth import AccessToken, TokenVerifier
from mcp.server.auth.middleware.auth_context import auth_context_var
from mcp.server.auth.middleware.bearer_auth import AuthenticatedUser
from starlette.authentication import AuthCredentials
from starlette.middleware import Middleware
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from relayauth.guard.http.checks import (
    check_origin,
    headers_of,
    preflight,
    read_body,
    readable_by,
    token_and_tenant,
)
from relayauth.guard.http.errors import HttpError
from relayauth.guard.http.routes import metadata_url, routes
from relayauth.guard.request import SCOPE_KEY, McpRequest
from relayauth.guard.runtime import Runtime, while_token_is_valid

logger = logging.getLogger("relayauth")

_COPIED = (
    "The MCP app's routes were copied without its middleware, so no token can be verified. Mount "
    'it instead: Starlette(routes=[..., Mount("/", mcp_app)], lifespan=mcp_app.lifespan)'
)


def access_token(request: McpRequest) -> AccessToken:
    """Describe a request's caller as FastMCP's AccessToken.

    The SDK ties legacy sessions and request state to its client, `iss` and subject.
    """
    caller = request.caller
    issuer = request.version.settings.tenants[caller.tenant].issuer[0]
    return AccessToken(
        token=request.token,
        client_id=caller.client or "",
        scopes=list(caller.scopes),
        expires_at=None if caller.expires_at is None else int(caller.expires_at),
        subject=caller.subject,
        claims={"iss": issuer, "sub": caller.subject},
    )


class BearerAuth:
    """ASGI middleware that checks the origin, the token and the size of each MCP request."""

    def __init__(self, app: ASGIApp, runtime: Runtime) -> None:
        self._app = app
        self._runtime = runtime

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, _without_traceback(send))
        if scope["type"] != "http" or not self._is_for_mcp(scope):
            return await self._app(scope, receive, send)
        try:
            headers = headers_of(scope)
            if (origin := headers.get(b"origin")) is not None:
                check_origin(self._runtime.settings, origin)
                send = readable_by(origin, send)
                if scope["method"] == "OPTIONS":
                    return await preflight(scope)(scope, receive, send)
            request = await self._runtime.authenticate(*token_and_tenant(headers))
            with self._runtime.pools.open_request(
                request.version,
                request.caller.tenant,
                scope,
            ):
                await self._serve(request, headers, scope, receive, send)
        except HttpError as error:
            await self._refuse(error, scope, receive, send)

    async def _serve(
        self,
        request: McpRequest,
        headers: dict[bytes, bytes],
        scope: Scope,
        receive: Receive,
        send: Send,
    ) -> None:
        if scope["method"] == "POST":
            body = await read_body(receive, headers.get(b"content-length", b""))
            receive = _replaying(body, receive)
        scope[SCOPE_KEY] = request
        scope["user"] = user = AuthenticatedUser(access_token(request))
        scope["auth"] = AuthCredentials(user.scopes)
        previous = auth_context_var.set(user)
        try:
            if scope["method"] == "GET":
                await self._stream(request, scope, receive, send)
            else:
                await self._app(scope, receive, self._held_back(request, scope, receive, send))
        finally:
            auth_context_var.reset(previous)
            if request.decided:  # a legacy session keeps the scope of the request that opened it
                scope.pop(SCOPE_KEY, None)

    def _is_for_mcp(self, scope: Scope) -> bool:
        own_path, path, root = scope["app"].state.path, scope["path"], scope.get("root_path", "")
        inner = path[len(root) :] if f"{path}/".startswith(f"{root}/") else path
        if inner == own_path:
            return True
        # Starlette would answer a final slash with a redirect, and behind a proxy to plain http.
        if inner.rstrip("/") == own_path.rstrip("/"):
            scope["path"] = path.removesuffix(inner) + own_path
            return True
        # Mounted under a prefix that is part of `resource`, the app is reached at that URL.
        if root and path.rstrip("/") == self._runtime.settings.mcp_path.rstrip("/"):
            scope["path"] = root + own_path
            return True
        return False

    async def _refuse(self, refused: HttpError, scope: Scope, receive: Receive, send: Send) -> None:
        await refused.response(metadata_url(self._runtime.settings, scope))(scope, receive, send)

    def _held_back(self, request: McpRequest, scope: Scope, receive: Receive, send: Send) -> Send:
        """Return a `send` that holds back the response until the guard has decided.

        The SDK starts a 200 before we decide. The delay lets a 403 take its place.
        """
        held: list[Message] | None = []
        replaced = False

        async def hold(message: Message) -> None:
            nonlocal held, replaced
            if held is None:
                return None if replaced else await send(message)
            held.append(message)
            if request.http_error:
                held, replaced = None, True
                await self._refuse(request.http_error, scope, receive, send)
            elif message["type"] != "http.response.start" and (
                request.decided or not message.get("more_body")
            ):
                waiting, held = held, None
                for delayed in waiting:
                    await send(delayed)
            return None

        return hold

    async def _stream(
        self, request: McpRequest, scope: Scope, receive: Receive, send: Send
    ) -> None:
        is_open = False

        async def watched(message: Message) -> None:
            nonlocal is_open
            is_open = message["type"] == "http.response.start" or message.get("more_body", False)
            await send(message)

        await while_token_is_valid(
            self._runtime, request, lambda: self._app(scope, receive, watched)
        )
        if is_open:
            await send({"type": "http.response.body"})


def behind_bearer_auth(endpoint: ASGIApp) -> ASGIApp:
    """Wrap the MCP route so that it answers 500 if BearerAuth has not seen the request.

    That happens when the route is copied into an app that lacks our middleware.
    """

    async def checked(scope: Scope, receive: Receive, send: Send) -> None:
        if SCOPE_KEY in scope:
            return await endpoint(scope, receive, send)
        logger.error(_COPIED)
        return await HttpError(500, _COPIED).response("")(scope, receive, send)

    return checked


def _replaying(body: bytes, receive: Receive) -> Receive:
    waiting = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return waiting.pop() if waiting else await receive()

    return replay


def _without_traceback(send: Send) -> Send:
    """Return a `send` that reports a bad config at start-up by its findings alone.

    Starlette would report the failed start as a traceback.
    """

    async def trimmed(message: Message) -> None:
        if message["type"] == "lifespan.startup.failed":
            message["message"] = message["message"].rpartition("errors.ConfigError: ")[2]
        await send(message)

    return trimmed


class Verifier(TokenVerifier):
    """The FastMCP auth provider through which relayauth adds its middleware and routes."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__()
        self._runtime = runtime
        self.routes = routes(runtime)

    async def verify_token(self, token: str) -> AccessToken | None:
        """Verify a token, and return it as an AccessToken, or None if it is refused.

        An outage raises, since it must not be taken for a bad token.
        """
        try:
            return access_token(await self._runtime.authenticate(token))
        except HttpError as error:
            if error.status == 503:
                raise
            return None

    def get_middleware(self) -> list[Middleware]:
        # In place of the stock pair, which can answer neither 503 nor a challenge for one call.
        return [Middleware(BearerAuth, runtime=self._runtime)]

    def get_routes(self, mcp_path: str | None = None) -> list[Route]:
        return self.routes
