"""The answer to `relayauth access --unused` as text."""

from collections.abc import Iterator
from json import dumps
from typing import Any

from relayauth.policy.plans.words import counted, listed
from relayauth.review.access.unused.wording import (
    by_reason,
    coverage_in_words,
    grant_in_words,
    needed_by_nobody,
    time_in_words,
)

_MOST_LINES = 40
_KINDS_ON_A_LINE = (("role", "group"), ("entitlement",), ("scope",))
_KEPT_THOUGH_NOT_NEEDED = {"cannot_tell": "cannot tell", "restricts": "keep"}


def unused_in_lines(report: dict[str, Any]) -> Iterator[str]:
    start, end = (time_in_words(report["coverage"][key]) for key in ("from", "until"))
    yield f"What was held and never needed, from {start} to {end}"
    yield from (f"  {sentence}" for sentence in coverage_in_words(report))
    for tenant in report["tenants"]:
        yield from _of_a_tenant(tenant)
    policies = report["policies"]
    yield from ("", "Policies that never decided anything")
    yield from (f"  {_policy(policy)}" for policy in policies["never_decided"])
    if not policies["never_decided"]:
        yield "  none"
    if any(policy["effect"] == "forbid" for policy in policies["never_decided"]):
        yield "  A forbid may be worth keeping, though nobody tried what it forbids."
    if policies["cannot_tell"]:
        yield from ("", "Policies of which the log cannot tell")
        yield from (f"  {_policy(policy)}: {policy['why']}" for policy in policies["cannot_tell"])


def _of_a_tenant(tenant: dict[str, Any]) -> Iterator[str]:
    name, nobodys = tenant["tenant"], needed_by_nobody(tenant)
    yield from ("", f"Needed by nobody in tenant {name}")
    for grant in nobodys[:_MOST_LINES]:
        yield f"  {grant_in_words(grant)}, held by {counted(grant['holders'], 'person', 'people')}"
    if len(nobodys) > _MOST_LINES:
        yield f"  and {len(nobodys) - _MOST_LINES:,} more, which --json and --html list"
    if not nobodys:
        yield "  nothing"
    yield from ("", f"People of tenant {name}. All that is unused can be taken away together")
    for person in tenant["people"]:
        label = f"{person['name']} ({person['subject']})" if person["name"] else person["subject"]
        yield f"  {label}" + ("" if person["last_seen"] else ", who is not in the log")
        yield from _of_a_holder(person)
        if person["unknown"]:
            yield f"      not known: their {listed(person['unknown'], 'and')}"
        if person["note"]:
            yield f"      note: {person['note']}"
    yield from (f"  {note}" for note in tenant["notes"])
    if tenant["clients"]:
        yield from (
            "",
            f"Clients of tenant {name}, with the narrowest ceiling that would have served",
        )
    for client in tenant["clients"]:
        absent = "" if client["is_in_the_log"] else "  (it is not in the log)"
        yield f"  {client['client']}: max_scopes: {dumps(client['max_scopes'])}{absent}"
        if client["max_scopes_today"] is None:
            yield "      today: no ceiling"
        else:
            yield f"      today: {dumps(client['max_scopes_today'])}"
        yield from _of_a_holder(client) if client["is_in_the_log"] else ()


def _of_a_holder(holder: dict[str, Any]) -> Iterator[str]:
    """Yield the lines on one person or client: what is unused, by kind, and what is in doubt."""
    for kinds in _KINDS_ON_A_LINE:
        if unused := [grant for grant in holder["unused"] if grant["kind"] in kinds]:
            yield f"      unused: {listed(map(grant_in_words, unused), 'and')}"
    if not holder["unused"]:
        yield "      unused: nothing"
    for key, label in _KEPT_THOUGH_NOT_NEEDED.items():
        for why, grants in by_reason(holder[key]).items():
            yield f"      {label}: {listed(grants, 'and')}, since {why}"


def _policy(policy: dict[str, Any]) -> str:
    return f"{policy['effect']} {policy['id']} ({policy['file']}:{policy['line']})"
