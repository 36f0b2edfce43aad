"""The streams to an upstream: Streamable HTTP, or a process's stdio."""

import os
import ssl
import threading
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from http.cookiejar import CookieJar, DefaultCookiePolicy
from pathlib import Path
from typing import Any, Self, TextIO

import anyio
import httpx2
from mcp.client.stdio import StdioServerParameters, stdio_client
from mcp.client.streamable_http import streamable_http_client

from relayauth.audit.stderr import defused
from relayauth.cache import memoized
from relayauth.config.services import Upstream
from relayauth.gateway.sessions import relay
from relayauth.gateway.sessions.lines import ENCODING, MESSAGE_BYTES

_DRAIN_SECONDS = 0.5
_LONGEST_LINE = 4000
_PLAIN = ("", "identity")


@asynccontextmanager
async def streams(
    upstream: Upstream,
    folder: Path,
    headers: Mapping[str, str],
    on_answer: Callable[[int, Mapping[str, str]], None],
    statuses: list[int],
) -> AsyncIterator[tuple[Any, Any]]:
    """`statuses` is left holding that of the last POST which was no caller's request."""
    if upstream.url is None:
        program, *arguments = upstream.command
        env = {name: value.get_secret_value() for name, value in upstream.env.items()}
        process = StdioServerParameters(
            command=program, args=arguments, env=env, cwd=folder, encoding=ENCODING
        )
        with _standard_error() as errors:
            async with stdio_client(process, errors) as pair:
                yield pair
        return

    async def on_response(response: httpx2.Response) -> None:
        if response.request.method == "POST":
            on_answer(response.status_code, response.headers)
            if asker := relay.current.get():
                asker.status = response.status_code
            else:
                statuses[:] = [response.status_code]
            response.stream = _Body(response)

    client = httpx2.AsyncClient(
        # Uncompressed, so that the limit on a reply's size is one on what is held in memory.
        headers={"User-Agent": "relayauth", "Accept-Encoding": "identity", **headers},
        verify=_trust(upstream.ca_file),
        timeout=httpx2.Timeout(upstream.timeout, read=None),
        # Servers commonly drop an idle connection after 5 s, and a call lost that way stays lost.
        limits=httpx2.Limits(
            max_connections=None, max_keepalive_connections=100, keepalive_expiry=4
        ),
        cookies=CookieJar(DefaultCookiePolicy(allowed_domains=())),  # callers may share this client
        event_hooks={"response": [on_response]},
    )
    async with (
        client,
        streamable_http_client(
            upstream.url,
            http_client=client,
            max_sse_event_size=MESSAGE_BYTES,
            keep_open_on_network_error=True,
        ) as pair,
    ):
        yield pair


def _standard_error() -> TextIO:
    """A pipe to ours, which may be the audit log too. What a process prints can quote a caller."""
    reading, writing = os.pipe()

    def copy() -> None:
        with open(reading, errors="replace") as lines:
            while line := lines.readline(_LONGEST_LINE):
                text = defused(line.rstrip("\n"))
                with suppress(OSError):
                    os.write(2, f"{text}\n".encode())

    threading.Thread(target=copy, name="relayauth-upstream-stderr", daemon=True).start()
    return open(writing, "w")


@memoized("tls_contexts", 64)
def _trust(ca_file: Path | None) -> ssl.SSLContext:
    return ssl.create_default_context(cafile=ca_file) if ca_file else httpx2.create_ssl_context()


class _Body(httpx2.AsyncByteStream):
    """Bounded, and read to its end: the SDK stops at the result, which would cost the socket."""

    def __init__(self, response: httpx2.Response) -> None:
        assert isinstance(response.stream, httpx2.AsyncByteStream)
        self._stream = response.stream
        self._chunks = aiter(response.stream)
        kind = response.headers.get("content-type", "").lower()
        # The SDK bounds each event of such a stream. Anything else it reads whole.
        self._is_events = response.is_success and kind.startswith("text/event-stream")
        self._is_compressed = response.headers.get("content-encoding", "").lower() not in _PLAIN
        self._size = 0

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        chunk = await anext(self._chunks)
        if self._is_compressed:
            raise httpx2.ReadError("its reply is compressed, though that was not asked for")
        self._size += len(chunk)
        if self._size > MESSAGE_BYTES and not self._is_events:
            raise httpx2.ReadError("its reply is over the limit of 32 MiB")
        return chunk

    async def aclose(self) -> None:
        try:
            with anyio.move_on_after(_DRAIN_SECONDS), suppress(httpx2.HTTPError):
                async for _ in self:
                    pass
        finally:
            await self._stream.aclose()
