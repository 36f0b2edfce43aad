"""A provider's claims to a Caller. No network: the review commands map claims here too."""

import json
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

from relayauth.cache import memoized
from relayauth.caller import Caller
from relayauth.config.fields import as_list, closure, is_scope, loosely
from relayauth.config.model import Declared
from relayauth.config.settings import Settings
from relayauth.config.tenant import EntitlementClaim, Tenant
from relayauth.errors import TokenRejectedError
from relayauth.identity.claim_shapes import (
    Claims,
    as_words,
    is_overlooked,
    lacks_a_part,
    lookup,
    mentions,
    name_of,
    read_attribute,
    read_grants,
    read_names,
)
from relayauth.identity.token_facts import Claimed, read_token_facts

_MACHINE = "client:"
_LONGEST_NAME = 120
_OF_A_PERSON = {
    *("preferredusername", "username", "user", "userid", "uid", "oid", "upn", "uniquename"),
    *("login", "nickname", "email", "name", "givenname", "familyname"),
    *("sid", "sessionstate", "authtime", "amr"),
}


@dataclass(frozen=True, slots=True)
class TokenClaims:
    """All that is known of one token. A source that was not asked is empty."""

    token: Claims
    introspection: Claims
    userinfo: Claims
    row: Claims = field(default_factory=dict)
    """The user's row from the tenant's source. It counts as userinfo does, but cannot name the
    subject."""

    @property
    def about_the_user(self) -> Claims:
        return {**self.userinfo, **self.row}

    def own(self, expression: str) -> Any:
        """A fact about the token itself, which no reply can override and userinfo cannot give."""
        value = lookup(self.token, expression)
        return lookup(self.introspection, expression) if value is None else value


@dataclass(frozen=True, slots=True)
class Mapped:
    """The Caller that claims were mapped to, and what else the mapping found."""

    caller: Caller
    scopes: tuple[str, ...]
    """The scopes as claimed, without the implied ones that the Caller has. So too for `roles`."""
    roles: tuple[str, ...]
    missing: tuple[str, ...]
    """What the mapping looked for and did not find, in words."""
    foreign_scopes: frozenset[str] = frozenset()
    name: str | None = None
    """What people call the subject. It is no part of the Caller, so nothing can decide by it."""


def map_claims(
    settings: Settings,
    name: str,
    sources: TokenClaims,
    expires_at: float | None = None,
    *,
    subject: str | None = None,
    is_assertion: bool = False,
) -> Mapped:
    """Map the claims to a Caller of the tenant `name`.

    Raises TokenRejectedError if the claims name nobody, or a client that is not let in.

    `subject` is for one who is asked about with no token. Then a claim that is not there is
    unknown, since their token might have it. The same holds with `is_assertion`, as an ID-JAG need
    say little about its user. But an ID-JAG does say who acts, so one with no `act` has no actors.
    """
    tenant = settings.tenants[name]
    wanted, preset = tenant.claims, tenant.preset
    reader = _Reader(tenant, sources, has_token=subject is None, is_assertion=is_assertion)
    client = client_of(tenant, sources) if sources.token or subject is None else None
    own = {**sources.token, **sources.introspection}
    if client is None and (not own or is_overlooked(own, "client_id")):  # userinfo never says
        reader.incomplete.add("client")
    scopes, foreign = _without_prefix(tenant, _scopes(tenant, sources) if subject is None else ())
    if not scopes:
        reader.missing.append(f"scopes: no claim {_in_words(wanted.scopes or preset.scopes)}")
    roles = reader.names("roles", wanted.roles or preset.roles)
    groups = reader.names("groups", wanted.groups or preset.groups)
    if not groups and "groups" in reader.left_out:
        reader.incomplete.add("groups")
    may_be_bound = subject is None or bool(wanted.resource)
    if is_assertion:
        may_be_bound = bool(wanted.resource) or sources.own(preset.resource) is not None
    resources = _resources(tenant, sources, reader) if may_be_bound else None
    attributes: dict[str, object] = {}
    for key, declared in settings.principal.attributes.items():
        attributes |= reader.attribute(key, wanted.attributes.get(key), declared)
    entitlements = {
        key: reader.entitlements(key, wanted.entitlements.get(key), entitlement.permissions)
        for key, entitlement in settings.principal.entitlements.items()
    }
    facts = read_token_facts(preset, client, reader.of_the_token)
    for part, why in facts.unknown.items():
        reader.unknown(f"token.{part}", why)
    for part in ("auth_time", "acr", "amr") if is_assertion else ():
        if getattr(facts, part) is None and part not in facts.unknown:
            reader.unknown(f"token.{part}", f"the identity assertion has no {part}")
    caller = Caller(
        tenant=name,
        subject=subject or _subject(tenant, sources, client, is_assertion),
        client=client,
        scopes=settings.scopes.in_force(
            scopes, settings.client(name, client), bound=bool(resources)
        ),
        roles=closure(roles, settings.principal.roles),
        groups=frozenset(groups),
        groups_known="groups" not in reader.incomplete,
        entitlements=MappingProxyType(entitlements),
        attributes=MappingProxyType(attributes),
        resources=resources,
        expires_at=expires_at,
        incomplete=frozenset(reader.incomplete),
        actors=facts.actors,
        auth_time=facts.auth_time,
        acr=facts.acr,
        amr=facts.amr,
    )
    return Mapped(
        caller, scopes, roles, tuple(reader.missing), foreign, person_name(tenant, sources)
    )


