"""The sessions with one upstream, and one request over the right one of them."""

import asyncio
import contextvars
import hashlib
import logging
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import mcp_types as types
from mcp import MCPError
from mcp.shared.exceptions import ConnectionClosedError
from pydantic import ValidationError

from relayauth.config.services import Upstream
from relayauth.gateway.failure import UpstreamError, refused, too_slow, unreachable
from relayauth.gateway.pausing import Sender, ServicePauses
from relayauth.gateway.sessions import relay, transport
from relayauth.gateway.sessions.kept import KeptLinks
from relayauth.gateway.sessions.link import Link
from relayauth.gateway.sessions.relay import Relay
from relayauth.gateway.sessions.silence import Silence
from relayauth.gateway.tokens import UpstreamHeaders
from relayauth.guard.pools import Pools, descriptors
from relayauth.identity.provider.downstream import Subject
from relayauth.shares import Shares

logger = logging.getLogger("relayauth")

T = TypeVar("T")

LINKS_OF_AN_UPSTREAM = 256
_START_SECONDS = 30
_IDLE_SECONDS = 600
_TRUSTED_SECONDS = 2
_PING_SECONDS = 2
_ORDINARY = (types.INVALID_PARAMS, types.MISSING_REQUIRED_CLIENT_CAPABILITY)


@dataclass(frozen=True, slots=True)
class Asker:
    """Whom a request is made for. With the defaults, the gateway itself."""

    subject: Subject | None = None
    tenant: str | None = None
    person: Hashable = None
    relay: Relay = field(default_factory=Relay)


class Shared(NamedTuple):
    """What all upstreams draw on. The owner of a place is an upstream and a tenant."""

    requests: Shares
    links: KeptLinks


