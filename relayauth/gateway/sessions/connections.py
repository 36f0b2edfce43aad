"""Keeps the sessions with one upstream, and lends the right one to each request."""

import asyncio
import logging
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self

from mcp import MCPError

from relayauth.config.services import Upstream
from relayauth.gateway.failure import UpstreamError, too_slow
from relayauth.gateway.pausing import Sender, ServicePauses
from relayauth.gateway.sessions.abilities import NO_ABILITIES, TASKS_EXTENSION, Abilities
from relayauth.gateway.sessions.kept import KeptLinks
from relayauth.gateway.sessions.link import Link
from relayauth.gateway.sessions.process import Process
from relayauth.gateway.sessions.silence import Silence
from relayauth.gateway.sessions.streamable_http import StreamableHttp
from relayauth.gateway.sessions.transport import Background, Transport
from relayauth.gateway.tokens import UpstreamHeaders
from relayauth.guard.pools import Pools, descriptors
from relayauth.identity.provider.downstream import SubjectToken
from relayauth.shares import Shares

logger = logging.getLogger("relayauth")

LINKS_OF_AN_UPSTREAM = 256
_START_SECONDS = 30
_IDLE_SECONDS = 600
_TRUSTED_SECONDS = 2
_PING_SECONDS = 2


class OnBehalfOf(NamedTuple):
    """Whom a request is made for. With no `person`, the gateway itself asks for the lists."""

    subject: SubjectToken | None = None
    tenant: str | None = None
    person: Hashable = None
    abilities: Abilities = NO_ABILITIES


class Shared(NamedTuple):
    """The pools that all upstreams draw on.

    Each place in them belongs to an upstream and tenant.
    """

    requests: Shares
    links: KeptLinks


@dataclass(eq=False)
class _Holding:
    """The owner of one Link: the people whose session it is, and where its news goes."""

    requester: OnBehalfOf
    """The latest requester. Their token is the one to forget if the upstream refuses it."""
    person: Hashable
    """The person whose session it is, or None for a session that several people use."""
    connections: "Connections"

    def lists_changed(self) -> None:
        holder = self.connections.service_headers.holder(self.requester.subject)
        self.connections.on_list_change(holder, self.person is None)

    def lists_may_have_changed(self) -> None:
        holder = self.connections.service_headers.holder(self.requester.subject)
        self.connections.on_list_change(holder, False)

    def credentials_refused(self) -> None:
        self.connections.service_headers.forget(self.requester.subject)


class Lease:
    """One request's use of a session and of a place among the open requests.

    A `with` block gives both back.
    """

    __slots__ = ("_began", "_give_back", "deadline", "link", "party", "requester", "seconds")

    def __init__(
        self,
        link: Link,
        requester: OnBehalfOf,
        party: Hashable,
        seconds: float,
        deadline: float,
        give_back: Callable[[Link], None],
    ) -> None:
        self.link = link
        self.requester = requester
        self.party = party
        """Whom the upstream takes the credentials to belong to: a person, a tenant, or None."""
        self.seconds = seconds
        self.deadline = deadline
        self._began = deadline - seconds
        self._give_back: Callable[[Link], None] | None = give_back

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        self.end(error)
        if isinstance(error, TimeoutError):
            raise too_slow(self.link.label, self.seconds) from None

    def end(self, error: BaseException | None) -> None:
        """Give the lease back, and note how the request ended. Only the first call counts."""
        give_back, self._give_back = self._give_back, None
        if give_back is None:
            return
        link, now = self.link, asyncio.get_running_loop().time()
        give_back(link)
        if error is None or isinstance(error, MCPError):
            if self.requester.person:  # a process may still give its lists while calls are stuck
                link.silence = None
        elif isinstance(error, TimeoutError | asyncio.CancelledError):
            deadline = now if isinstance(error, TimeoutError) else self.deadline
            if link.is_process:
                link.silence = link.silence or Silence()
                link.silence.note(self._began, now, deadline)
            elif now >= deadline:
                link.is_in_doubt = True


