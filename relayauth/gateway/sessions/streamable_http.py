"""MCP's Streamable HTTP transport, from the client's side."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import httpx

from relayauth.gateway.sessions.bodies import Body, Events
from relayauth.gateway.sessions.exchange import Exchange, HttpRefusal
from relayauth.gateway.sessions.http_client import HttpClient, UpstreamResponse, client_for
from relayauth.gateway.sessions.messages import ErrorReply, decode
from relayauth.gateway.sessions.transport import Background, Receiver, pauses

_DRAIN_SECONDS = 0.5
_SECONDS_FOR_A_NOTE = 2
_SECONDS_TO_OPEN_THE_STREAM = 0.25
_RETRY_SECONDS = 1
_MOST_REDIRECTS = 5
_MOST_COOKIES = 50
_USUAL_HEADERS = {"user-agent": "relayauth", "accept-encoding": "identity"}
_FOR_A_POST = {"content-type": "application/json", "accept": "application/json, text/event-stream"}


class StreamableHttp:
    """The Transport to an upstream at a URL. It keeps a legacy session's id, cookies and stream."""

    _client: HttpClient
    _receiver: Receiver

    def __init__(
        self,
        url: str,
        ca_file: Path | None,
        credentials: Mapping[str, str],
        on_answer: Callable[[int, Mapping[str, str]], None],
    ) -> None:
        self._url = url
        self._ca_file = ca_file
        self._on_answer = on_answer
        self._tasks = Background()
        self._is_open = False
        self._session: dict[str, str] = {}
        """The headers of a legacy session."""
        self._cookies: dict[str, str] | None = None
        """A legacy session's cookies. Without one it is None, as callers share the transport."""
        self.use_credentials(credentials)

    def use_credentials(self, credentials: Mapping[str, str]) -> None:
        own = {name.lower(): value for name, value in credentials.items()}
        self._headers = _USUAL_HEADERS | own

    @property
    def has_state(self) -> bool:
        return "mcp-session-id" in self._session

    async def open(self, receiver: Receiver) -> None:
        self._receiver, self._client = receiver, client_for(self._url, self._ca_file)
        self._is_open = True

    def send(self, exchange: Exchange, body: bytes, headers: Mapping[str, str]) -> None:
        exchange.reader = self._tasks.start(self._post(exchange, body, headers))

    async def tell(self, body: bytes, headers: Mapping[str, str]) -> None:
        with suppress(Exception):
            async with self._request("POST", {**_FOR_A_POST, **headers}, body) as response:
                await Body(response).whole()

    async def begin_session(self, headers: Mapping[str, str]) -> None:
        self._session |= headers
        if self.has_state:
            is_asked = asyncio.Event()
            self._tasks.start(self._keep_the_stream(is_asked))
            with suppress(TimeoutError):  # some servers send no header before their first event
                await asyncio.wait_for(is_asked.wait(), _SECONDS_TO_OPEN_THE_STREAM)

    async def close(self) -> None:
        await self._tasks.cancel()
        if not self._is_open:
            return
        try:
            if self.has_state:
                with suppress(Exception):
                    async with asyncio.timeout(_SECONDS_FOR_A_NOTE), self._request("DELETE", {}):
                        pass
        finally:
            await self._client.close()

    async def _post(self, exchange: Exchange, body: bytes, headers: Mapping[str, str]) -> None:
        is_initialize = "mcp-protocol-version" not in headers
        events = Events()
        try:
            if is_initialize:
                self._cookies = {}
            async with self._request("POST", {**_FOR_A_POST, **headers}, body) as response:
                self._on_answer(response.status, response.headers)
                if is_initialize:
                    self._note_the_handshake(response)
                await self._read(response, exchange, events)
            # A legacy server may close a response early, for the client to resume it.
            while not exchange.has_ended and events.last_id and self._cookies is not None:
                await asyncio.sleep(_pause_for(events))
                async with self._request("GET", _for_a_stream(events) | dict(headers)) as response:
                    await self._read(response, exchange, events)
            exchange.end(ValueError("its response ended with no answer"))
        except Exception as error:
            exchange.end(error)

    def _note_the_handshake(self, response: UpstreamResponse) -> None:
        if response.status >= 300:
            self._cookies = None
        elif session := response.headers.get("mcp-session-id"):
            self._session["mcp-session-id"] = session

    async def _read(self, response: UpstreamResponse, exchange: Exchange, events: Events) -> None:
        kind = _kind_of(response)
        if response.status >= 300:
            exchange.end(HttpRefusal(response.status, await _error_in(response, kind)))
        elif kind == "text/event-stream":
            try:
                await self._read_events(response, exchange, events)
            except ValueError:
                raise  # it is over the limit, and would be so again
            except Exception:
                if not events.last_id:
                    raise
        elif kind == "application/json":
            data = await Body(response).whole()
            self._receiver.receive(decode(data), len(data), exchange)
            exchange.end(ValueError("its reply is for another request"))
        else:
            raise ValueError(f"it answered HTTP {response.status} with {kind[:50]!r}")

    async def _read_events(
        self, response: UpstreamResponse, exchange: Exchange | None, events: Events
    ) -> None:
        body = Body(response)
        events.begin_a_stream()
        while not (exchange and exchange.has_ended) and (part := await body.read()):
            for data in events.feed(part):
                with suppress(ValueError):  # an event that is no message is for nobody
                    self._receiver.receive(decode(data), len(data), exchange)
            if not (exchange and exchange.has_ended):
                await asyncio.sleep(0)  # a read of what is buffered does not wait
        # The connection can be used again only once the response has been read to its end.
        with suppress(TimeoutError):
            async with asyncio.timeout(_DRAIN_SECONDS):
                while await response.read():
                    pass

    async def _keep_the_stream(self, is_asked: asyncio.Event) -> None:
        """Keep open the stream on which a legacy server says what belongs to no request."""
        events, has_worked, waits = Events(), False, pauses()
        while True:
            is_open = False
            with suppress(Exception):
                async with self._request("GET", _for_a_stream(events)) as response:
                    is_asked.set()
                    status = response.status
                    if is_open := status == 200 and _kind_of(response) == "text/event-stream":
                        has_worked, waits = True, pauses()
                        await self._read_events(response, None, events)
                    elif status >= 500 or status in (409, 429):
                        pass  # it may work later
                    elif events.last_id:
                        events = Events()  # it may only be unable to resume
                        continue
                    else:
                        return self._receiver.lose_the_stream() if has_worked else None
            is_asked.set()
            await asyncio.sleep(_pause_for(events) if is_open else next(waits))

    @asynccontextmanager
    async def _request(
        self, method: str, own: Mapping[str, str], body: bytes | None = None
    ) -> AsyncIterator[UpstreamResponse]:
        url = self._url
        for redirects in range(_MOST_REDIRECTS + 1):
            headers = {**self._headers, **self._session, **own}
            if self._cookies:
                fixed = [headers["cookie"]] if "cookie" in headers else []
                headers["cookie"] = "; ".join([*fixed, *self._cookies.values()])
            async with self._client.request(method, url, headers, body) as response:
                self._keep_cookies(response)
                target = _redirect(url, response) if redirects < _MOST_REDIRECTS else None
                if target is None:
                    yield response
                    return
            url = target

    def _keep_cookies(self, response: UpstreamResponse) -> None:
        """Keep the cookies that a legacy session is given, since a balancer may pin it by them.

        They go back only to this one origin, in this session.
        """
        if self._cookies is not None:
            for header in response.cookies:
                name, _, value = header.partition(";")[0].strip().partition("=")
                self._cookies.pop(name, None)
                if value and len(self._cookies) < _MOST_COOKIES:
                    self._cookies[name] = f"{name}={value}"