def is_lightweight(tenant: Tenant, claims: Claims) -> bool:
    """Whether the provider kept this token's claims back, to give them by introspection."""
    start = tenant.preset.lightweight_jti
    return start is not None and re.match(start, str(claims.get("jti"))) is not None


def email_of(sources: TokenClaims, *, verified: bool = False) -> str | None:
    """The user's email address in lower case, if the claims have one.

    With `verified`, an address that the provider says it has not checked is left out: it may be
    another person's.
    """
    claims = {**sources.token, **sources.introspection, **sources.userinfo}
    if verified and claims.get("email_verified") in (False, "false"):
        return None
    email = name_of(claims.get("email"))
    return email.lower() if email and "@" in email else None


def person_name(tenant: Tenant, sources: TokenClaims) -> str | None:
    """What people call the user, for logs and pages.

    People can often choose this name themselves, so it may be another person's too.
    """
    claims = {**sources.token, **sources.introspection, **sources.about_the_user}
    name = name_of(lookup(claims, tenant.claims.name or tenant.preset.name))
    return name and name[:_LONGEST_NAME]


def mapped_from_groups(tenant: Tenant) -> frozenset[str]:
    """What is incomplete in a Caller of this tenant whose `groups` claim was left out."""
    claims = tenant.claims
    sources = {"groups": "groups", "roles": claims.roles or ""}
    sources |= {f"attributes.{name}": source for name, source in claims.attributes.items()}
    sources |= {f"entitlements.{name}": shape.claim for name, shape in claims.entitlements.items()}
    return frozenset(name for name, source in sources.items() if mentions(source, "groups"))


def expressions_of(tenant: Tenant) -> list[str]:
    """The claim names and JMESPath expressions by which this tenant's claims are read."""
    claims, preset = tenant.claims, tenant.preset
    found = [claims.roles or preset.roles, claims.groups or preset.groups]
    found += [claims.scopes or "", claims.resource or "resource", *claims.attributes.values()]
    found += [preset.actor, preset.agent_mark or "", "acr", "amr"]
    return found + [entitlement.claim for entitlement in claims.entitlements.values()]


def may_read(settings: Settings, tenant: Tenant, claim: str) -> bool:
    """Whether the principal or the mapping names that claim, or a wildcard could reach it."""
    declared = (*settings.principal.attributes, *settings.principal.entitlements)
    return loosely(claim) in map(loosely, declared) or is_mapped(tenant, claim)


def is_mapped(tenant: Tenant, claim: str) -> bool:
    return any(
        mentions(loosely(source), loosely(claim)) or re.search(r"(^|[(,|\[] *)[*@](?!\])", source)
        for source in expressions_of(tenant)
    )


def _in_words(source: str) -> str:
    return re.sub(r"^not_null\(([\w.]+), ([\w.]+)\)$", r"\1 or \2", source)


def _begins_at(source: str, claim: str) -> bool:
    """Whether the expression reads that claim itself, and not a key of that name in another."""
    start = rf'(?:^|\|\| *|(?<![\w\]])\[ *|[(,] *)"?{re.escape(claim)}"?(?=$|[ .,|\[\])])'
    return claim in source and re.search(start, source) is not None


