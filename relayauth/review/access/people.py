"""The people of a tenant: those in its source, and those whom the audit log has seen."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from pydantic import ValidationError

from relayauth.audit.period import Period
from relayauth.audit.reading import Event, Skipped, read_events
from relayauth.caller import Caller
from relayauth.config.fields import closure
from relayauth.config.settings import Settings
from relayauth.config.tenant import Tenant
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.identity.claim_shapes import asks_for_more
from relayauth.identity.claims import TokenClaims, map_claims
from relayauth.policy.plans.entities import ABSENT_ROW, Found, Missing, Row
from relayauth.review.access.directory import Directory, Memberships
from relayauth.review.recorded import RecordedCaller

PersonKey = tuple[str, str]
"""A tenant and a subject."""

_EVENTS_OF_A_CALLER = frozenset(
    {"call", "result", "list", "request", "connect", "confirmation", "approval", "decision"}
)


def person_in(event: Event) -> PersonKey | None:
    """Return the tenant and subject whose request an event records, or None for other events."""
    tenant, subject = event.get("tenant"), event.get("subject")
    if event["event"] not in _EVENTS_OF_A_CALLER or "scopes" not in event:
        return None
    return (tenant, subject) if isinstance(tenant, str) and isinstance(subject, str) else None


def in_utc(time: datetime | None) -> str | None:
    return None if time is None else f"{time.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


@dataclass(slots=True)
class Sighting:
    """What the log last said of one person."""

    time: datetime
    name: str | None = None
    claims_line: Event | None = None
    claims_rank: tuple[bool, datetime] | None = None


class Sightings(dict[PersonKey, Sighting]):
    def note(self, event: Event, time: datetime) -> None:
        """Update a person's last time, name and claims from one event.

        The files of a log may be given in any order, so the time says which line is the last.
        """
        if (key := person_in(event)) is None:
            return
        seen = self.get(key) or self.setdefault(key, Sighting(time))
        name = event.get("subject_name")
        if isinstance(name, str) and (time >= seen.time or seen.name is None):
            seen.name = name
        seen.time = max(seen.time, time)
        # An AuthZEN asker can say anything of a user with no token, so a token's claims go first.
        rank = ("token_id" in event, time)
        if event.get("principal") and (seen.claims_rank is None or rank >= seen.claims_rank):
            seen.claims_line = {
                field: event[field] for field in RecordedCaller.model_fields if field in event
            }
            seen.claims_rank = rank


def sightings_in(logs: Iterable[Path], period: Period) -> tuple[Sightings, int]:
    """Return the people whom the logs show in the period, and the count of unreadable lines."""
    sightings, skipped = Sightings(), Skipped()
    for event in read_events(logs, skipped):
        if period.includes(time := datetime.fromisoformat(event["time"])):
            sightings.note(event, time)
    return sightings, len(skipped)


@dataclass(frozen=True, slots=True)
class KnownPerson:
    name: str | None
    caller: Caller
    """What the person holds. It has nothing of any one token: no client, scope or sign-in."""
    from_source: tuple[str, ...]
    from_log: tuple[str, ...]
    """The parts of the caller, such as `roles`, that were taken from each. Others are unknown."""
    last_seen: datetime | None
    last_token: RecordedCaller | None
    """The last line that has the person's claims."""
    came_with_a_token: bool
    """False if AuthZEN was only asked about the person by their id."""
    note: str | None

    @property
    def label(self) -> str:
        return self.name or self.caller.subject


@dataclass(frozen=True, slots=True)
class Roster:
    tenant: str
    people: list[KnownPerson]
    is_whole: bool
    """Whether the tenant's source was listed. If not, the people are only those in the log."""
    notes: list[str]


async def roster_of(
    settings: Settings,
    tenant: str,
    sightings: Sightings,
    directory: Directory,
    memberships: Memberships,
) -> Roster:
    seen = {subject: sighting for (own, subject), sighting in sightings.items() if own == tenant}
    rows, why_partial = await _rows_of_people(settings, tenant, list(seen), directory)
    people = []
    for subject in rows.keys() | seen.keys():
        person = _person(settings, (tenant, subject), rows.get(subject), seen.get(subject))
        people.append(replace(person, caller=await memberships.with_ancestors(person.caller)))
    people.sort(key=lambda person: (person.label.casefold(), person.caller.subject))
    notes = []
    if why_partial:
        notes.append(f"Only people who are in the audit log are listed, since {why_partial}.")
    if outage := memberships.outages.get(tenant):
        notes.append(f"People may be in more groups or roles than are known, since {outage}.")
    return Roster(tenant, people, why_partial is None, notes)


async def _rows_of_people(
    settings: Settings, tenant: str, seen: list[str], directory: Directory
) -> tuple[Found, str | None]:
    """Return the tenant's people from its source, and the reason if some may be missing."""
    if settings.tenants[tenant].source is None:
        return {}, f'tenant "{tenant}" has no source that names its people'
    rows = Found()
    try:
        if not (why_unlisted := directory.why_unlisted(tenant)):
            async for subjects in directory.subjects(tenant):
                rows |= await directory.people(tenant, subjects)
        rows |= await directory.people(tenant, [subject for subject in seen if subject not in rows])
    except UnavailableError as error:
        return {}, str(error)
    return rows, why_unlisted


