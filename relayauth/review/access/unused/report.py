"""The answer to `access --unused`, as JSON. The text and the page are made from it."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from relayauth.access.principal import Principal
from relayauth.audit.period import Period
from relayauth.config.tenant import OIDC_SCOPES
from relayauth.config.text import shown
from relayauth.review.access.abilities import ability_of
from relayauth.review.access.directory import Directory, Memberships
from relayauth.review.access.people import KnownPerson, Roster, in_utc, roster_of
from relayauth.review.access.unused.grants import Privilege, in_order
from relayauth.review.access.unused.ledger import Ledger
from relayauth.review.access.unused.survey import LogSurvey, Progress
from relayauth.review.project import Project

_KEYS = {"needed": "needed", "cannot tell": "cannot_tell", "restricts": "restricts"}


async def what_is_unused(
    project: Project,
    logs: Sequence[Path],
    period: Period,
    tenants: Sequence[str],
    directory: Directory,
    progress: Progress,
) -> dict[str, Any]:
    memberships = Memberships(project.engine, directory)
    survey = LogSurvey(project, logs, period, frozenset(tenants), memberships)
    await survey.read(progress)
    rosters = [
        await roster_of(project.settings, tenant, survey.sightings, directory, memberships)
        for tenant in tenants
    ]
    for roster in rosters:
        for person in roster.people:
            await survey.books.note_held_today(person)
    survey.books.settle()
    await survey.check(progress)
    survey.books.close()
    return {
        "server": project.engine.server.id,
        "files": [shown(log) for log in logs],
        "coverage": survey.coverage.as_json(datetime.now(UTC)),
        "tools": list(project.actions),
        "tenants": [await _of_a_tenant(project, survey, roster) for roster in rosters],
        "policies": _of_the_policies(project, survey, tenants),
    }


async def _of_a_tenant(project: Project, survey: LogSurvey, roster: Roster) -> dict[str, Any]:
    tenant, books = roster.tenant, survey.books
    clients = {name for own, name in books.clients if own == tenant}
    clients.update(project.settings.tenants[tenant].clients or ())
    ledgers = [books.people[tenant, person.caller.subject] for person in roster.people]
    return {
        "tenant": tenant,
        "lists_everyone": roster.is_whole,
        "notes": roster.notes,
        "grants": _overall(ledgers),
        "people": [await _of_a_person(project, survey, person) for person in roster.people],
        "clients": [
            _of_a_client(project, tenant, name, books.clients.get((tenant, name)))
            for name in sorted(clients)
        ],
    }


def _reported(ledger: Ledger) -> list[Privilege]:
    """Return the grants of a ledger that the report lists, in order.

    A scope such as `openid` is for the provider, so it is left out unless it is kept.
    """
    grants = (
        grant
        for grant in ledger.held
        if grant in ledger.kept or not (grant.kind == "scope" and grant.name in OIDC_SCOPES)
    )
    return sorted(grants, key=in_order)


def _by_standing(ledger: Ledger) -> dict[str, list[dict[str, Any]]]:
    found: dict[str, list[dict[str, Any]]] = {key: [] for key in ("unused", *_KEYS.values())}
    for grant in _reported(ledger):
        if kept := ledger.kept.get(grant):
            found[_KEYS[kept.standing]].append({**grant.as_json(), "why": kept.why})
        else:
            instead = [other.name for other in ledger.in_place_of(grant)]
            through = [other.name for other in ledger.only_through(grant)]
            found["unused"].append(
                {**grant.as_json(), "keep_instead": instead, "only_through": through}
            )
    return found


def _overall(ledgers: Iterable[Ledger]) -> list[dict[str, Any]]:
    counts: defaultdict[Privilege, Counter[str]] = defaultdict(Counter)
    for ledger in ledgers:
        for grant in _reported(ledger):
            kept = ledger.kept.get(grant)
            counts[grant][_KEYS[kept.standing] if kept else "unused"] += 1
    return [
        {
            **grant.as_json(),
            "holders": counts[grant].total(),
            **{key: counts[grant][key] for key in ("unused", *_KEYS.values())},
        }
        for grant in sorted(counts, key=in_order)
    ]


async def _of_a_person(project: Project, survey: LogSurvey, person: KnownPerson) -> dict[str, Any]:
    caller = person.caller
    key, principal, tools = (caller.tenant, caller.subject), Principal(project.engine, caller), {}
    calls = survey.calls.get(key, Counter())
    for name in project.actions:
        ability = await ability_of(principal, project.action_for(caller.tenant, name))
        tools[name] = {
            "can": "no" if name in project.disabled else ability.verdict,
            "calls": calls[name],
        }
    return {
        "subject": caller.subject,
        "name": person.name,
        "last_seen": in_utc(person.last_seen),
        "unknown": sorted(caller.incomplete),
        "note": person.note,
        **_by_standing(survey.books.people[key]),
        "tools": tools,
    }


def _of_a_client(project: Project, tenant: str, name: str, ledger: Ledger | None) -> dict[str, Any]:
    configured = project.settings.client(tenant, name)
    today = configured.max_scopes if configured else None
    is_in_the_log, ledger = ledger is not None, ledger or Ledger()
    return {
        "client": name,
        "is_in_the_log": is_in_the_log,
        "max_scopes": [scope.name for scope in ledger.broadest(ledger.kept)],
        "max_scopes_today": None if today is None else list(today),
        **_by_standing(ledger),
    }


def _of_the_policies(project: Project, survey: LogSurvey, tenants: Sequence[str]) -> dict[str, Any]:
    use = survey.traces.policies
    found: dict[str, list[dict[str, object]]] = {
        "never_decided": [],
        "cannot_tell": [],
        "decided": [],
    }
    for policy in project.engine.policies.policies:
        described = {**policy.as_json(), "tenant": policy.tenant}
        if policy.tenant not in (None, *tenants):
            continue
        if policy in use.decided:
            found["decided"].append(described)
        elif why := use.doubts.get(policy):
            found["cannot_tell"].append({**described, "why": why})
        elif policy.tenant is None and len(tenants) < len(project.settings.tenants):
            why = "it is shared with tenants whose lines were not read"
            found["cannot_tell"].append({**described, "why": why})
        else:
            found["never_decided"].append(described)
    return found
