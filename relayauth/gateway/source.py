"""One upstream's components, as they are known to each holder of credentials.

An upstream may also list other tools to a client that can do more, or in the other protocol era.
"""

import asyncio
import logging
import re
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass
from functools import partial
from urllib.parse import unquote
from weakref import WeakSet

from relayauth.access.offload import offload
from relayauth.audit.telemetry import count_upstream_failures
from relayauth.cache import Cache
from relayauth.components import inventory
from relayauth.components.kinds import address_of
from relayauth.config.settings import Settings
from relayauth.flight import SingleFlight
from relayauth.gateway.components import (
    Remote,
    UpstreamTemplate,
    UpstreamTool,
    component_of,
    has_dot_segments,
    origin_of,
    uri_sent_for,
)
from relayauth.gateway.failure import UpstreamError, unreachable
from relayauth.gateway.listing import MOST_ENTRIES, Listing, fetch
from relayauth.gateway.origin import Serving
from relayauth.gateway.relay.forwarding import Forwarder
from relayauth.gateway.sessions.abilities import NO_ABILITIES, Abilities
from relayauth.gateway.sessions.connections import Connections, OnBehalfOf, Shared
from relayauth.gateway.sessions.entries import Entry
from relayauth.gateway.tokens import UpstreamHeaders
from relayauth.guard.runtime import Runtime
from relayauth.identity.provider.downstream import SubjectToken

logger = logging.getLogger("relayauth")

Offer = dict[tuple[str, str], Remote]
"""An upstream's components, by FastMCP's kind of component and their name or URI."""

FRESH_SECONDS = 5
_RETRY_SECONDS = 1
_FEW = 8
_MOST_HOLDERS = 1000
_USUAL = (None, NO_ABILITIES)
"""The key of the view that the policies are validated against."""
_PINNED = {
    "description": "description",
    "input schema": "parameters",
    "output schema": "output_schema",
}


@dataclass(slots=True, eq=False, weakref_slot=True)
class View:
    """What an upstream lists to one holder of credentials, through clients of certain abilities."""

    holder: Hashable = None
    """Whose credentials the lists are fetched with, or None for a view that all callers share."""
    tenant: str | None = None
    abilities: Abilities = NO_ABILITIES
    is_new: bool = True
    """Whether the upstream has yet to be heard. Until then `offer` is that of the usual view."""
    is_announced: bool = False
    """Whether the upstream has said that its lists have changed, and clients are yet to be told."""
    offer: Offer | None = None
    """The last lists that the upstream gave. They stay through an outage."""
    failure: UpstreamError | None = None
    due: float = 0
    asked_at: float = 0
    pinned: tuple[Offer, Offer | None, Offer] | None = None
    """A cache for `served`: an offer, a snapshot, and the part of the offer that it allows."""