def _person(
    settings: Settings, key: PersonKey, row: Row | Missing | None, seen: Sighting | None
) -> KnownPerson:
    """Build one person from their row in the tenant's source and their last audit line.

    Each part of the claims is the source's if that has it, as in a call, and else the log's.
    """
    tenant, subject = key
    name, note = seen.name if seen else None, None
    last_token = _last_token(seen)
    logged = _as_claimed(last_token.claimed(settings)) if last_token else None
    sourced, shared = None, set[str]()
    if isinstance(row, dict):
        try:
            mapped = map_claims(settings, tenant, TokenClaims({}, {}, {}, row), subject=subject)
            sourced, name = mapped.caller, mapped.name or name
            shared = _parts_that_tokens_add_to(settings.tenants[tenant], row)
        except TokenRejectedError as error:
            logged, note = None, f"their row in the tenant's source is refused: {error}"
    elif row is ABSENT_ROW:
        note = "the tenant's source does not have them"
    elif row is not None:
        logged, note = None, f"their row in the tenant's source cannot be read: {row.why}"

    caller = Caller(tenant=tenant, subject=subject)
    from_source, from_log, unknown = [], [], set()
    for part in _parts(settings):
        if sourced and _has_whole(sourced, part) and part in shared:
            from_source.append(part)
            if logged and _has_whole(logged, part):
                caller = _with_part(caller, _joined(sourced, logged), part)
                from_log.append(part)
            else:
                caller = _with_part(caller, sourced, part)
                unknown.add(part)
        elif sourced and _has_whole(sourced, part):
            caller = _with_part(caller, sourced, part)
            from_source.append(part)
        elif logged and _has_whole(logged, part):
            caller = _with_part(caller, logged, part)
            from_log.append(part)
        else:
            if partly := logged or sourced:
                caller = _with_part(caller, partly, part)
            unknown.add(part)
    caller = replace(
        caller,
        roles=closure(caller.roles, settings.principal.roles),
        groups_known="groups" not in unknown,
        incomplete=frozenset(unknown),
    )
    return KnownPerson(
        name=name,
        caller=caller,
        from_source=tuple(from_source),
        from_log=tuple(from_log),
        last_seen=seen.time if seen else None,
        last_token=last_token,
        came_with_a_token=bool(seen and seen.claims_rank and seen.claims_rank[0]),
        note=note,
    )


def _parts_that_tokens_add_to(tenant: Tenant, row: Row) -> set[str]:
    """Return the parts of a caller, such as `roles`, to which a token may add.

    Those are the parts whose mapping reads a claim that the source's row lacks.
    """
    claims, preset = tenant.claims, tenant.preset
    sources = {"roles": claims.roles or preset.roles, "groups": claims.groups or preset.groups}
    sources |= {f"attributes.{name}": source for name, source in claims.attributes.items()}
    sources |= {f"entitlements.{name}": shape.claim for name, shape in claims.entitlements.items()}
    return {part for part, source in sources.items() if asks_for_more(row, source)}


def _joined(sourced: Caller, logged: Caller) -> Caller:
    """Merge the roles, groups and entitlements from the source with those from the log.

    A line does not say which of its grants came from the source, so all are kept.
    """
    entitlements = {}
    for name, held in sourced.entitlements.items():
        seen, none = logged.entitlements.get(name, {}), frozenset[str]()
        entitlements[name] = {
            id_: held.get(id_, none) | seen.get(id_, none) for id_ in (*held, *seen)
        }
    return replace(
        logged,
        roles=sourced.roles | logged.roles,
        groups=sourced.groups | logged.groups,
        entitlements=entitlements,
    )


def _last_token(seen: Sighting | None) -> RecordedCaller | None:
    with suppress(ValidationError):
        if seen and seen.claims_line:
            return RecordedCaller.model_validate(seen.claims_line)
    return None


def _as_claimed(caller: Caller) -> Caller:
    """Return the caller with only their direct groups. Those above are loaded again later."""
    if caller.direct_groups is None:
        return caller
    return replace(caller, groups=caller.direct_groups, direct_groups=None)


def _parts(settings: Settings) -> Iterable[str]:
    yield from ("roles", "groups")
    yield from (f"entitlements.{name}" for name in settings.principal.entitlements)
    yield from (f"attributes.{name}" for name in settings.principal.attributes)


def _has_whole(caller: Caller, part: str) -> bool:
    kind, _, name = part.partition(".")
    if kind == "entitlements" and name not in caller.entitlements:
        return False  # the line is from before the config declared it
    return part not in caller.incomplete and (part != "groups" or caller.groups_known)


def _with_part(caller: Caller, other: Caller, part: str) -> Caller:
    kind, _, name = part.partition(".")
    if kind == "roles":
        return replace(caller, roles=other.roles)
    if kind == "groups":
        return replace(caller, groups=other.groups)
    if kind == "entitlements":
        held = other.entitlements.get(name, {})
        return replace(caller, entitlements={**caller.entitlements, name: held})
    if name in other.attributes:
        return replace(caller, attributes={**caller.attributes, name: other.attributes[name]})
    return caller