class _Reader:
    """Reads the principal's parts from one token's claims, and notes each that may have more."""

    def __init__(
        self, tenant: Tenant, sources: TokenClaims, *, has_token: bool, is_assertion: bool
    ) -> None:
        self._sources = sources
        self._has_token = has_token
        self._is_assertion = is_assertion
        self._is_lightweight = not sources.introspection and is_lightweight(tenant, sources.token)
        merged = self._claims = {**sources.token, **sources.introspection, **sources.about_the_user}
        self.missing: list[str] = []
        self.incomplete: set[str] = set()
        # OIDC's distributed claims, as in Entra's overage, whose address is never fetched; and
        # claims for which a reply gives null, which is no word on what the user has.
        elsewhere = merged.get("_claim_names")
        named = [*(elsewhere if isinstance(elsewhere, dict) else ())]
        named += ["groups"] if merged.get("hasgroups") else []
        replies = (sources.token, sources.introspection, sources.userinfo)
        named += [key for reply in replies for key in reply if reply[key]]
        self.left_out = {claim for claim in named if merged.get(claim) is None}

    def names(self, what: str, source: str) -> tuple[str, ...]:
        found, complete = read_names(self._find(what, source))
        if not complete:
            self.unknown(what, f"the claim {source} is in a shape that cannot be read in full")
        return found

    def attribute(self, name: str, source: str | None, declared: Declared) -> dict[str, object]:
        what = f"attributes.{name}"
        claimed = self._find(what, source)
        value = read_attribute(claimed, declared)
        if claimed is not None and value is None:
            self.unknown(what, f"the claim is not a {declared.cedar}")
        if what in self.incomplete:
            return {name: None}
        return {} if value is None else {name: value}

    def entitlements(
        self, name: str, shape: EntitlementClaim | None, permissions: tuple[str, ...]
    ) -> Mapping[str, frozenset[str]]:
        what, complete = f"entitlements.{name}", True
        claimed = self._find(what, shape.claim if shape else None)
        held: dict[str, frozenset[str]] = {}
        for raw_id, granted in (
            read_grants(claimed, shape, permissions) if shape and claimed else ()
        ):
            id_, (given, understood) = name_of(raw_id), read_names(granted)
            words = (
                word
                for permission in given
                if permission not in permissions
                for word in permission.split()
            )
            complete &= understood and id_ is not None and set(words).isdisjoint(permissions)
            if id_ and (known := frozenset(given).intersection(permissions)):
                held[sys.intern(id_)] = _shared(known | held.get(id_, known))
        if not complete:
            self.unknown(what, "the claim is in a shape that cannot be read in full")
        elif claimed and not held:
            self.missing.append(f"{what}: nothing in the claim is a declared permission")
        return MappingProxyType(held)

    def of_the_token(self, source: str) -> Claimed:
        """Read a claim that is about the token itself, such as `acr`.

        Userinfo and the tenant's source speak of the user, and so have no say in this.
        """
        token, introspection = self._sources.token, self._sources.introspection
        if not self._has_token:
            return Claimed(lookup(self._claims, source), self.why_unknown(source))
        if not (token or introspection):
            return Claimed(
                None, "userinfo does not describe a token; verify by jwt or introspection"
            )
        values = [lookup(claims, source) for claims in (token, introspection)]
        if None not in values and values[0] != values[1]:
            return Claimed(values[0], f"the token and introspection differ on {source}")
        return Claimed(
            self._sources.own(source), self.why_unknown(source, {**token, **introspection})
        )

    def _find(self, what: str, source: str | None) -> Any:
        if source is None:
            self.missing.append(f"{what}: not mapped")
            if loosely(name := what.partition(".")[2]) in map(loosely, self._claims):
                self.unknown(what, f"the provider sends a claim like {name}; map it")
            return None
        if (value := lookup(self._claims, source)) is None:
            self.missing.append(f"{what}: no claim {_in_words(source)}")
        if why := self.why_unknown(source):
            self.unknown(what, why)
        return value

    def why_unknown(self, source: str, claims: Claims | None = None) -> str | None:
        """Why the claims may not show all there is for `source`; None if they do.

        `claims` are given for a fact about the token itself, and not about its user.
        """
        is_about_the_user = claims is None
        claims = self._claims if claims is None else claims
        if is_overlooked(claims, source):
            return f"the claims have {source} in another shape or spelling"
        if self._is_lightweight and lookup(claims, source) is None:
            return f"a lightweight token leaves {source} out; add introspection to verify"
        if not (self._has_token or self._is_given(source)):
            return f"neither the tenant's source nor the properties have {source}"
        if self._is_assertion and is_about_the_user and not self._is_given(source):
            return f"neither the identity assertion nor the tenant's source has {source}"
        is_left_out = any(mentions(source, claim) for claim in self.left_out)
        return f"the provider left {source} out" if is_left_out else None

    def _is_given(self, source: str) -> bool:
        """Whether there is a value for a user who has no token here.

        A row's null is none: in a call, it does not show that the user's token lacks the claim.
        And `[a, b][]` is given only if both `a` and `b` are, since a token might have the other.
        """
        given = [claim for claim, value in self._claims.items() if value is not None]
        is_read = source in given or any(_begins_at(source, claim) for claim in given)
        has_a_value = is_read and lookup(self._claims, source) is not None
        return has_a_value and not lacks_a_part(self._claims, source)

    def unknown(self, what: str, why: str) -> None:
        self.incomplete.add(what)
        self.missing.append(f"{what}: {why}")


