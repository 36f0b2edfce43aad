"""The HTTP client of one session with an upstream.

It is aiohttp, from the `gateway` extra, which takes far less CPU than httpx does. httpx
stands in where that extra is not installed, and where the environment names a proxy for the URL.
"""

import importlib.util
import ssl
import urllib.request
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from pathlib import Path
from typing import NamedTuple, Protocol

import httpx
import httpx2

from relayauth.cache import memoized
from relayauth.http_clients import pooled_client

_KEEP_ALIVE_SECONDS = 4
"""How long an idle connection is kept.

Servers commonly drop one after 5 s, and a call that is lost that way is not sent again.
"""
_LONGEST_HEADER = 64 * 1024
_LARGE_BODY = 512 * 1024


class UpstreamResponse(NamedTuple):
    status: int
    headers: Mapping[str, str]
    cookies: list[str]
    """Each `Set-Cookie` header."""
    read: Callable[[], Awaitable[bytes]]
    """Returns the next part of the body, not decompressed. The part is empty at the end."""


class HttpClient(Protocol):
    """An HTTP client that follows no redirect, keeps no cookie, and has no timeout of its own."""

    def request(
        self, method: str, url: str, headers: Mapping[str, str], body: bytes | None
    ) -> AbstractAsyncContextManager[UpstreamResponse]: ...

    async def close(self) -> None: ...


def client_for(url: str, ca_file: Path | None) -> HttpClient:
    is_fast = has_aiohttp() and not _is_behind_a_proxy(httpx.URL(url))
    return (_Aiohttp if is_fast else _Httpx)(_trust(ca_file))


def has_aiohttp() -> bool:
    return importlib.util.find_spec("aiohttp") is not None


def _is_behind_a_proxy(url: httpx.URL) -> bool:
    proxies = urllib.request.getproxies()
    return (url.scheme in proxies or "all" in proxies) and not urllib.request.proxy_bypass(url.host)


@memoized("tls_contexts", 64)
def _trust(ca_file: Path | None) -> ssl.SSLContext:
    return ssl.create_default_context(cafile=ca_file) if ca_file else httpx2.create_ssl_context()


class _Aiohttp:
    def __init__(self, trust: ssl.SSLContext) -> None:
        import aiohttp

        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                limit=0, keepalive_timeout=_KEEP_ALIVE_SECONDS, ssl=trust
            ),
            timeout=aiohttp.ClientTimeout(),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            max_field_size=_LONGEST_HEADER,
        )

    @asynccontextmanager
    async def request(
        self, method: str, url: str, headers: Mapping[str, str], body: bytes | None
    ) -> AsyncIterator[UpstreamResponse]:
        data: bytes | AsyncIterator[bytes] | None = body
        if body and len(body) > _LARGE_BODY:  # aiohttp warns of so many bytes at once
            data, headers = _in_parts(body), {**headers, "Content-Length": str(len(body))}
        async with self._session.request(
            method, url, headers=headers, data=data, allow_redirects=False
        ) as response:
            cookies = response.headers.getall("set-cookie", [])
            yield UpstreamResponse(
                response.status, response.headers, cookies, response.content.readany
            )

    async def close(self) -> None:
        await self._session.close()


async def _in_parts(body: bytes) -> AsyncIterator[bytes]:
    for start in range(0, len(body), _LARGE_BODY):
        yield body[start : start + _LARGE_BODY]


class _Httpx:
    def __init__(self, trust: ssl.SSLContext) -> None:
        self._client = pooled_client(trust, keep_alive=_KEEP_ALIVE_SECONDS)

    @asynccontextmanager
    async def request(
        self, method: str, url: str, headers: Mapping[str, str], body: bytes | None
    ) -> AsyncIterator[UpstreamResponse]:
        async with self._client.stream(method, url, headers=headers, content=body) as response:
            parts, cookies = response.aiter_raw(), response.headers.get_list("set-cookie")
            yield UpstreamResponse(
                response.status_code, response.headers, cookies, lambda: anext(parts, b"")
            )

    async def close(self) -> None:
        await self._client.aclose()
