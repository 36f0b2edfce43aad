"""A provider's claims to a Caller. No network: the review commands map claims here too."""

import json
import re
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import MappingProxyType
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError
from jmespath.parser import ParsedResult

from relayauth.caller import Caller
from relayauth.config.fields import as_list, closure, is_scope, is_unicode
from relayauth.config.model import Declared
from relayauth.config.settings import Settings
from relayauth.config.tenant import EntitlementClaim, Tenant
from relayauth.errors import TokenRejectedError

Claims = Mapping[str, Any]


@dataclass(frozen=True, slots=True)
class Sources:
    """All that is known of one token. A source that was not asked is empty."""

    token: Claims
    introspection: Claims
    userinfo: Claims

    def own(self, expression: str) -> Any:
        """A fact about the token itself, which no reply can override and userinfo cannot give."""
        value = lookup(self.token, expression)
        return lookup(self.introspection, expression) if value is None else value


@dataclass(frozen=True, slots=True)
class Mapped:
    caller: Caller
    scopes: tuple[str, ...]
    """As claimed, without implied ones; so are `roles`."""
    roles: tuple[str, ...]
    missing: tuple[str, ...]
    """What the mapping looked for and did not find, in words."""


def lookup(claims: Claims, source: str) -> Any:
    """The claim of exactly that name, else what the JMESPath expression finds, else None."""
    if source in claims:
        return claims[source]
    expression = _compiled(source)
    try:
        return expression.search(claims) if expression and claims else None
    except (JMESPathError, TypeError):
        return None


@lru_cache(maxsize=4096)
def _compiled(source: str) -> ParsedResult | None:
    try:
        return jmespath.compile(source)
    except JMESPathError:
        return None


def map_claims(
    settings: Settings, name: str, sources: Sources, expires_at: float | None = None
) -> Mapped:
    """Raises TokenRejectedError if the claims name nobody, or a client that is not let in."""
    tenant = settings.tenants[name]
    wanted, preset = tenant.claims, tenant.preset
    merged = {**sources.token, **sources.introspection, **sources.userinfo}
    missing: list[str] = []

    def find(what: str, source: str | None) -> Any:
        value = None if source is None else lookup(merged, source)
        if value is None:
            missing.append(f"{what}: {f'no claim {source}' if source else 'not mapped'}")
        return value

    client = client_of(tenant, sources)
    scopes = _scopes(tenant, sources)
    if not scopes:
        missing.append(f"scopes: no claim {wanted.scopes or preset.scopes}")
    roles = names(find("roles", wanted.roles or preset.roles))
    groups = find("groups", wanted.groups or preset.groups)
    resources = _resources(tenant, sources)
    attributes = {}
    for key, declared in settings.principal.attributes.items():
        claimed = find(f"attributes.{key}", wanted.attributes.get(key))
        if claimed is None:
            continue
        attributes[key] = _attribute(claimed, declared)
        if attributes[key] is None:
            missing.append(f"attributes.{key}: the claim is not a {declared.cedar}")
    entitlements = {}
    for key, entitlement in settings.principal.entitlements.items():
        shape = wanted.entitlements.get(key)
        claimed = find(f"entitlements.{key}", shape.claim if shape else None)
        held = _entitlements(claimed, shape, entitlement.permissions) if shape else {}
        if claimed and not held:
            missing.append(f"entitlements.{key}: nothing in the claim is a declared permission")
        entitlements[key] = MappingProxyType(held)
    caller = Caller(
        tenant=name,
        subject=_subject(tenant, sources, client),
        client=client,
        scopes=settings.scopes.in_force(scopes, tenant.client(client), bound=bool(resources)),
        roles=closure(roles, settings.principal.roles),
        groups=frozenset(names(groups)),
        groups_known=groups is not None or not _too_many_groups(merged),
        entitlements=MappingProxyType(entitlements),
        attributes=MappingProxyType(attributes),
        resources=resources,
        expires_at=expires_at,
    )
    return Mapped(caller, scopes, roles, tuple(missing))


def name_of(value: object) -> str | None:
    """An id as text. Providers write numeric ids both ways."""
    if type(value) is int:
        return str(value)
    if isinstance(value, str) and value and is_unicode(value):
        return value
    return None


def names(value: object) -> tuple[str, ...]:
    """One name, a list of them, or the keys of a map. Never split: a role may hold spaces."""
    if isinstance(value, dict):
        value = [key for key, held in value.items() if held not in (False, None, "false")]
    return tuple(dict.fromkeys(filter(None, map(name_of, as_list(value)))))