class Connections:
    """The sessions with one upstream. It opens, checks, lends and retires them."""

    def __init__(
        self,
        name: str,
        upstream: Upstream,
        folder: Path,
        service_headers: UpstreamHeaders,
        clock: Callable[[], float],
        shared: Shared,
    ) -> None:
        self.name = name
        self.label = f'The upstream "{name}"'
        self.service_headers = service_headers
        self.on_list_change: Callable[[Hashable, bool], None] = lambda _holder, _is_for_all: None
        """Called on a change of lists, with the holder of credentials and whether all must hear."""
        self.timeout = upstream.timeout
        self.start_timeout = max(upstream.timeout, 0 if upstream.url else _START_SECONDS)
        """The time to open a session. A process may take longer to start than to answer a call."""
        self.has_tasks: bool | None = None
        """Whether the upstream has declared tasks in either era.

        It is None until it has answered.
        """
        self.background = Background()
        """The tasks that outlive a session."""
        self._ping_seconds = min(_PING_SECONDS, upstream.timeout / 4)
        self._upstream = upstream
        self._folder = folder
        self._clock = clock
        self._shared = shared
        self._pauses = ServicePauses(self.label, clock)
        self._links: dict[Hashable, Link] = {}
        """The sessions that new requests can use, the least recently used first."""
        self._holdings: dict[Link, _Holding] = {}
        """The owner of each session that has not ended yet."""
        self._is_stateless = False
        self._needs_initialize = False
        """Whether the process, asked for its era, ends in place of saying no."""

    async def lease(
        self, requester: OnBehalfOf, seconds: float = 0, *, link: Link | None = None
    ) -> Lease:
        """Lend a session to a request, opening one if need be.

        Raises UpstreamError. Give `link` for what only that session knows, such as a task.
        """
        seconds = seconds or self.timeout
        deadline, owner = asyncio.get_running_loop().time() + seconds, (self.name, requester.tenant)
        try:
            async with asyncio.timeout_at(deadline):
                await self._shared.requests.take(owner)
                try:
                    headers = await self.service_headers.headers(requester.subject)
                    if link is None:
                        link = await self._acquire(requester, headers)
                    else:
                        await self._acquire_again(link, requester, headers)
                except BaseException:
                    self._shared.requests.give_back(owner)
                    raise
        except TimeoutError:
            raise too_slow(self.label, seconds) from None
        party, give_back = self._party(requester), partial(self._give_back, owner)
        return Lease(link, requester, party, seconds, deadline, give_back)

    def links_of(self, person: Hashable) -> list[Link]:
        """Return the open sessions that may hold something of this person's."""
        return [
            link
            for link, holding in self._holdings.items()
            if not link.is_retired and (link.is_process or holding.person == person)
        ]

    async def close(self) -> None:
        self._links.clear()
        links = list(self._holdings)
        for link in links:
            link.close()
        await self.background.cancel()
        await asyncio.gather(*(link.task for link in links), return_exceptions=True)
        await self.background.cancel()  # what the ending sessions have started

    def _give_back(self, owner: Hashable, link: Link) -> None:
        link.last_used = self._clock()
        link.release()
        self._shared.requests.give_back(owner)

    async def _acquire(self, requester: OnBehalfOf, headers: dict[str, str]) -> Link:
        link = await self._open(requester, headers)
        try:
            is_sound = await self._is_sound(link)
        except BaseException:
            link.release()
            raise
        if is_sound:
            return link
        link.retire()
        link.release()
        return await self._open(requester, headers)

    async def _acquire_again(
        self, link: Link, requester: OnBehalfOf, headers: dict[str, str]
    ) -> None:
        """Acquire a given session, with the requester's present credentials.

        The person's token may have been renewed since the session began.
        """
        if isinstance(link.transport, StreamableHttp):
            self._pauses.refuse_during_one(self._sender(requester, requester.person))
            link.transport.use_credentials(headers)
        if holding := self._holdings.get(link):
            holding.requester = requester
        await link.acquire()

    async def _is_sound(self, link: Link) -> bool:
        if isinstance(link.transport, Process):
            if link.transport.has_ended:
                return False
            return link.silence is None or not await self._is_stuck(link, link.silence)
        is_quiet = self._clock() - link.last_used > _TRUSTED_SECONDS
        if link.is_modern or not link.transport.has_state or not (is_quiet or link.is_in_doubt):
            return True
        # A call is never sent twice, so find out first whether the session still exists.
        link.is_in_doubt = False
        return await link.answers_within(self.timeout / 2)

    async def _is_stuck(self, link: Link, silence: Silence) -> bool:
        """Say whether a process has stopped answering, and must be replaced.

        A process serves everybody and may hold state, so one slow call does not end it.
        """
        is_stuck = silence.is_too_long(self.timeout)
        if not is_stuck and silence.has_timed_out:
            is_stuck = not await link.answers_within(self._ping_seconds)
            silence.has_timed_out = is_stuck
        if is_stuck and not link.is_retired:
            logger.warning("%s has stopped answering, and its process is replaced", self.label)
        return is_stuck

    async def _open(self, requester: OnBehalfOf, headers: dict[str, str]) -> Link:
        if not self._upstream.url:
            return await self._open_the_process(requester)
        # A legacy client is matched with a legacy session, where an upstream can ask it things.
        # Such a session holds state, so it is one person's. A modern one holds none.
        is_shared = self._is_stateless and not requester.abilities.is_legacy
        person = None if is_shared else requester.person
        abilities = NO_ABILITIES if is_shared else requester.abilities.without_tasks()
        sender = self._sender(requester, person)
        self._pauses.refuse_during_one(sender)

        def connect() -> Transport:
            on_answer = partial(self._pauses.note, sender)
            return StreamableHttp(
                str(self._upstream.url), self._upstream.ca_file, headers, on_answer
            )

        key = (tuple(headers.items()), person, abilities)
        link = await self._acquired(key, connect, requester, person, abilities)
        if not requester.abilities.is_legacy:
            self._is_stateless = link.is_modern
            if is_shared and not link.is_modern:
                link.release()  # it has been rolled back to the legacy era since we last looked
                return await self._open(requester, headers)
        return link

    async def _open_the_process(self, requester: OnBehalfOf) -> Link:
        """Acquire the session with the upstream's process, starting the process if need be.

        One process serves everybody, so a legacy one is told of no client's abilities.
        """
        abilities = Abilities(is_legacy=self._needs_initialize)
        start = partial(Process, self._upstream, self._folder)
        try:
            return await self._acquired(None, start, requester, None, abilities)
        except UpstreamError:
            self._needs_initialize = not abilities.is_legacy
            if abilities.is_legacy:
                raise
        return await self._open_the_process(requester)

    async def _acquired(
        self,
        key: Hashable,
        connect: Callable[[], Transport],
        requester: OnBehalfOf,
        person: Hashable,
        abilities: Abilities,
    ) -> Link:
        link = self._links.pop(key, None)
        self._retire_the_stale()
        if link is None or link.is_retired:
            holding, is_process = _Holding(requester, person, self), not self._upstream.url
            link = Link(
                self.label, connect(), holding, self.start_timeout, abilities, is_process=is_process
            )
            self._holdings[link] = holding
            link.task.add_done_callback(partial(self._forget, key, link))
            if not is_process:
                self._shared.links.add(link, (self.name, requester.tenant))
        self._links[key] = link
        self._holdings[link].requester = requester
        await link.acquire()
        if not link.last_used:
            link.last_used = self._clock()
            extensions = link.capabilities.get("extensions")
            has_the_extension = isinstance(extensions, dict) and TASKS_EXTENSION in extensions
            self.has_tasks = self.has_tasks or has_the_extension or "tasks" in link.capabilities
        return link

    def _party(self, requester: OnBehalfOf) -> Hashable:
        if (credentials := self._upstream.credentials) is None or not credentials.needs_a_caller:
            return None
        return requester.person if credentials.is_delegated else requester.tenant

    def _sender(self, requester: OnBehalfOf, person: Hashable) -> Sender:
        return Sender(requester.tenant, self.service_headers.holder(requester.subject) or person)

    def _retire_the_stale(self) -> None:
        for oldest in self._links.values():
            if not oldest.is_idle or self._clock() - oldest.last_used <= _IDLE_SECONDS:
                return
            oldest.retire()

    def _forget(self, key: Hashable, link: Link, _task: object) -> None:
        del self._holdings[link]
        if self._links.get(key) is link:
            del self._links[key]


def shared_by(upstreams: int, pools: Pools) -> Shared:
    """Make the pools that so many upstreams share, within the limit on open files.

    A session holds a socket for its stream, and for a while another for its requests.
    """
    most = min(LINKS_OF_AN_UPSTREAM * upstreams, descriptors() // 8)
    return Shared(pools.upstream_requests, KeptLinks(max(most, 1)))