class UpstreamCatalog:
    """The components of one upstream: its snapshot, and a View for each holder of credentials."""

    def __init__(
        self, name: str, settings: Settings, runtime: Runtime | None, shared: Shared
    ) -> None:
        """Prepare the catalog. Without a runtime it contacts nothing, and has only its snapshot."""
        self.name = name
        self.config = config = settings.upstreams[name]
        self.prefix = f"{name}_" if config.prefix else ""
        self.snapshot: Offer | None = None
        self.owns: Callable[[str], bool] = lambda _name: True
        self.on_change: Callable[[list[Remote]], Awaitable[None]] | None = None
        self._first: Offer | None = None
        self._live: WeakSet[View] = WeakSet()
        """The views that are in the cache.

        They are kept here too, as a Cache cannot be iterated.
        """
        self._views: Cache[Hashable, View] = Cache(
            "upstream_views", _MOST_HOLDERS, owner=lambda _holder, view: view.tenant
        )
        self._made: Cache[str, tuple[Remote | None]] = Cache("upstream_entries", 4 * MOST_ENTRIES)
        self._reported: Cache[str, bool] = Cache("upstream_notes", MOST_ENTRIES)
        self._refreshes: SingleFlight[None] = SingleFlight(isolated=True)
        self._runtime = runtime
        self.connections: Connections | None = None
        self._serving: Serving | None = None
        if runtime:
            service_headers = UpstreamHeaders(name, config, runtime.http, runtime.clock)
            folder = settings.path.parent
            self.connections = Connections(
                name, config, folder, service_headers, runtime.clock, shared
            )
            self.connections.on_list_change = self._list_changed
            forwarder = Forwarder(self.connections, runtime.store)
            self._serving = Serving(runtime, forwarder, self._uri_sent_for, self._may_be_listed)

    @property
    def baseline(self) -> Offer:
        """The components that the policies must fit for the server to start or reload.

        Whatever differs from them is checked when it is met, and a misfit then stops only itself.
        """
        if self.snapshot is not None:
            return self.snapshot
        now = (self._views.get(_USUAL) or View()).offer or {}
        first = self._first if self.prefix and self._first is not None else now
        return {key: component for key, component in now.items() if first.get(key) is component}

    def view(self, subject: SubjectToken | None, abilities: Abilities = NO_ABILITIES) -> View:
        """Return a caller's view as it is known now. If it is old, start to refresh it."""
        holder = self.connections.service_headers.holder(subject) if self.connections else None
        # A snapshot has the usual lists alone, and a process is one session for all clients.
        varies = self.config.url and not self.config.pin
        abilities = abilities.without_tasks() if varies else NO_ABILITIES
        if (view := self._views.get((holder, abilities))) is None:
            view = View(holder, subject.provider.name if holder and subject else None, abilities)
            view.offer = (self._views.get((holder, NO_ABILITIES)) or view).offer
            self._live.add(self._views.put((holder, abilities), view))
        if self._runtime and self._runtime.clock() >= view.due:
            self._start_refresh(view, subject)
        return view

    async def settled(self, view: View, seconds: float) -> None:
        """Wait for a view's refresh, for at most `seconds` from when the upstream was asked.

        So an upstream that hangs is waited for only once.
        """
        left = view.asked_at + seconds - asyncio.get_running_loop().time()
        if (refresh := self._refreshes.running(view)) and left > 0:
            await asyncio.wait([refresh], timeout=left)

    def served(self, view: View) -> Offer:
        """Return the components to serve: the view's live lists, or else the snapshot's.

        With `pin`, a tool is left out if the reviewed snapshot lacks it, or has it otherwise.
        """
        offer, snapshot = view.offer, self.snapshot
        if offer is None or not self.config.pin:
            return (snapshot or {}) if offer is None else offer
        if not (view.pinned and view.pinned[0] is offer and view.pinned[1] is snapshot):
            reviewed = snapshot or {}
            # A tool is served as it was reviewed, and so with its old title.
            kept = {
                key: reviewed[key] if isinstance(component, UpstreamTool) else component
                for key, component in offer.items()
                if self._is_as(reviewed.get(key), component)
            }
            view.pinned = offer, snapshot, kept
        return view.pinned[2]

    def offer_of(self, listing: Listing) -> Offer:
        made = filter(None, map(self._component, listing.entries))
        return {(component.KEY_PREFIX, address_of(component)): component for component in made}

    async def close(self) -> None:
        await asyncio.gather(*self._refreshes.cancel(), return_exceptions=True)
        self._views.clear()
        self._live.clear()
        if self.connections:
            await self.connections.close()

    def _is_as(self, reviewed: Remote | None, live: Remote) -> bool:
        if live is reviewed or not isinstance(live, UpstreamTool):
            return True
        differing = [
            w for w, key in _PINNED.items() if getattr(reviewed, key, None) != getattr(live, key)
        ]
        if differing:
            why = (
                f"its {differing[0]} is not the snapshot's" if reviewed else "the snapshot lacks it"
            )
            self._report(
                f"{live.name[:200]!r} is withheld: {why}; see `relayauth snapshot --check`"
            )
        return not differing

    def _report(self, note: str) -> None:
        """Log a note about the upstream only once, though its lists are fetched again and again."""
        if not self._reported.get(note):
            self._reported.put(note, True)
            logger.error('upstream "%s": %s', self.name, note)

    def _uri_sent_for(self, found: inventory.Entry) -> str | None:
        origin = origin_of(found.component)
        is_its_own = origin is not None and origin.is_of(self._serving)
        return uri_sent_for(found.component, found.path.hops[0].address) if is_its_own else None

    def _may_be_listed(self, uri: str, sent_uri: str) -> bool:
        """Say whether a URI may be a spelling of something that this upstream lists.

        This errs towards yes: it compares loosely, and compares only the start of a template. A
        template that the sent URI matches says nothing of what lies below that URI.
        """
        spelt = _loosely(uri)
        is_below = spelt.startswith(f"{_loosely(sent_uri)}/")
        offers = (self.snapshot, *(view.offer for view in self._live))
        for (kind, address), listed in (
            item for offer in offers if offer for item in offer.items()
        ):
            if kind == "resource" and _loosely(address) == spelt:
                return True
            if isinstance(listed, UpstreamTemplate):
                is_the_one_read = is_below and listed.matches(sent_uri) is not None
                start = unquote(address.partition("{")[0].partition("?")[0]).lower()
                if f"{spelt}/".startswith(start) and not is_the_one_read:
                    return True
        return has_dot_segments(uri)

    def _list_changed(self, holder: Hashable, is_for_all: bool) -> None:
        for view in [view for view in self._live if view.holder == holder]:
            view.due = 0
        # A caller's own list waits for their next request: their token may have ended since.
        if holder is None and (usual := self._views.get(_USUAL)):
            usual.is_announced |= is_for_all
            self._start_refresh(usual, None)

    def _start_refresh(self, view: View, subject: SubjectToken | None) -> None:
        if not self._refreshes.running(view):
            view.asked_at = asyncio.get_running_loop().time()
            self._refreshes.start_anew([view], self._refresh(view, subject))

    async def _refresh(self, view: View, subject: SubjectToken | None) -> None:
        assert self._runtime and self.connections
        clock, before = self._runtime.clock, view.offer and self.served(view)
        view.due, was_new = clock() + FRESH_SECONDS, view.is_new
        is_announced, view.is_announced = view.is_announced, False
        requester = OnBehalfOf(subject, view.tenant, None, view.abilities)
        is_usual = view is self._views.get(_USUAL)
        try:
            listing, notes = await fetch(self.connections, requester, follow=is_usual)
            view.offer = await offload(
                partial(self.offer_of, listing), when=len(listing.entries) > _FEW
            )
        except Exception as error:
            label = self.connections.label
            failure = error if isinstance(error, UpstreamError) else unreachable(label, error)
            count_upstream_failures(self.name)
            if str(failure) != str(view.failure):
                failure.logged()
            view.failure, view.due = failure, clock() + _RETRY_SECONDS
            return
        finally:
            view.is_new = False
            self._refreshes.forget(view)
        for note in notes:
            self._report(note)
        if view.failure and view.holder is None:
            logger.warning("%s answers again", self.connections.label)
        view.failure = None
        if view.holder is None:
            await self._tell_of_changes(view, before, is_announced=is_announced, was_new=was_new)
        if is_usual and view.due == 0:  # it has announced a further change meanwhile
            await asyncio.sleep(_RETRY_SECONDS)
            if view.due == 0:
                self._start_refresh(view, None)

    async def _tell_of_changes(
        self, view: View, before: Offer | None, *, is_announced: bool, was_new: bool
    ) -> None:
        """Call `on_change` if a view that all callers share has changed, or is said to have."""
        served, before = self.served(view), before or self.snapshot or {}
        changed = [
            component for key, component in served.items() if before.get(key) is not component
        ]
        has_changed = bool(changed) or before.keys() != served.keys()
        if view is self._views.get(_USUAL):
            self._first = view.offer if self._first is None else self._first
        elif has_changed:
            self.view(None)  # the usual view must not fall behind, since reloads rest on it
            has_changed = not was_new
        if self.on_change and (has_changed or is_announced):
            await self.on_change(changed)

    def _component(self, entry: Entry) -> Remote | None:
        """Return the component for an entry, or None if the entry cannot be served.

        The same entry gives the same object, so that the guard's caches keep working.
        """
        key = type(entry).__name__ + entry.model_dump_json(exclude_none=True)
        if (made := self._made.get(key)) is None:
            made = self._made.put(key, (self._new_component(entry),))
        return made[0]

    def _new_component(self, entry: Entry) -> Remote | None:
        name = self.prefix + entry.name
        try:
            if not self.owns(name):
                raise ValueError("that name belongs to another upstream")
            return component_of(entry, name, self._serving, pin=self.config.pin)
        except Exception as error:  # whatever is wrong with one entry, the rest go on
            why = str(error).partition("\n")[0][:300]
            logger.error('%r of upstream "%s" is left out: %s', name[:200], self.name, why)
            return None


def _loosely(uri: str) -> str:
    """Return a URI in lower case, without its query, fragment, escapes and final slash."""
    return unquote(re.split("[?#]", uri)[0]).lower().rstrip("/")