def _kind_of(response: UpstreamResponse) -> str:
    return response.headers.get("content-type", "").partition(";")[0].strip().lower()


def _redirect(url: str, response: UpstreamResponse) -> str | None:
    """Return the URL to which a response redirects, or None if it is not to be followed.

    The request has the gateway's credentials, so it must stay at the configured host.
    """
    if response.status not in (307, 308) or "location" not in response.headers:
        return None
    old = httpx.URL(url)
    new = old.join(response.headers["location"])
    is_the_same = (new.scheme, new.port) == (old.scheme, old.port)
    is_to_https = (new.scheme, new.port, old.port) == ("https", None, None)
    stays = new.host == old.host and new.userinfo in (b"", old.userinfo)
    return str(new) if stays and (is_the_same or is_to_https) else None


async def _error_in(response: UpstreamResponse, kind: str) -> ErrorReply | None:
    with suppress(ValueError):
        data = await Body(response).whole()
        if kind == "application/json" and isinstance(error := decode(data), ErrorReply):
            return error
    return None


def _for_a_stream(events: Events) -> dict[str, str]:
    resuming = {"last-event-id": events.last_id} if events.last_id else {}
    return {"accept": "text/event-stream", **resuming}


def _pause_for(events: Events) -> float:
    return _RETRY_SECONDS if events.retry_seconds is None else max(events.retry_seconds, 0.05)
