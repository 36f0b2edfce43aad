"""What differs between two configurations: requests, and settings that the solver cannot judge."""

import dataclasses
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import permutations, product
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from relayauth.access.decision import Decision
from relayauth.caller import Caller
from relayauth.config.settings import Settings
from relayauth.config.state import is_redis
from relayauth.config.text import files_below, read_text
from relayauth.review.callers import caller_as_json
from relayauth.review.project import Project

CONNECT, LIST = "connect", "tools/list"

Key = tuple[str, ...]


def _keys(*patterns: str) -> list[Key]:
    return [
        key for pattern in patterns for key in product(*(s.split("|") for s in pattern.split(".")))
    ]


_RANKS = {"allow": 4, "confirm": 3, "challenge": 2, "approval": 1}
_READ = ("file", "ca_file")
"""The keys of files whose contents bear on access."""
_SOLVED = _keys(
    "server|policies",
    "principal.roles|attributes|entitlements",
    "entities.*.parents|guarded",
    "scopes.connect|list|call",
    "scopes.catalog.*.implies|confirm|resource_required",
    "tools|resources|prompts.*.scopes|resource|rows|bind|tags|confirm",
    "tenants.*.clients.*.max_scopes|allowed_resources|denied_resources",
)
_HARMLESS = _keys(
    "shadow|audit|row_filter",
    "scopes.step_up",
    "scopes.catalog.*.description|high_risk",
    "tenants.*.timeout",
    "tenants.*.claims.name",
    "tools|resources|prompts.*.audit",
    "approvals.notify|link",
    "tenants.*.clients.*.step_up",
)


def rank(answer: Decision) -> tuple[int, int]:
    """How near an answer comes to giving access. A greater rank is nearer."""
    outcome = "approval" if answer.approvals else answer.outcome
    return _RANKS.get(outcome, 0), -answer.approvals


@dataclass(frozen=True, kw_only=True)
class ExampleRequest:
    """One request that the old and the new configuration answer differently.

    It has the caller, the action and its arguments, and the time, entities and history values that
    the policies read.
    """

    action: str
    caller: Caller
    has_token: bool = True
    arguments: Mapping[str, Any] | None = None
    confirmed: bool = False
    approvals: int = 0
    requester: str | None = None
    """The subject whose call is to be approved. Only an `approve:` action has one."""
    time: str | None = None
    """The time of the request. It is given only where a policy reads it."""
    entity: str | None = None
    row: Mapping[str, Any] | None = None
    field: str | None = None
    entities: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    """The entities that are loaded for the request, by type and id."""
    history: Mapping[str, object] = dataclasses.field(default_factory=dict)
    """The values of the histories that policies read, as JSON."""


@dataclass(frozen=True, slots=True)
class Change:
    """A request, with the different answers that it gets before and after a change."""

    request: ExampleRequest
    before: Decision
    after: Decision
    note: str = ""
    calls: int | None = None
    """How many recorded calls this change stands for; None for a request that the solver found."""

    @property
    def widens(self) -> bool:
        return rank(self.after) > rank(self.before) or self.before.outcome == "hidden"

    def as_json(self) -> dict[str, Any]:
        return vars(self.request) | {
            "caller": caller_as_json(self.request.caller),
            "before": self.before.as_json(),
            "after": self.after.as_json(),
            "note": self.note,
            "calls": self.calls,
        }


@dataclass
class Difference:
    """All that a comparison of two configurations has found."""

    changes: list[Change] = field(default_factory=list)
    settings: list[str] = field(default_factory=list)
    """Changed keys that bear on access, and that the solver cannot judge."""
    unfinished: list[str] = field(default_factory=list)
    """What is undecided, each with the reason."""
    actions: int = 0
    searches: int = 0
    snapshots: dict[str, list[str]] = field(default_factory=dict)
    """How each upstream's snapshot differs, as lines of text."""

    @property
    def proved(self) -> bool:
        """Whether nothing can differ but through the changes that are listed."""
        return not (self.settings or self.unfinished)

    def __bool__(self) -> bool:
        return bool(self.changes or self.settings or self.unfinished)


