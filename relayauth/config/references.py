"""Checks across sections: every name that one of them uses must be declared in another."""

import os
import re
from collections.abc import Iterator

import jmespath
from jmespath.exceptions import JMESPathError

from relayauth.config.document import Key
from relayauth.config.model import BUILT_IN_ENTITIES, MEMBERSHIPS, SCALARS
from relayauth.config.settings import Settings
from relayauth.config.stand_ins import is_stand_in
from relayauth.config.state import is_redis
from relayauth.errors import Finding, did_you_mean

Faults = Iterator[tuple[Key, str]]

_TAKEN_TYPES = (
    *BUILT_IN_ENTITIES,
    *SCALARS,
    "Action",
    "Set",
    "Boolean",
    "Record",
    "Entity",
    "Extension",
    "duration",
)
_TAKEN_ATTRIBUTES = ("tenant", "subject", "client")
RESERVED_PREFIXES = ("tag:", "prompt:", "resource:", "row:", "field:")
"""The prefixes of the names of actions that are not tools."""
ESCAPES = ("__entity", "__extn", "__expr")
"""Keys that Cedar's JSON reads as something other than data."""


def broken_references(settings: Settings) -> list[Finding]:
    checks = (
        _tenants,
        _principal,
        _entities,
        _sources,
        _components,
        _actions,
        _consent,
        _approvals,
    )
    return [settings.finding(key, text) for check in checks for key, text in check(settings)]


def has_broken_types(settings: Settings) -> bool:
    checks = (_principal, _entities, _components, _actions)
    return any(True for check in checks for _ in check(settings))


def cautions(settings: Settings) -> list[Finding]:
    """Settings that can be served, but weaken a check or leave a feature unusable."""
    return [settings.finding(key, text, warning=True) for key, text in _cautions(settings)]


def _cautions(settings: Settings) -> Faults:
    yield from _shared_sources(settings)
    services = (*settings.upstreams.values(), settings.graphql, *settings.sources.values())
    delegates = any(
        service and service.credentials and service.credentials.needs_a_caller
        for service in services
    )
    for name, tenant in settings.tenants.items():
        if tenant.audience_waived:
            text = "waives the audience check: tokens for other services are let in"
            yield ("tenants", name, "audience"), f'tenant "{name}" {text}'
        if delegates and tenant.client_id is None:
            text = "has no client_id, so its callers get no downstream token"
            yield ("tenants", name), f'tenant "{name}" {text}'
    if decisions := settings.decisions:
        scopes = settings.scopes
        gates = (
            scope
            for component in settings.components
            for group in component.scopes
            for scope in group
        )
        if decisions.scope in (*scopes.connect, *scopes.list, *scopes.call, *gates):
            text = f"users' tokens hold {decisions.scope}, so each can ask about all the others"
            yield ("decisions", "scope"), f"{text}; choose a scope that only services get"
    if settings.consent and not any(tenant.client_id for tenant in settings.tenants.values()):
        left = "exchange and ID-JAG grants" if settings.takes_assertions else "exchange"
        text = f"no tenant has a client_id, so nobody can sign in; only {left} will work"
        yield ("consent",), text
    yield from _useless_assertions(settings)
    if settings.consent:
        yield from settings.consent.cautions(settings.tenants)
    yield from _about_approvals(settings)
    if settings.consent and is_redis(settings.state) and not settings.consent.encryption_key:
        yield ("consent",), "with no encryption_key, whoever can read Redis can sign tokens"


def _useless_assertions(settings: Settings) -> Faults:
    for name, tenant in settings.tenants.items():
        for id_, client in (tenant.clients or {}).items():
            key = ("tenants", name, "clients", id_, "identity_assertions")
            if client.identity_assertions and settings.consent is None:
                yield key, "identity_assertions has no effect without a consent section; add one"
            if client.identity_assertions and client.secret is None:
                yield key, f'identity_assertions has no effect until client "{id_}" has a secret'


def _about_approvals(settings: Settings) -> Faults:
    if (approvals := settings.approvals) is None:
        return
    for name, tenant in settings.tenants.items() if approvals.link is None else ():
        has_a_provider = tenant.authorization_endpoint or "://" in tenant.issuer[0]
        if not (tenant.can_sign_in and (has_a_provider or not tenant.shared_secret)):
            text = f'the people of tenant "{name}" cannot sign in to the pages of approvals'
            cure = "give it a provider and a client_id, or set approvals.link to a page of your own"
            route = "which answers by POST /approvals/v1/requests/ID"
            yield ("tenants", name), f"{text}; {cure}, {route}"
    if is_redis(settings.state) and not (settings.consent or approvals.encryption_key):
        yield ("approvals",), "with no encryption_key, whoever can read Redis can read requests"


