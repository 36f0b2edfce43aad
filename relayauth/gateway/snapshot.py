"""Writes down what the upstreams offer, for the commands that do not contact them."""

import asyncio
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from relayauth.config.settings import Settings
from relayauth.config.text import shown
from relayauth.errors import ConfigError, RelayAuthError, TokenRejectedError
from relayauth.gateway.changes import Changes, between
from relayauth.gateway.components import component_of
from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.listing import Listing, check_names, fetch, read_snapshot
from relayauth.gateway.sessions.connections import Connections, OnBehalfOf, shared_by
from relayauth.gateway.tokens import UpstreamHeaders
from relayauth.guard.pools import Pools
from relayauth.http_clients import HttpClients
from relayauth.identity.provider.downstream import SubjectToken
from relayauth.identity.tenants import Tenants
from relayauth.identity.token import parse


@dataclass(frozen=True)
class Outcome:
    """What came of taking one upstream's snapshot: an error, or how it differs from the last."""

    upstream: str
    file: str
    error: str | None = None
    is_new: bool = False
    changes: Changes = field(default_factory=lambda: between(None, Listing()))
    left_out: list[str] = field(default_factory=list)

    @property
    def differs(self) -> bool:
        return bool(self.is_new or self.changes)

    def as_json(self) -> dict[str, Any]:
        whole = asdict(self)
        changes: dict[str, Any] = whole.pop("changes")
        return whole | changes


def needs_a_token(settings: Settings) -> bool:
    grants = (upstream.credentials for upstream in settings.upstreams.values())
    return any(grant and grant.needs_a_caller for grant in grants)


async def take(
    settings: Settings, token: str | None, tenant: str | None, *, write: bool
) -> list[Outcome]:
    """Ask each upstream for its lists, compare them with its snapshot, and perhaps write it.

    An upstream that fails keeps its old snapshot, and with `write` the others are still written.
    """
    if not settings.upstreams:
        raise ConfigError([settings.finding((), "there are no upstreams to take a snapshot of")])
    check_names(settings)
    clients, subject = HttpClients(), None
    try:
        if token:
            verifier = Tenants(settings, clients, time.time).of_token(parse(token), tenant)
            subject = SubjectToken(verifier.provider, token)
        return await asyncio.gather(
            *(_take_one(settings, name, clients, subject, write) for name in settings.upstreams)
        )
    except TokenRejectedError as error:
        raise RelayAuthError(f"the token cannot be used: {error}") from None
    finally:
        await clients.close()


async def ask(
    settings: Settings, name: str, folder: Path, clients: HttpClients, subject: SubjectToken | None
) -> tuple[Listing, list[str]]:
    """Fetch an upstream's lists over a new session, with notes on what is left out.

    An upstream's command runs in `folder`. Raises UpstreamError.
    """
    upstream = settings.upstreams[name]
    service_headers = UpstreamHeaders(name, upstream, clients, time.time)
    connections = Connections(
        name, upstream, folder, service_headers, time.time, shared_by(1, Pools())
    )
    try:
        listing, notes = await fetch(connections, OnBehalfOf(subject))
    finally:
        await connections.close()
    for entry in listing.entries:
        try:
            component_of(entry, entry.name, None)
        except Exception as error:  # as when it is served
            why = str(error).partition("\n")[0][:300]
            notes.append(f"{entry.name[:200]!r} is left out: {why}")
    return listing, notes


async def _take_one(
    settings: Settings, name: str, clients: HttpClients, subject: SubjectToken | None, write: bool
) -> Outcome:
    path = settings.snapshot_path(name)
    try:
        listing, notes = await ask(settings, name, settings.path.parent, clients, subject)
    except UpstreamError as error:
        return Outcome(name, shown(path), error.in_full)
    try:
        before = read_snapshot(path)
    except ConfigError:
        before = None  # writing it again is how a broken one is mended
    outcome = Outcome(name, shown(path), None, before is None, between(before, listing), notes)
    if write and outcome.differs:
        try:
            path.parent.mkdir(exist_ok=True)
            draft = path.with_name(f".{path.name}")  # a running server must not read half of it
            draft.write_text(listing.text, encoding="utf-8")
            draft.replace(path)
        except OSError as error:
            return Outcome(name, shown(path), f"{shown(path)} cannot be written: {error.strerror}")
    return outcome