def other_changes(old: Settings, new: Settings, checks_scopes: bool) -> list[str]:
    """The keys of the changed settings that the solver cannot judge.

    Only the keys are given, as a value may be a secret. A key that is not known to be harmless
    counts.
    """
    before, after = (dict(_leaves(side, ())) for side in (old, new))
    # A tenant that comes or goes is reported whole, as a caller who can or cannot connect.
    whole = {("tenants", name) for name in old.tenants.keys() ^ new.tenants.keys()}
    changed = [k for k in before | after if not _is_same(k, before.get(k), after.get(k), old, new)]
    changed += (key for key, _ in _variables(old) ^ _variables(new))
    changed += [*_claims_read_otherwise(old, new), *_loaded_otherwise(old, new)]
    # A caller's own query may need any scope, and one of them lets a service ask over AuthZEN.
    changed += _other_scopes(old, new) if checks_scopes or new.graphql or new.decisions else ()
    named = [key for key in changed if key[:2] not in whole]
    if new.decisions:  # a tenant that cannot connect may still ask over AuthZEN
        named += whole
    named += [("actions", name) for name in old.actions.keys() ^ new.actions.keys()]
    return sorted(set(map(".".join, named)))


def _is_same(key: Key, before: Any, after: Any, old: Settings, new: Settings) -> bool:
    """Whether a setting has the same value on both sides.

    Two different paths may also be the same, if they lead the same way from their configs.
    """
    if before == after or not (isinstance(before, Path) and isinstance(after, Path)):
        return bool(before == after)
    if key[-1] == "file":
        return True  # the manifests have its rows
    is_read = key[-1] in _READ and before.is_file() and after.is_file()
    if is_read and len({path.read_bytes().replace(b"\r\n", b"\n") for path in (before, after)}) > 1:
        return False
    return os.path.relpath(before, old.path.parent) == os.path.relpath(after, new.path.parent)


def files_read(settings: Settings) -> list[object]:
    return [value for key, value in _leaves(settings, ()) if key[-1] in _READ]


def _variables(settings: Settings) -> set[tuple[Key, str]]:
    """The settings that read the environment, each as it is written.

    Two that have one value here may have two where the server runs.
    """
    return {
        (key, text)
        for place, text in settings.variables.items()
        if not _is_among(key := tuple(step for step in place if isinstance(step, str)), _HARMLESS)
    }


def _is_among(key: Key, patterns: list[Key]) -> bool:
    """Whether a key matches one of the patterns, or lies below a key that does."""
    return any(
        len(key) >= len(pattern) and all(map(fnmatchcase, key, pattern)) for pattern in patterns
    )


def declared_otherwise(old: Project, new: Project, known: list[str]) -> Iterator[str]:
    """The settings that the solver cannot judge and that differ for some action.

    They are compared for each action, since which entries match it can change while no entry does.
    """
    loadable = new.settings.loadable
    for name in sorted(old.actions.keys() & new.actions.keys()):
        was, now = old.actions[name].declared, new.actions[name].declared
        key = f"{new.operations[name].kind}s.{new.operations[name].name}"
        for setting in ("entities", "rate_limit", "show_errors"):
            is_named = any(changed.startswith(f"{key}.{setting}") for changed in known)
            if getattr(was, setting) != getattr(now, setting) and not is_named:
                yield f"{key}.{setting}"
        before, after = was.resource, now.resource
        is_open = before and after and (before.id or after.id or after.entity in loadable)
        if (is_open or new.settings.decisions) and before != after:  # AuthZEN names its type
            yield f"{key}.resource"
        loaded = [{rows.entity for rows in declared.rows if rows.load} for declared in (was, now)]
        if _spared(old, name) != _spared(new, name) or loaded[0] != loaded[1]:
            yield f"{key}.rows"


