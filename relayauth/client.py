"""For the agent runtime: relay a user's token to a protected server."""

import asyncio
import inspect
import re
from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import Any

import httpx2
from fastmcp import Client
from fastmcp.client.elicitation import ElicitResult
from fastmcp.client.transports import StreamableHttpTransport

from relayauth.config.fields import safe_url
from relayauth.errors import RelayAuthError

__all__ = ["RelayedToken", "connect"]

_Token = str | Callable[[], str | Awaitable[str]]
_StepUp = Callable[[list[str]], str | Awaitable[str | None] | None]

_PARAMETER = re.compile(r'([\w-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,"]+))')


def connect(
    url: str,
    token: _Token,
    *,
    step_up: _StepUp | None = None,
    tenant: str | None = None,
    **options: Any,
) -> Client[StreamableHttpTransport]:
    """A FastMCP client that acts for one user. Make one for each user; they share nothing.

    `token` is the user's token, or a function that gives the current one before each request.
    `step_up` is given the scopes that the server asks for, and returns a token that has them, or
    None. `tenant` is needed only where several tenants have opaque tokens. Further options go to
    `fastmcp.Client`.
    """
    try:
        safe_url(url)
    except ValueError as error:
        raise RelayAuthError(f"a token is not sent there: {error}") from None
    if handler := options.get("elicitation_handler"):
        options["elicitation_handler"] = _silence_declines(handler)
    auth = RelayedToken(token, step_up=step_up, tenant=tenant)
    return Client(StreamableHttpTransport(url, auth=auth), **options)


class RelayedToken(httpx2.Auth):
    """The `auth` that `connect` uses, for a client that you build yourself."""

    def __init__(
        self, token: _Token, *, step_up: _StepUp | None = None, tenant: str | None = None
    ) -> None:
        self._token = token if callable(token) else _checked(token)
        self._step_up = step_up
        self._tenant = tenant
        self._upgrade: tuple[str, str] | None = None
        self._upgraded_for: frozenset[str] = frozenset()
        self._stepping_up = asyncio.Lock()

    async def async_auth_flow(
        self, request: httpx2.Request
    ) -> AsyncGenerator[httpx2.Request, httpx2.Response]:
        given = await _settled(self._token() if callable(self._token) else self._token)
        sent = self._current(given)
        response = yield self._with(sent, request)
        if response.status_code == 401 and sent != given:
            # The upgraded token has run out; the runtime's own may still be good.
            self._upgrade, sent = None, given
            response = yield self._with(sent, request)
        if self._step_up is None or not (scopes := _scopes_asked_for(response)):
            return
        async with self._stepping_up:  # calls that are refused together ask the person once
            upgraded = self._current(given)
            if upgraded == sent or not self._upgraded_for.issuperset(scopes):
                if not (answer := await _settled(self._step_up(scopes))):
                    return
                upgraded = answer
                self._upgrade, self._upgraded_for = (given, upgraded), frozenset(scopes)
        yield self._with(upgraded, request)

    def _current(self, given: str) -> str:
        """An upgrade lasts until the runtime supplies another token."""
        return self._upgrade[1] if self._upgrade and self._upgrade[0] == given else given

    def _with(self, token: str, request: httpx2.Request) -> httpx2.Request:
        request.headers["Authorization"] = f"Bearer {_checked(token)}"
        if self._tenant:
            request.headers["X-Tenant"] = self._tenant
        return request


def _silence_declines(handler: Callable[..., Awaitable[Any]]) -> Callable[..., Awaitable[Any]]:
    """FastMCP takes whatever a handler returns for a yes, so a forgotten `else` would confirm."""

    async def ask(message: str, response_type: object, *more: Any) -> Any:
        answer = await handler(message, response_type, *more)
        if response_type is None and (answer is None or isinstance(answer, bool)):
            return ElicitResult(action="accept" if answer else "decline")
        return answer

    return ask


def _checked(token: object) -> str:
    if not isinstance(token, str):
        raise RelayAuthError(f"a token must be a str, not {type(token).__name__}")
    if not re.fullmatch(r"[\x21-\x7e]+", token):
        raise RelayAuthError('the token is empty, or has spaces or line breaks; omit "Bearer "')
    return token


def _scopes_asked_for(response: httpx2.Response) -> list[str]:
    header = response.headers.get("www-authenticate", "") if response.status_code == 403 else ""
    found = {name.lower(): quoted or bare for name, quoted, bare in _PARAMETER.findall(header)}
    return found.get("scope", "").split() if found.get("error") == "insufficient_scope" else []


async def _settled(value: Any) -> Any:
    return await value if inspect.isawaitable(value) else value