def _shared_sources(settings: Settings) -> Faults:
    for name, entity in settings.entities.items() if len(settings.tenants) > 1 else ():
        if entity.source and not (entity.source.knows_the_tenant or entity.tenant_attribute):
            text = f"the source of {name} cannot tell tenants apart, so each gets the rows of all"
            cure = "put {tenant} in its URL, or " if entity.source.url else ""
            yield ("entities", name, "source"), f"{text}; {cure}give it a Tenant attribute"
    first: dict[object, str] = {}
    for name, tenant in settings.tenants.items():
        if (source := tenant.source) and not source.knows_the_tenant:
            rows = (source.file, source.sql, source.table, source.model, source.url)
            place = (*rows, *source.headers.values())
            if (other := first.setdefault(place, name)) != name:
                text = f'tenants "{other}" and "{name}" share a source that cannot tell them apart'
                yield ("tenants", name, "source"), f"{text}, so equal subjects get equal claims"


def _tenants(settings: Settings) -> Faults:
    if not settings.tenant_names:
        yield ("tenants",), "there is no tenant; add one, with its issuer"
    owners: dict[str, str] = {}
    for name, tenant in settings.tenants.items():
        key: Key = ("tenants", name)
        # The name ends at the first slash of User::"tenant/subject".
        if not re.fullmatch(r"\w[\w .@-]*", name):
            yield key, f'tenant name "{name}" may hold letters, digits, spaces and . _ @ - only'
        for issuer in tenant.issuer:
            if (first := owners.setdefault(issuer, name)) != name:
                # Either may be wrong, so neither may be served in the other's place.
                for blamed, other in ((name, first), (first, name)):
                    text = f'tenant "{other}" has the issuer "{issuer}" too'
                    yield ("tenants", blamed, "issuer"), text
        for field, path in (("ca_file", tenant.ca_file), ("client_key", tenant.client_key)):
            if path and not (os.path.isfile(path) or is_stand_in(path)):
                yield (*key, field), f'{field}: there is no file "{path}"'
        claims = tenant.claims
        sources: dict[Key, str | None] = {
            (field,): getattr(claims, field)
            for field in ("subject", "name", "scopes", "roles", "groups", "resource")
        }
        sources |= {("attributes", field): text for field, text in claims.attributes.items()}
        sources |= {("entitlements", field): e.claim for field, e in claims.entitlements.items()}
        for place, source in sources.items():
            if source and (fault := _broken_expression(source)):
                yield (*key, "claims", *place), fault
        for section in ("attributes", "entitlements"):
            declared = getattr(settings.principal, section)
            for field in getattr(claims, section).keys() - declared.keys():
                text = f'"{field}" is not in principal.{section}{did_you_mean(field, declared)}'
                yield (*key, "claims", section, field), text


def _broken_expression(source: str) -> str | None:
    if not re.search(r"[\[\](){}|&`'\"]", source):
        return None  # such as a URL: no expression, but a fine name for a claim
    try:
        jmespath.compile(source)
    except RecursionError:
        return "this JMESPath expression is nested too deeply"
    except JMESPathError as error:
        return f'"{source}" is not a JMESPath expression: {str(error).splitlines()[0].rstrip(":")}'
    return None


def _principal(settings: Settings) -> Faults:
    principal = settings.principal
    for name, declared in principal.attributes.items():
        key: Key = ("principal", "attributes", name)
        if name in _TAKEN_ATTRIBUTES + ESCAPES or name in principal.entitlements:
            yield key, f'the principal already has "{name}"; choose another name'
        if declared.is_entity:
            hint = did_you_mean(declared.name, SCALARS)
            yield key, f'"{declared.name}" is not one of {", ".join(SCALARS)}{hint}'
    for name, entitlement in principal.entitlements.items():
        key = ("principal", "entitlements", name)
        if name in _TAKEN_ATTRIBUTES or {name, *entitlement.permissions} & set(ESCAPES):
            yield key, f'"{name}" or one of its permissions is a reserved name; choose another'
        yield from _known_entity(settings, (*key, "entity"), entitlement.entity)