class Connections:
    def __init__(
        self,
        name: str,
        upstream: Upstream,
        folder: Path,
        service_headers: UpstreamHeaders,
        clock: Callable[[], float],
        shared: Shared,
    ) -> None:
        self.label = f'The upstream "{name}"'
        self.service_headers = service_headers
        self.on_list_change: Callable[[Hashable], None] = lambda _holder: None
        self.start_timeout = max(upstream.timeout, 0 if upstream.url else _START_SECONDS)
        """A process may need longer to start than a call to be answered."""
        self._ping_seconds = min(_PING_SECONDS, upstream.timeout / 4)
        self._upstream = upstream
        self._folder = folder
        self._clock = clock
        self._shared = shared
        self._pauses = ServicePauses(self.label, clock)
        self._links: dict[Hashable, Link] = {}
        """The least recently used first."""
        self._unfinished: set[Link] = set()
        self._is_stateless = False
        self._needs_initialize = False
        """Whether the process, asked for its era, ends in place of saying no."""

    async def request(
        self, asker: Asker, send: Callable[[Link], Awaitable[T]], seconds: float = 0
    ) -> T:
        """Runs `send` once. Raises UpstreamError, or the upstream's own MCPError."""
        loop, channel = asyncio.get_running_loop(), asker.relay
        seconds = seconds or self._upstream.timeout
        channel.deadline = loop.time() + seconds
        # In a task, so that the timeout holds however long the SDK takes to give up. In an empty
        # context, because the SDK would send on the trace headers that it found in the caller's.
        context = contextvars.Context()
        context.run(relay.current.set, channel)
        sent, used = loop.time(), list[Link]()
        task = loop.create_task(self._send(asker, send, used.append), context=context)
        task.add_done_callback(partial(_wake, channel))
        try:
            while True:
                async with asyncio.timeout_at(channel.deadline):
                    step = await channel.waiting.get()
                if step is None:
                    return task.result()
                await step()
                # A queue that is never empty never waits, and so would never time out.
                if loop.time() >= channel.deadline and not task.done():
                    raise TimeoutError
        except TimeoutError:
            raise too_slow(self.label, seconds) from None
        finally:
            channel.is_over = True
            if used and not task.done():
                self._give_up(used[0], sent, channel.deadline)
            task.cancel()

    def holding(self, uri: str) -> list[Link]:
        return [link for link in self._links.values() if uri in link.subscribers]

    async def close(self) -> None:
        self._links.clear()
        for link in self._unfinished:
            link.close()
        await asyncio.gather(*(link.task for link in self._unfinished), return_exceptions=True)

    def _give_up(self, link: Link, sent: float, deadline: float) -> None:
        now = asyncio.get_running_loop().time()
        if self._upstream.url:
            # The SDK posts the cancellation in line: if that hangs too, so does all that follows.
            if now >= deadline:
                link.retire()
        else:
            link.silence = link.silence or Silence()
            link.silence.note(sent, now, deadline)

    async def _send(
        self, asker: Asker, send: Callable[[Link], Awaitable[T]], on_link: Callable[[Link], None]
    ) -> T:
        async with self._shared.requests.place((self.label, asker.tenant)):
            on_link(link := await self._acquire(asker))
            return await self._send_over(link, asker, send)

    async def _send_over(self, link: Link, asker: Asker, send: Callable[[Link], Awaitable[T]]) -> T:
        channel = asker.relay
        try:
            channel.status = 0
            answer = await send(link)
            _note_an_answer(link, asker)
            return answer
        except MCPError as error:
            _note_an_answer(link, asker)
            raise self._explained(error, link, asker) from None
        except ValidationError as error:
            raise UpstreamError(f"{self.label} sent a malformed reply", error.title) from None
        finally:
            link.last_used = self._clock()
            link.release()

    def _explained(self, error: MCPError, link: Link, asker: Asker) -> Exception:
        status = asker.relay.status
        # The modern era gives a 400 or 404 to an ordinary error too. Any other such status says
        # that the session is gone, or that what answers there has been replaced.
        is_ordinary = error.code in _ORDINARY or lacks_method(error)
        if status >= 400 and not (link.is_modern and status in (400, 404) and is_ordinary):
            if status == 401:
                self.service_headers.forget(asker.subject)
            if status in (400, 401, 404):
                link.retire()
            return refused(self.label, status)
        if isinstance(error, ConnectionClosedError):
            link.retire()
            return unreachable(self.label, error)
        return error

    async def _acquire(self, asker: Asker) -> Link:
        headers = await self.service_headers.headers(asker.subject)
        link = await self._open(asker, headers)
        if link.silence and await self._replace_if_stuck(link, link.silence):
            return await self._open(asker, headers)
        try:
            quiet = self._clock() - link.last_used > _TRUSTED_SECONDS
            if quiet and self._upstream.url and not link.is_modern:
                # A call is never sent twice, so find out first whether the session still exists.
                await link.session.send_ping()
        except BaseException as error:
            if isinstance(error, MCPError) and lacks_method(error):
                return link
            link.retire()
            link.release()
            if not isinstance(error, MCPError):
                raise
            return await self._open(asker, headers)
        return link

    async def _replace_if_stuck(self, link: Link, silence: Silence) -> bool:
        """A process serves everybody and may hold state, so one slow call does not end it."""
        is_stuck = silence.is_too_long(self._upstream.timeout)
        if not (is_stuck or silence.has_timed_out):
            return False  # it may rightly be at work on a call that was given up early
        try:
            is_stuck = is_stuck or not await link.answers_within(self._ping_seconds)
        except BaseException:
            link.release()
            raise
        if is_stuck:
            if not link.is_retired:
                logger.warning("%s has stopped answering, and its process is replaced", self.label)
            link.retire()
            link.release()
        else:
            silence.has_timed_out = False
        return is_stuck

    async def _open(self, asker: Asker, headers: dict[str, str]) -> Link:
        # A legacy client is matched with a legacy session, where an upstream can ask it things.
        mirrored = asker.relay.is_legacy and self._upstream.url
        abilities = asker.relay.abilities if mirrored else None
        key: Hashable = None  # there is one process, for everybody
        sender = Sender(asker.tenant, self.service_headers.holder(asker.subject))
        if self._upstream.url:
            # A legacy session holds state, so it is one person's. A modern one holds none.
            person = None if self._is_stateless and not mirrored else asker.person
            key = (hashlib.sha256(repr(headers).encode()).digest(), person, abilities)
            sender = Sender(asker.tenant, sender.user or person)
            self._pauses.refuse_during_one(sender)
        link = self._links.pop(key, None)
        self._retire_the_stale()
        if link is None or link.is_retired:
            link = self._new_link(asker, headers, abilities, key, sender)
        self._links[key] = link
        try:
            await link.acquire()
        except UpstreamError:
            if link.status == 401:
                self.service_headers.forget(asker.subject)
            if self._upstream.command:
                self._needs_initialize = link.asks_for_the_era
                if link.asks_for_the_era:
                    return await self._open(asker, headers)
            raise
        link.last_used = link.last_used or self._clock()
        if abilities is None:
            self._is_stateless = link.is_modern
            if self._upstream.url and not link.is_modern and person != asker.person:
                link.release()  # it has been rolled back to the legacy era since we last looked
                return await self._open(asker, headers)
        return link

    def _retire_the_stale(self) -> None:
        for oldest in self._links.values():
            if not oldest.is_idle or self._clock() - oldest.last_used <= _IDLE_SECONDS:
                return
            oldest.retire()

    def _new_link(
        self,
        asker: Asker,
        headers: dict[str, str],
        abilities: frozenset[str] | None,
        key: Hashable,
        sender: Sender,
    ) -> Link:
        on_answer = partial(self._pauses.note, sender)
        link = Link(
            self.label,
            partial(transport.streams, self._upstream, self._folder, headers, on_answer),
            self.start_timeout,
            frozenset() if self._needs_initialize else abilities,
            partial(self.on_list_change, self.service_headers.holder(asker.subject)),
            is_process=self._upstream.url is None,
        )
        self._unfinished.add(link)
        link.task.add_done_callback(lambda _task: self._forget(key, link))
        if self._upstream.url:
            self._shared.links.add(link, (self.label, asker.tenant))
        return link

    def _forget(self, key: Hashable, link: Link) -> None:
        self._unfinished.discard(link)
        if self._links.get(key) is link:
            del self._links[key]


def _note_an_answer(link: Link, asker: Asker) -> None:
    if asker.person:  # a process may still give its lists while every call is stuck
        link.silence = None


def shared_by(upstreams: int, pools: Pools) -> Shared:
    """A session holds a socket for its stream, and for a while one for its requests."""
    most = min(LINKS_OF_AN_UPSTREAM * upstreams, descriptors() // 8)
    return Shared(pools.upstream_requests, KeptLinks(max(most, 1)))


def lacks_method(error: MCPError) -> bool:
    """The SDK gives the same code, with these words, to a bare 404 such as a proxy's."""
    return error.code == types.METHOD_NOT_FOUND and error.message != "Not Found"


def _wake(channel: Relay, task: asyncio.Task[object]) -> None:
    channel.waiting.put_nowait(None)
    if not task.cancelled():
        task.exception()  # marks it as retrieved; after a timeout nobody awaits it