def _spared(project: Project, name: str) -> set[tuple[Key, Key, str]]:
    """The guarded fields that both outer rows and the rows inside them judge for themselves.

    A guard reaches into inner rows, unless they guard that field too. The solver's terms judge rows
    apart, and so would miss a change in this.
    """
    types = project.settings.entities
    return {
        (outer.path, inner.path, field)
        for outer, inner in permutations(project.actions[name].declared.rows, 2)
        if inner.path[: len(outer.path)] == outer.path
        for field in {*types[outer.entity].guarded} & {*types[inner.entity].guarded}
    }


def _claims_read_otherwise(old: Settings, new: Settings) -> Iterator[Key]:
    """The keys of `principal` whose change makes the same claims give another caller.

    The solver makes up callers, not claims, so the same claims must give the same caller.
    """
    was, now = old.principal, new.principal
    for name in was.attributes.keys() & now.attributes.keys():
        if was.attributes[name].cedar != now.attributes[name].cedar:
            yield "principal", "attributes", name
    for name in was.entitlements.keys() & now.entitlements.keys():
        claims = (tenant.claims.entitlements.get(name) for tenant in new.tenants.values())
        is_same = {*was.entitlements[name].permissions} == {*now.entitlements[name].permissions}
        if not is_same and any(claim and claim.pattern for claim in claims):
            yield "principal", "entitlements", name, "permissions"


def _loaded_otherwise(old: Settings, new: Settings) -> Iterator[Key]:
    """The keys whose change alters how entities are loaded, or what a GraphQL query needs.

    The solver makes up entities, for one way of naming and nesting them, and reads no file.
    """
    if "Role" in new.loadable and old.principal.roles != new.principal.roles:
        yield "principal", "roles"  # the source may put an implied role in more
    if _free_schema(old) != _free_schema(new):
        yield "graphql", "schema"
    for name in old.loadable & new.loadable:
        if set(old.entities[name].parents) != set(new.entities[name].parents):
            yield "entities", name, "parents"


def _other_scopes(old: Settings, new: Settings) -> Iterator[Key]:
    """The changed keys that may put other scopes in force.

    They matter where something beside the policies reads the scopes.
    """
    places: dict[Key, tuple[Any, Any]] = {
        ("scopes", "catalog"): (old.scopes.catalog, new.scopes.catalog)
    }
    for name in new.tenants.keys() & old.tenants.keys():
        places["tenants", name, "clients"] = old.tenants[name].clients, new.tenants[name].clients
    for key, sides in places.items():
        was, now = (side and (side.keys(), dict(_leaves(side, key, _HARMLESS))) for side in sides)
        if was != now:
            yield key


def _free_schema(settings: Settings) -> list[str]:
    """The texts of the GraphQL schema, if callers may send queries of their own.

    The schema says what scopes such a query needs.
    """
    if not (settings.graphql and settings.graphql.arbitrary_operations):
        return []
    place = settings.graphql.schema_file
    paths = files_below(place, ".graphql", ".gql") if place.is_dir() else [place]
    return sorted(map(read_text, paths))


def _leaves(
    value: object, key: Key, but: list[Key] = _SOLVED + _HARMLESS
) -> Iterator[tuple[Key, object]]:
    if _is_among(key, but):
        return
    if isinstance(value, BaseModel):
        for name, info in type(value).model_fields.items():
            if (inner := getattr(value, name)) != info.default:
                yield from _leaves(inner, (*key, name), but)
        if len(key) == 1 and Settings.model_fields[key[0]].default is None:
            yield key, True  # an empty section may turn a feature on
    elif isinstance(value, dict):
        for name, inner in value.items():
            yield from _leaves(inner, (*key, name), but)
    elif isinstance(value, tuple) and key[-1] in ("issuer", "audience", "verify", "algorithms"):
        yield key, frozenset(value)
    elif key == ("state",) and not is_redis(str(value)):
        yield key, Path(str(value))
    else:
        yield key, value
