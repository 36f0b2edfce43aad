"""The pooled HTTP clients for providers, sources and other services."""

import asyncio
import ssl
from http.cookiejar import CookieJar, DefaultCookiePolicy
from pathlib import Path
from typing import Any

import anyio
import httpx


class HttpClients:
    """One client for all tenants, and one more for each private CA or proxy."""

    def __init__(self) -> None:
        self._clients: dict[tuple[Path | None, str | None], httpx.AsyncClient] = {}

    def get(self, ca_file: Path | None = None, proxy: str | None = None) -> httpx.AsyncClient:
        if (client := self._clients.get((ca_file, proxy))) is None:
            trust = ssl.create_default_context(cafile=ca_file) if ca_file else True
            client = self._clients[ca_file, proxy] = pooled_client(trust, proxy)
        return client

    async def close(self) -> None:
        clients, self._clients = self._clients, {}
        for client in clients.values():
            await client.aclose()


def pooled_client(
    trust: ssl.SSLContext | bool, proxy: str | None = None, *, keep_alive: float = 5
) -> httpx.AsyncClient:
    """A new HTTP client that keeps connections alive, and has no cookies and no timeout."""
    return _Client(
        verify=trust,
        proxy=proxy,
        # Each service is bounded on its own. A shared bound would let a slow one hold the
        # connections that the others need.
        limits=httpx.Limits(
            max_connections=None, max_keepalive_connections=100, keepalive_expiry=keep_alive
        ),
        timeout=None,
        # No cookie may pass between users or tenants.
        cookies=CookieJar(DefaultCookiePolicy(allowed_domains=())),
    )


class _Client(httpx.AsyncClient):
    """An HTTP client whose requests end, and give up their sockets, when cancelled or closed.

    httpx loses an asyncio cancellation that comes just as it connects, and a deadline with it. So
    each request runs in a task of its own, which is ended through anyio, as httpx expects.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._under_way: dict[asyncio.Task[None], anyio.CancelScope] = {}

    async def send(self, request: httpx.Request, **options: Any) -> httpx.Response:
        answer: asyncio.Future[httpx.Response] = asyncio.get_running_loop().create_future()
        scope = anyio.CancelScope()
        task = asyncio.create_task(self._answer(request, options, scope, answer))
        self._under_way[task] = scope
        task.add_done_callback(self._under_way.pop)
        try:
            return await answer
        except asyncio.CancelledError:
            scope.cancel()
            if answer.done() and not answer.cancelled() and not answer.exception():
                await answer.result().aclose()
            raise

    async def aclose(self) -> None:
        for scope in self._under_way.values():
            scope.cancel()
        await asyncio.gather(*self._under_way, return_exceptions=True)
        await super().aclose()

    async def _answer(
        self,
        request: httpx.Request,
        options: dict[str, Any],
        scope: anyio.CancelScope,
        answer: asyncio.Future[httpx.Response],
    ) -> None:
        failure: Exception = httpx.ConnectError("the client was closed")
        try:
            with scope:
                response = await super().send(request, **options)
                if answer.cancelled():
                    await response.aclose()
                else:
                    answer.set_result(response)
        except Exception as error:
            failure = error
        finally:
            if not answer.done():
                answer.set_exception(failure)