def client_of(tenant: Tenant, sources: TokenClaims) -> str | None:
    """The client that the token names, if any. Refuses one that the tenant does not let in."""
    claimed = [sources.own(tenant.preset.client), sources.own("client_id")]
    client = next(filter(None, map(name_of, claimed)), None)
    if client is None and any(claimed):
        raise TokenRejectedError("malformed", "the token's client is not one name")
    if tenant.clients is not None and client not in tenant.clients:
        named = f"client {json.dumps(client)} is" if client else "the token names no client, and is"
        raise TokenRejectedError("client", f"{named} not among the tenant's clients")
    return client


def _subject(tenant: Tenant, sources: TokenClaims, client: str | None, is_a_person: bool) -> str:
    source = tenant.claims.subject or tenant.preset.subject
    claimed = [sources.own(source), lookup(sources.userinfo, source)]
    subject, sign = (
        next(filter(None, map(name_of, claimed)), None),
        _sign_of_a_person(sources, client),
    )
    if subject and (sign or is_a_person) and subject.startswith(_MACHINE):
        detail = f'the subject begins with "{_MACHINE}", which is kept for machines'
        raise TokenRejectedError("malformed", f"{detail}; set claims.subject to a stable id")
    if subject:
        return subject
    detail = f"the token has no subject in the claim {source}"
    if sign:
        cure = "have the provider add it (in Keycloak, by the client scope basic)"
        detail += f", though its {sign} shows a person; {cure}, or set claims.subject"
    elif client and claimed == [None, None] and sources.own("sub") is None and not sources.userinfo:
        return _MACHINE + client
    raise TokenRejectedError("malformed", detail)


def _sign_of_a_person(sources: TokenClaims, client: str | None) -> str | None:
    """The name of a claim that a client's token for itself would not have, if there is one."""
    claims = {**sources.token, **sources.introspection, **sources.userinfo}
    if claims.get("preferred_username") == f"service-account-{client}".lower():  # Keycloak's
        return None
    named = (name for name, value in claims.items() if value not in (None, "", client))
    return next((name for name in named if loosely(name) in _OF_A_PERSON), None)


def _scopes(tenant: Tenant, sources: TokenClaims) -> tuple[str, ...]:
    """The scopes that the token and introspection agree on.

    Userinfo and the tenant's source count only if neither has the claim and the tenant maps
    `scopes` itself.
    """
    source = tenant.claims.scopes or tenant.preset.scopes
    claimed = [lookup(sources.token, source), lookup(sources.introspection, source)]
    if claimed == [None, None] and tenant.claims.scopes:
        claimed = [lookup(sources.about_the_user, source)]
    read = [read_names(as_words(value)) for value in claimed if value is not None]
    if not all(complete for _, complete in read):
        raise TokenRejectedError("malformed", f"the scopes in the claim {source} cannot be read")
    lists = [" ".join(found).split(" ") for found, _ in read] or [[]]
    agreed = set(lists[-1])
    return tuple(dict.fromkeys(s for s in lists[0] if s in agreed and is_scope(s)))


def _without_prefix(
    tenant: Tenant, claimed: tuple[str, ...]
) -> tuple[tuple[str, ...], frozenset[str]]:
    """The scopes without the tenant's `scope_prefix`, and which of them are foreign.

    Cognito writes the prefix; Entra does not.
    """
    prefix = tenant.scope_prefix
    if prefix is None:
        return claimed, frozenset()
    if tenant.provider != "cognito" and not any(scope.startswith(prefix) for scope in claimed):
        return claimed, frozenset(scope for scope in claimed if "/" in scope)
    ours = {scope.removeprefix(prefix) for scope in claimed if scope.startswith(prefix)}
    names = tuple(dict.fromkeys(filter(None, (scope.removeprefix(prefix) for scope in claimed))))
    return names, frozenset(names) - ours


def _resources(tenant: Tenant, sources: TokenClaims, reader: _Reader) -> tuple[str, ...] | None:
    source = tenant.claims.resource or tenant.preset.resource
    claimed = sources.own(source)
    if claimed is None and tenant.claims.resource:
        claimed = lookup(sources.about_the_user, source)
    # A claim that cannot be read binds the token to nothing; it does not set it free.
    if claimed is None:
        if why := reader.why_unknown(source):
            reader.missing.append(f"resource: {why}; every bound argument is refused")
        return () if why else None
    return read_names([item for item in as_list(claimed) if not isinstance(item, dict)])[0]


@memoized("permissions", 1024)
def _shared(permissions: frozenset[str]) -> frozenset[str]:
    """One copy of each set of permissions, however many cached callers hold it."""
    return permissions
