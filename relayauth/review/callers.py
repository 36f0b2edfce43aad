"""Callers with no token: named in a file of claims, found by the solver, or read from a log."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from relayauth.access.decision import ALLOW, Decision
from relayauth.audit.callers import claims_of, entitlements_of, identity_of, token_facts_of
from relayauth.caller import Caller
from relayauth.config.document import Document, Key, read_document
from relayauth.config.fields import Section, Text, closure
from relayauth.config.settings import Settings
from relayauth.core.values import UnfitError, to_datetime
from relayauth.errors import ConfigError, TokenRejectedError, did_you_mean
from relayauth.identity.claim_shapes import without_nulls
from relayauth.identity.claims import TokenClaims, map_claims, mapped_from_groups
from relayauth.policy.cedar.scalars import typed
from relayauth.policy.plans.words import listed
from relayauth.review.durations import duration_in_words


class CallerEntry(Section):
    """A caller as a file describes one: a tenant, claims, and whether they come with a token."""

    tenant: Text | None = None
    claims: dict[str, Any]
    token: bool = True


@dataclass(frozen=True, slots=True)
class NamedCaller:
    """The Caller that some written claims map to, or else why they are rejected."""

    name: str
    caller: Caller | None
    refusal: Decision = ALLOW
    """Why there is no caller."""
    missing: tuple[str, ...] = ()
    """What the mapping looked for in the claims and did not find."""
    has_token: bool = True


def named_caller(
    settings: Settings, name: str, entry: CallerEntry, document: Document, key: Key
) -> NamedCaller:
    """Map the claims of an entry to a caller. The claims stand at `key` in the document.

    Raises ConfigError if the tenant is not known.
    """
    tenant, known = entry.tenant or "", settings.tenants
    if not tenant and len(known) == 1:
        (tenant,) = known
    if tenant not in known:
        wrong = f'there is no tenant "{tenant}"{did_you_mean(tenant, known)}'
        message = wrong if tenant else f"name the tenant: there are {', '.join(known)}"
        raise ConfigError([document.finding((*key[:-1], "tenant"), message)])
    # What a test leaves unsaid must not be what it turns on, so a subject is supplied.
    given = {"sub": name, **(typed(document, key, entry.claims) or {})}
    sources, subject = TokenClaims(given, {}, {}), None
    if not entry.token:
        if not settings.decisions:
            message = 'only AuthZEN judges a caller with no token, and "decisions" is not set'
            raise ConfigError([document.finding((*key[:-1], "token"), message)])
        stated = without_nulls(given)
        client = {claim: stated[claim] for claim in stated.keys() & {"client_id"}}
        sources, subject = TokenClaims(client, {}, {}, stated), str(given["sub"])
    try:
        mapped = map_claims(settings, tenant, sources, subject=subject)
    except TokenRejectedError as error:
        return NamedCaller(name, None, Decision("rejected", message=str(error)))
    return NamedCaller(name, mapped.caller, missing=mapped.missing, has_token=entry.token)


def caller_in_file(settings: Settings, path: Path, tenant: str | None) -> NamedCaller:
    document = read_document(path)
    if not isinstance(document.data, dict):
        document.findings.append(document.finding((), "the file must be a mapping of claims"))
    if document.findings:
        raise ConfigError(document.findings)
    issuer = document.data.get("iss")
    issuing = (name for name, known in settings.tenants.items() if issuer in known.issuer)
    entry = CallerEntry.model_construct(tenant=tenant or next(issuing, None), claims=document.data)
    return named_caller(settings, path.stem, entry, document, ())


def in_force(claimed: Caller, settings: Settings, *, has_token: bool = True) -> Caller | None:
    """Return the caller with the roles and scopes that a config implies, less those it voids.

    Returns None if that config does not let the tenant or the client in.
    """
    tenant = settings.tenants.get(claimed.tenant)
    client = settings.client(claimed.tenant, claimed.client) if tenant else None
    needs_a_client = has_token or claimed.client is not None
    if tenant is None or (tenant.clients is not None and needs_a_client and client is None):
        return None
    incomplete = claimed.incomplete if needs_a_client else claimed.incomplete | {"client"}
    if not (claimed.groups_known or incomplete):  # an audit line that has no such list
        incomplete = mapped_from_groups(tenant)
    scopes = settings.scopes.in_force(claimed.scopes, client, bound=bool(claimed.resources))
    roles = closure(claimed.roles, settings.principal.roles)
    return replace(claimed, scopes=scopes, roles=roles, incomplete=incomplete)


def caller_as_json(caller: Caller) -> dict[str, Any]:
    token = {"token": facts} if (facts := token_facts_of(caller)) else {}
    return {**identity_of(caller), "incomplete": [], **claims_of(caller), **token}


def caller_in_words(caller: Caller, now: float | None = None) -> str:
    """Describe a caller in one line. With `now`, the line also has the age of the sign-in."""
    parts = [f"{caller.tenant}/{caller.subject}"]
    parts += [f"client {caller.client}"] if caller.client else []
    parts += _named("role", caller.roles)
    parts += _named("group", caller.groups)
    if caller.direct_groups is not None and (above := caller.groups - caller.direct_groups):
        parts[-1] += f" (in {_named('group', above)[0]} only indirectly)"
    parts += _named("scope", caller.scopes)
    parts += [] if caller.groups_known or caller.groups else ["groups unknown"]
    for held in entitlements_of(caller).values():
        grants = [f"{'+'.join(permissions)} on {id_}" for id_, permissions in held.items()]
        parts += [listed(grants, "and")] if grants else []
    for name, value in caller.attributes.items():
        shown = "unknown" if value is None else json.dumps(value, ensure_ascii=False)
        parts.append(f"{name} {shown}")
    parts += (
        [f"acting through {', then before that '.join(caller.actors)}"] if caller.actors else []
    )
    if caller.auth_time is not None:
        parts.append(_sign_in_in_words(caller.auth_time, now))
    parts += [] if caller.acr is None else [f"acr {caller.acr}"]
    parts += [] if caller.amr is None else [f"amr {', '.join(sorted(caller.amr)) or 'empty'}"]
    parts += [] if caller.resources is None else [f"bound to {listed(caller.resources)}"]
    return "; ".join(parts)


def _named(kind: str, names: frozenset[str]) -> list[str]:
    """Return one phrase such as `roles a, b`, or no phrase if there are no names."""
    plural = "s" if len(names) > 1 else ""
    return [f"{kind}{plural} {', '.join(sorted(names))}"] if names else []


def _sign_in_in_words(auth_time: float, now: float | None) -> str:
    words = f"signed in at {datetime.fromtimestamp(int(auth_time), UTC):%Y-%m-%dT%H:%M:%SZ}"
    if now is None:
        return words
    age = int(now - auth_time)
    return f"{words}, {duration_in_words(abs(age))} {'before' if age >= 0 else 'after'} the request"


def moment(text: str) -> float:
    try:
        return (to_datetime(text).ms + 0.5) / 1000  # so the float is not rounded down
    except UnfitError as error:
        raise ValueError(f'"{text}" {error}; write it as 2030-01-31T09:00:00Z') from None


def as_attributes(given: Mapping[str, Any]) -> dict[str, object]:
    return {
        name: tuple(value) if isinstance(value, list) else value for name, value in given.items()
    }
