"""A FastMCP client for one user. FastMCP is imported on use, since most runtimes have none."""

import ipaddress
import re
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from ._errors import RelayAuthError
from ._token import RelayedToken, StepUp, Token

if TYPE_CHECKING:
    from fastmcp import Client
    from fastmcp.client.transports import StreamableHttpTransport


def connect(
    url: str,
    token: Token,
    *,
    step_up: StepUp | None = None,
    tenant: str | None = None,
    **options: Any,
) -> "Client[StreamableHttpTransport]":
    """A FastMCP client that acts for one user. Make one for each user; they share nothing.

    `token` is the user's token, or a function that gives the current one before each request.
    `step_up` is given the scopes that the server asks for, and returns a token that has them, or
    None. `tenant` is needed only where several tenants have opaque tokens. Further options go to
    `fastmcp.Client`.
    """
    from fastmcp import Client
    from fastmcp.client.transports import StreamableHttpTransport

    if fault := _unsafe(url):
        raise RelayAuthError(f"a token is not sent there: {fault}")
    if handler := options.get("elicitation_handler"):
        options["elicitation_handler"] = _silence_declines(handler)
    auth = RelayedToken(token, step_up=step_up, tenant=tenant)
    return Client(StreamableHttpTransport(url, auth=auth), **options)


def _silence_declines(handler: Callable[..., Awaitable[Any]]) -> Callable[..., Awaitable[Any]]:
    """Wrap an elicitation handler, so that None or False in answer to a confirmation declines.

    FastMCP takes whatever a handler returns for a yes, so a forgotten `else` would confirm.
    """
    from fastmcp.client.elicitation import ElicitResult

    async def ask(message: str, response_type: object, *more: Any) -> Any:
        answer = await handler(message, response_type, *more)
        if response_type is None and (answer is None or isinstance(answer, bool)):
            return ElicitResult(action="accept" if answer else "decline")
        return answer

    return ask


def _unsafe(url: str) -> str | None:
    """Why a token must not be sent to this URL, or None if it may be.

    The server has the same rule for its config, and a test keeps the two alike.
    """
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, parts.port
    except ValueError as error:
        return str(error)
    if not host or port == 0 or parts.scheme not in ("http", "https"):
        return f'"{url}" is not an https URL'
    if "@" in parts.netloc:
        return "a URL cannot hold a user name or password"
    if re.search(r'[^!-~]|["#\\]', url):
        return f"{url!r} has a fragment, or a character that must be percent-encoded"
    if parts.scheme == "https" or _is_local(host):
        return None
    return f'"{url}" is plain http, which is allowed on loopback only; use https'


def _is_local(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