def _entities(settings: Settings) -> Faults:
    types = (*SCALARS, *BUILT_IN_ENTITIES, *settings.entities)
    for name, entity in settings.entities.items():
        key: Key = ("entities", name)
        if name in _TAKEN_TYPES and not (name in MEMBERSHIPS and entity.source):
            cure = "give it a source, or leave it out" if name in MEMBERSHIPS else ""
            yield key, f'"{name}" is a built-in type; {cure or "choose another name"}'
        for field, declared in entity.attributes.items():
            if declared.name not in types:
                text = f'unknown type "{declared.name}"{did_you_mean(declared.name, types)}'
                yield (*key, "attributes", field), text
        for parent in entity.parents:
            if parent not in entity.attributes:
                hint = did_you_mean(parent, entity.attributes)
                yield (*key, "parents"), f'parent "{parent}" is not an attribute of {name}{hint}'
            elif not entity.attributes[parent].is_entity:
                yield (*key, "parents"), f'parent "{parent}" must have an entity as its type'
            elif name in MEMBERSHIPS and entity.attributes[parent].name not in MEMBERSHIPS:
                yield (*key, "parents"), f'parent "{parent}" of a {name} must be a Group or a Role'


def _sources(settings: Settings) -> Faults:
    for name, entity in settings.entities.items():
        owners = [
            field for field, declared in entity.attributes.items() if declared.name == "Tenant"
        ]
        if entity.source and owners[1:] and "tenant" not in owners:
            text = f'{name} has several Tenant attributes; name the one that owns the row "tenant"'
            yield ("entities", name, "attributes"), text
        fields = (entity.id, *entity.attributes)
        for field in entity.source.columns.keys() - fields if entity.source else ():
            text = f'"{field}" is not an attribute of {name}{did_you_mean(field, fields)}'
            yield ("entities", name, "source", "columns", field), text


def _components(settings: Settings) -> Faults:
    for kind in ("tool", "resource", "prompt"):
        for name, component in settings.declared(kind).items():
            key: Key = (f"{kind}s", name)
            if component.resource:
                entity = component.resource.entity
                if entity not in BUILT_IN_ENTITIES:
                    yield from _known_entity(settings, (*key, "resource"), entity)
            for argument, entity in component.entities.items():
                if entity not in BUILT_IN_ENTITIES:
                    yield from _known_entity(settings, (*key, "entities", argument), entity)
            for rows in component.rows:
                yield from _known_entity(settings, (*key, "rows"), rows.entity)
                declared = settings.entities.get(rows.entity)
                if rows.load and declared and declared.source is None:
                    yield (*key, "rows"), f"load needs a source, and {rows.entity} has none"


def _actions(settings: Settings) -> Faults:
    entities = (*BUILT_IN_ENTITIES, *settings.entities)
    named: dict[Key, tuple[str, tuple[str, ...]]] = {}
    for name, action in settings.actions.items():
        key: Key = ("actions", name)
        if not name or "*" in name or name.startswith(RESERVED_PREFIXES):
            prefixes = " ".join(RESERVED_PREFIXES)
            yield key, f"an action's name cannot be empty, hold a *, or begin with: {prefixes}"
        for field in action.input.keys() & ESCAPES:
            yield (*key, "input", field), f'Cedar reserves the name "{field}"; choose another'
        named[*key, "resource"] = action.resource, entities
        named |= {(*key, "input", n): (t.name, SCALARS + entities) for n, t in action.input.items()}
    for name in settings.history.keys() & ESCAPES:
        yield ("history", name), f'Cedar reserves the name "{name}"; choose another'
    for name, entity in settings.decisions.types.items() if settings.decisions else ():
        named["decisions", "types", name] = entity, entities
        if name.casefold() == "token":
            yield ("decisions", "types", name), f'the type "{name}" stands for a relayed token'
    for key, (type_, known) in named.items():
        if type_ not in known:
            yield key, f'unknown type "{type_}"{did_you_mean(type_, known)}'


def _consent(settings: Settings) -> Faults:
    if settings.consent:
        yield from settings.consent.faults(settings.tenants, settings.left_out, settings.origin)


def _approvals(settings: Settings) -> Faults:
    if (approvals := settings.approvals) is None:
        return
    scopes, catalog = settings.scopes, settings.scopes.catalog.values()
    for_calls = {*scopes.connect, *scopes.list, *scopes.call}
    for_calls.update(*(group for component in settings.components for group in component.scopes))
    for_calls.update(*(entry.implies for entry in catalog))
    if approvals.scope in for_calls:
        text = f"a token with {approvals.scope} is refused for MCP, so no gate can ask for it"
        yield ("approvals", "scope"), f"{text} and no scope can imply it"
    for key in ("encryption_key", "sign_in") if settings.consent else ():
        if getattr(approvals, key):
            yield ("approvals", key), f"consent.{key} serves for approvals too; give it there"
    for name in approvals.sign_in.keys() - settings.tenant_names:
        text = f'there is no tenant "{name}"{did_you_mean(name, settings.tenants)}'
        yield ("approvals", "sign_in", name), text


def _known_entity(settings: Settings, key: Key, name: str) -> Faults:
    if name not in settings.entities:
        yield key, f'"{name}" is not declared under entities{did_you_mean(name, settings.entities)}'
