"""Puts one user's token on each request, and steps up when the server asks for scopes."""

import asyncio
import inspect
import re
from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import Any

from ._auth import Auth
from ._errors import REFUSED, RelayAuthError

Token = str | Callable[[], str | Awaitable[str]]
StepUp = Callable[[list[str]], str | Awaitable[str | None] | None]

_PARAMETER = re.compile(r'([\w-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,"]+))')


class RelayedToken(Auth):
    """The `auth` that `connect` uses, for an async client of httpx or httpx2."""

    def __init__(
        self, token: Token, *, step_up: StepUp | None = None, tenant: str | None = None
    ) -> None:
        self._token = token if callable(token) else _checked(token)
        self._step_up = step_up
        self._tenant = tenant
        self._upgrade: tuple[str, str] | None = None
        self._upgraded_for: frozenset[str] = frozenset()
        self._stepping_up = asyncio.Lock()

    async def async_auth_flow(self, request: Any) -> AsyncGenerator[Any, Any]:
        given = await _settled(self._token() if callable(self._token) else self._token)
        sent = self._current(given)
        response = yield self._with(sent, request)
        await _keep_reason(response)
        if response.status_code == 401 and sent != given:
            # The upgraded token has run out; the runtime's own may still be good.
            self._upgrade, sent = None, given
            response = yield self._with(sent, request)
            await _keep_reason(response)
        if self._step_up is None or not (scopes := _scopes_asked_for(response)):
            return
        async with self._stepping_up:  # calls that are refused together ask the person once
            upgraded = self._current(given)
            if upgraded == sent or not self._upgraded_for.issuperset(scopes):
                if not (answer := await _settled(self._step_up(scopes))):
                    return
                upgraded = answer
                self._upgrade, self._upgraded_for = (given, upgraded), frozenset(scopes)
        response = yield self._with(upgraded, request)
        await _keep_reason(response)

    def _current(self, given: str) -> str:
        """The token to send: the stepped-up one if there is one for `given`, or else `given`.

        An upgrade lasts until the runtime supplies another token.
        """
        return self._upgrade[1] if self._upgrade and self._upgrade[0] == given else given

    def _with(self, token: str, request: Any) -> Any:
        request.headers["Authorization"] = f"Bearer {_checked(token)}"
        if self._tenant:
            request.headers["X-Tenant"] = self._tenant
        return request


def _checked(token: object) -> str:
    if not isinstance(token, str):
        raise RelayAuthError(f"a token must be a str, not {type(token).__name__}")
    if not re.fullmatch(r"[\x21-\x7e]+", token):
        raise RelayAuthError('the token is empty, or has spaces or line breaks; omit "Bearer "')
    return token


async def _keep_reason(response: Any) -> None:
    """Read the body of a refusal now, so that it can be had later.

    Version 1 of the MCP SDK closes a refused response unread, and the reason is in its body.
    """
    if response.status_code in REFUSED and "json" in response.headers.get("content-type", ""):
        await response.aread()


def _scopes_asked_for(response: Any) -> list[str]:
    header = response.headers.get("www-authenticate", "") if response.status_code == 403 else ""
    found = {name.lower(): quoted or bare for name, quoted, bare in _PARAMETER.findall(header)}
    return found.get("scope", "").split() if found.get("error") == "insufficient_scope" else []


async def _settled(value: Any) -> Any:
    return await value if inspect.isawaitable(value) else value
