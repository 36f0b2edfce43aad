"""The pooled HTTP clients for our own outbound calls."""

import ssl
from http.cookiejar import CookieJar, DefaultCookiePolicy
from pathlib import Path

import httpx


class HttpClients:
    """One client for all tenants, and one more for each private CA or proxy."""

    def __init__(self) -> None:
        self._clients: dict[tuple[Path | None, str | None], httpx.AsyncClient] = {}

    def get(self, ca_file: Path | None = None, proxy: str | None = None) -> httpx.AsyncClient:
        if (client := self._clients.get((ca_file, proxy))) is None:
            client = self._clients[ca_file, proxy] = httpx.AsyncClient(
                verify=ssl.create_default_context(cafile=ca_file) if ca_file else True,
                proxy=proxy,
                # Each provider is bounded on its own. A shared bound would let a slow one
                # hold the connections that the others need.
                limits=httpx.Limits(max_connections=None, max_keepalive_connections=100),
                timeout=None,
                # No cookie may pass between users or tenants.
                cookies=CookieJar(DefaultCookiePolicy(allowed_domains=())),
            )
        return client

    async def close(self) -> None:
        clients, self._clients = self._clients, {}
        for client in clients.values():
            await client.aclose()