def client_of(tenant: Tenant, sources: Sources) -> str | None:
    client = name_of(sources.own(tenant.preset.client)) or name_of(sources.own("client_id"))
    if tenant.clients is not None and client not in tenant.clients:
        named = f"client {json.dumps(client)} is" if client else "the token names no client, and is"
        raise TokenRejectedError("client", f"{named} not among the tenant's clients")
    return client


def _subject(tenant: Tenant, sources: Sources, client: str | None) -> str:
    source = tenant.claims.subject or tenant.preset.subject
    if subject := name_of(sources.own(source)) or name_of(lookup(sources.userinfo, source)):
        return subject
    if client and sources.own("sub") is None and "sub" not in sources.userinfo:
        return f"client:{client}"
    raise TokenRejectedError("malformed", f"the token has no subject in the claim {source}")


def _scopes(tenant: Tenant, sources: Sources) -> tuple[str, ...]:
    """Those that the token and introspection agree on. Userinfo counts only if mapped to."""
    source = tenant.claims.scopes or tenant.preset.scopes
    claimed = [lookup(sources.token, source), lookup(sources.introspection, source)]
    if claimed == [None, None] and tenant.claims.scopes:
        claimed = [lookup(sources.userinfo, source)]
    lists = [" ".join(names(value)).split(" ") for value in claimed if value is not None] or [[]]
    agreed = set(lists[-1])
    return tuple(dict.fromkeys(s for s in lists[0] if s in agreed and is_scope(s)))


def _resources(tenant: Tenant, sources: Sources) -> tuple[str, ...] | None:
    source = tenant.claims.resource or tenant.preset.resource
    claimed = sources.own(source)
    if claimed is None and tenant.claims.resource:
        claimed = lookup(sources.userinfo, source)
    # A claim that cannot be read binds the token to nothing; it does not set it free.
    return None if claimed is None else names([] if isinstance(claimed, dict) else claimed)


def _too_many_groups(claims: Claims) -> bool:
    """Entra's overage. The address that it offers instead is never fetched."""
    elsewhere = claims.get("_claim_names")
    return (isinstance(elsewhere, dict) and "groups" in elsewhere) or bool(claims.get("hasgroups"))


def _attribute(value: object, declared: Declared) -> object:
    if value is None:
        return None
    if declared.many:
        items = tuple(_attribute(item, Declared(declared.name)) for item in as_list(value))
        return None if None in items else items
    match declared.name, value:
        case _, [only]:
            return _attribute(only, declared)
        case "Bool", bool() | str() if str(value).lower() in ("true", "false"):
            return str(value).lower() == "true"
        case "Long", int() | str() if re.fullmatch(r"-?[0-9]{1,18}", str(value)):
            return int(value)
        case "decimal", float():
            return value
        case (("String" | "decimal" | "ipaddr" | "datetime"), _):
            return "" if value == "" else name_of(value)
    return None


def _entitlements(
    claimed: object, shape: EntitlementClaim, permissions: tuple[str, ...]
) -> dict[str, frozenset[str]]:
    held: dict[str, frozenset[str]] = {}
    for raw_id, granted in _grants(claimed, shape, permissions):
        id_, known = name_of(raw_id), frozenset(names(granted)).intersection(permissions)
        if id_ and known:
            held[sys.intern(id_)] = _shared(known | held.get(id_, known))
    return held


def _grants(
    claimed: object, shape: EntitlementClaim, permissions: tuple[str, ...]
) -> Iterator[tuple[object, object]]:
    if shape.pattern:
        is_scopes = shape.claim in ("scope", "scp") and isinstance(claimed, str)
        pattern = _pattern(shape.pattern, permissions)
        for text in str(claimed).split(" ") if is_scopes else names(claimed):
            if match := pattern.fullmatch(text):
                yield match["id"], match["permission"]
    elif isinstance(claimed, dict):
        for id_, value in claimed.items():
            inner = lookup(value, shape.permissions) if isinstance(value, dict) else None
            yield id_, value if inner is None else inner
    else:
        for item in as_list(claimed):
            if isinstance(item, dict):
                yield lookup(item, shape.id), lookup(item, shape.permissions)


@lru_cache(maxsize=1024)
def _pattern(text: str, permissions: tuple[str, ...]) -> re.Pattern[str]:
    longest_first = "|".join(map(re.escape, sorted(permissions, key=len, reverse=True)))
    expression = re.escape(text).replace(r"\{id\}", "(?P<id>.+)")
    return re.compile(expression.replace(r"\{permission\}", f"(?P<permission>{longest_first})"))


@lru_cache(maxsize=1024)
def _shared(permissions: frozenset[str]) -> frozenset[str]:
    """One copy of each set of permissions, however many cached callers hold it."""
    return permissions
