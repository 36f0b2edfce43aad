"""A Caller as one set of policies sees it: its Cedar entity and its Plans, each made once."""

import json
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import cedarpy
from cedarpy.pst import FrozenMap

from relayauth.audit.log import Fields, claims_of, identity_of
from relayauth.caller import Caller
from relayauth.config.model import BUILT_IN_ENTITIES
from relayauth.core.expression import Path, constants
from relayauth.core.values import Entity, UnfitError, Value, converter, to_json
from relayauth.policy.action import Action, Slice, remember, slice_of
from relayauth.policy.cedar.files import Policy
from relayauth.policy.engine import Engine
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW, ScopeGroups
from relayauth.policy.plans.entities import ABSENT, Entities, uid
from relayauth.policy.plans.fold import Facts
from relayauth.policy.plans.plan import Plan, Residual
from relayauth.policy.plans.worst_case import unknowns_of

_MOST_STORES = 4
_MANY_ENTITIES = 200

_encode = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode

Store = cedarpy.Entities | str
"""Or why Cedar refused them."""


@dataclass(eq=False)
class _Profile:
    """What callers have in common who differ in nothing but their subject."""

    attributes: dict[str, Value]
    memory: dict[Hashable, Any] = field(default_factory=dict)
    respelt: dict[Hashable, dict[str, Value]] = field(default_factory=dict)
    """By `Spellings.key`, the attributes that those spellings change."""


_profiles: WeakValueDictionary[Hashable, _Profile] = WeakValueDictionary()


class _StoreKey(NamedTuple):
    """All that the principal's entity for Cedar is made from."""

    attributes: frozenset[str]
    parents: frozenset[Entity]
    spellings: Hashable


@dataclass(frozen=True, slots=True)
class Response:
    """Cedar's answer. An evaluation error denies, though Cedar alone would skip that policy."""

    allowed: bool
    policies: tuple[Policy, ...]
    error: str | None = None


class Principal:
    def __init__(self, engine: Engine, caller: Caller, shadow: Engine | None = None) -> None:
        self.engine = engine
        self.caller = caller
        self.shadow = Principal(shadow, caller) if shadow else None
        self.identity = object()
        """For cache keys that must not keep all of this alive."""
        settings = engine.settings
        self.client = settings.client(caller.tenant, caller.client)
        self.ceiling = settings.scopes.ceiling(self.client)
        self.entity = Entity("User", f"{caller.tenant}/{caller.subject}")
        parents = [Entity("Tenant", caller.tenant)]
        parents += [Entity("Role", name) for name in caller.roles]
        parents += [Entity("Group", name) for name in caller.groups]
        self._parents = frozenset(parents)
        self.lineage = self._parents | {self.entity}
        self._is_large = sum(map(len, caller.entitlements.values())) > 250
        self._entities: dict[Hashable, cedarpy.Entities] = {}
        self._unknowns = unknowns_of(settings, caller)
        self._slices: dict[Action, Slice] = {}
        self._memory: dict[Hashable, Any] = {}
        key = (
            engine,
            self._parents,
            self._unknowns,
            caller.client,
            caller.scopes,
            tuple((name, *held.items()) for name, held in caller.entitlements.items()),
            tuple(caller.attributes.items()),
        )
        self._profile = _profiles.get(key) or _profiles.setdefault(
            key, _Profile(self._attributes())
        )

    @cached_property
    def audit_identity(self) -> Fields:
        return Fields(**identity_of(self.caller), policy_version=self.engine.version)

    @cached_property
    def audit_claims(self) -> Fields:
        return Fields(principal=claims_of(self.caller))

    def slice(self, action: Action) -> Slice:
        """The policies of the action that can apply to this caller."""
        if (found := self._slices.get(action)) is None:
            policies: Any = action.policies_of(self.caller.tenant)
            if unknowns := self._unknowns:
                policies = (self.engine.at_worst(one, unknowns) for one in policies)
            # Cedar tests the principal first, so one that fails there can neither apply nor fail.
            lineage = self._as_spelt(action)[1]
            mine = (
                policy
                for policy in policies
                if policy.principal is None or policy.principal in lineage
            )
            found = remember(self._slices, action, slice_of(tuple(mine)))
        return found

    def plan(self, action: Action, *, step_up: bool = True) -> Plan:
        """The Plan of a call. With `step_up`, scopes that the client may get are left open."""
        return self._plan(action, self.slice(action), {}, step_up=step_up)

    def row_plan(
        self, entity: str, field: str | None = None, unknown: frozenset[str] = frozenset()
    ) -> Plan:
        """The Plan of `row:view`, or of `field:view` on that field."""
        action = self.engine.row_action(ROW_VIEW if field is None else FIELD_VIEW, entity, unknown)
        memory = self.memory(action)
        if (plan := memory.get((action, field))) is None:
            values: dict[Path, Value] = {} if field is None else {("context", "field"): field}
            plan = self._plan(action, self.slice(action), values, step_up=False)
            remember(memory, (action, field), plan)
        return plan

    def memory(self, action: Action) -> dict[Hashable, Any]:
        """The Plan's cache, shared by callers with equal claims unless a policy reads who asks."""
        return self._memory if self.slice(action).personal else self._profile.memory

    def sees(self, action: Action) -> bool:
        """Whether some call of this caller's could be allowed."""
        memory = self.memory(action)
        if (visible := memory.get(action)) is None:
            visible = remember(memory, action, self._could_use(action))
        return bool(visible)

    def scopes_wanted(self, action: Action) -> tuple[str, ...]:
        """The scopes that the policies name, if they allow no call at all without more of them."""
        if not self.slice(action).scopes:
            return ()
        memory, key = self.memory(action), (action, "scopes")
        if (wanted := memory.get(key)) is None:
            wanted = ()
            if not self._possible(action, step_up=False):
                named = set(constants(self.plan(action).condition))
                wanted = tuple(scope for scope in self.slice(action).scopes if scope in named)
            remember(memory, key, wanted)
        return wanted

    def holds_scopes_of(self, action: Action) -> bool:
        return any(map(self.caller.scopes.issuperset, action.gate))

    def reachable(self, groups: ScopeGroups) -> ScopeGroups:
        """The groups that lie within the client's ceiling."""
        return tuple(g for g in groups if self.ceiling is None or self.ceiling.issuperset(g))

    def store(
        self, action: Action, named: Iterable[Entity], more: Iterable[Mapping[str, Any]] = ()
    ) -> Store:
        """Cedar's entities for a request: this caller, and `more`, which are in Cedar's JSON.

        `named` are the entities that the request and `more` refer to.
        """
        sliced, added = self.slice(action), list(more)
        if sliced.names_actions:
            tags = {**self.engine.action_entities, action.name: action.tags}
            added += [_action_entity(name, parents) for name, parents in tags.items()]
        key = self._key(action, named)
        try:
            if len(added) > _MANY_ENTITIES:  # adding to a store would hold the interpreter's lock
                whole = _encode([self._user(action, key), *added])
                return cedarpy.Entities.from_json_str(whole, release_gil=True)
            if (entities := self._entities.get(key)) is None:
                user = _encode([self._user(action, key)])
                entities = cedarpy.Entities.from_json_str(user, release_gil=self._is_large)
                remember(self._entities, key, entities, _MOST_STORES)
            return entities.with_added_json_str(_encode(added)) if added else entities
        except ValueError as error:  # a row that a source has among its own ancestors
            return " ".join(str(error).split())

    def ask(
        self,
        action: Action,
        resource: Entity,
        context: Mapping[str, Any],
        store: Store | None = None,
        sliced: Slice | None = None,
    ) -> Response:
        """Cedar's own decision. `context` is in Cedar's JSON."""
        sliced = sliced or self.slice(action)
        entities = self.store(action, [resource]) if store is None else store
        if isinstance(entities, str):
            return Response(False, (), entities)
        request: dict[str, object] = {
            "principal": uid(self._as_spelt(action)[0]),
            "action": {"type": "Action", "id": action.name},
            "resource": uid(resource),
        }
        if context:
            request["context"] = _encode(context)
        result = cedarpy.is_authorized(request, sliced.cedar, entities)
        if errors := result.diagnostics.errors:
            failed = [
                one for i, one in enumerate(sliced.policies) if f"policy `{i}`" in str(errors)
            ]
            return Response(False, tuple(failed), errors[0].split("`: ", 1)[-1])
        indexes = sorted(map(int, result.diagnostics.reasons))
        return Response(result.allowed, tuple([sliced.policies[index] for index in indexes]))

    def is_slow_to_ask(self, action: Action) -> bool:
        """Whether giving this caller to Cedar would take long enough to hold up other requests."""
        return self._is_large and self._key(action, ()) not in self._entities

    def _key(self, action: Action, named: Iterable[Entity]) -> _StoreKey:
        engine = self.engine
        read = self.slice(action).attribute_names if self._is_large else engine.principal_attributes
        entity, lineage = self._as_spelt(action)
        is_respelt = lineage is not self.lineage
        return _StoreKey(
            read.intersection(self._profile.attributes),
            lineage - {entity}
            if is_respelt
            else self._parents.intersection(named) - engine.named_entities,
            action.spellings.key if is_respelt or self._respelt(action) else None,
        )

    def _user(self, action: Action, key: _StoreKey) -> dict[str, Any]:
        """With only what can be tested, since Cedar copies all of it for each row.

        A role or group can be tested only if a policy, the call or an entity names it.
        """
        held = self._profile.attributes | {"subject": self.caller.subject} | self._respelt(action)
        parents = key.parents | (self._parents & self.engine.named_entities)
        return {
            "uid": uid(self._as_spelt(action)[0]),
            "attrs": {name: to_json(held[name]) for name in (*key.attributes, "subject")},
            "parents": [uid(one) for one in {*parents, Entity("Tenant", self.caller.tenant)}],
        }

    def _as_spelt(self, action: Action) -> tuple[Entity, frozenset[Entity]]:
        """The caller's entity and all that it is in, as the action spells users and groups."""
        spellings = action.spellings
        if not spellings.ids or spellings.ids.keys().isdisjoint(BUILT_IN_ENTITIES):
            return self.entity, self.lineage
        if (found := self._lineages.get(spellings.key)) is None:
            found = spellings.entity(self.entity), frozenset(map(spellings.entity, self.lineage))
            remember(self._lineages, spellings.key, found)
        return found

    @cached_property
    def _lineages(self) -> dict[Hashable, tuple[Entity, frozenset[Entity]]]:
        return {}

    def _respelt(self, action: Action) -> dict[str, Value]:
        """The attributes that the action's policies see in another spelling than the claims'."""
        spellings, profile = action.spellings, self._profile
        if not spellings.key:
            return {}
        if (changed := profile.respelt.get(spellings.key)) is None:
            spelt = {name: spellings.value(name, one) for name, one in profile.attributes.items()}
            changed = {name: one for name, one in spelt.items() if one != profile.attributes[name]}
            remember(profile.respelt, spellings.key, changed)
        subject = spellings.value("subject", self.caller.subject)
        return changed if subject == self.caller.subject else changed | {"subject": subject}

    def _attributes(self) -> dict[str, Value]:
        caller, declared = self.caller, self.engine.settings.principal
        attributes: dict[str, Value] = {"tenant": Entity("Tenant", caller.tenant)}
        if caller.client is not None:
            attributes["client"] = caller.client
        read = self.engine.principal_attributes
        for name in read.intersection(caller.attributes, declared.attributes):
            type_ = declared.attributes[name]
            with suppress(UnfitError):  # it is unknown, and no policy that is left reads it
                attributes[name] = converter(type_.name, many=type_.many)(caller.attributes[name])
        for name in read.intersection(declared.entitlements):
            type_name, held = declared.entitlements[name].entity, caller.entitlements.get(name, {})
            things = {Entity(type_name, id_): granted for id_, granted in held.items()}
            attributes[name] = FrozenMap(
                (one, frozenset([thing for thing, granted in things.items() if one in granted]))
                for one in declared.entitlements[name].permissions
            )
        return attributes

    @cached_property
    def _facts(self) -> dict[Path, Value]:
        values: dict[Path, Value] = {
            ("principal", name): self._profile.attributes.get(name, ABSENT)
            for name in self.engine.principal_attributes
        }
        return values | {("principal", "subject"): self.caller.subject}

    def _plan(
        self, action: Action, sliced: Slice, values: Mapping[Path, Value], *, step_up: bool
    ) -> Plan:
        facts = self.facts(action, values, step_up=step_up)
        return Plan.of((Residual(one, one.condition) for one in sliced.policies), facts)

    def facts(self, action: Action, values: Mapping[Path, Value], *, step_up: bool) -> Facts:
        """What is known of any request of this caller's, and `values`. Nothing is loaded yet."""
        settings, type_ = self.engine.settings, action.resource_type
        is_known = action.operation is None or type_ in settings.loadable
        me = Entity("Action", action.name)
        respelt: dict[Path, Value] = {
            ("principal", name): value for name, value in self._respelt(action).items()
        }
        entity, lineage = self._as_spelt(action)
        known = {**self._facts, **respelt, ("principal",): entity, ("action",): me, **values}
        if action.resource_type == "Server":
            known["resource",] = self.engine.server
        if not step_up:
            known["context", "scopes"] = self.caller.scopes
        lineages = {entity: lineage, me: action.lineage}
        for name, tags in self.engine.action_entities.items():
            lineage = frozenset(Entity("Action", one) for one in (name, *tags))
            lineages.setdefault(Entity("Action", name), lineage)
        return Facts(
            values=known,
            present=action.present,
            lineages=lineages,
            resource_type=action.resource_type,
            unknown_parents=type_ if is_known and settings.parent_types.get(type_) else None,
            entities=Entities(settings, action.spellings) if settings.loadable else None,
            held=self.caller.scopes,
            ceiling=self.ceiling,
        )

    def _could_use(self, action: Action) -> bool:
        if not any(policy.permits for policy in self.slice(action).policies):
            return False
        step_up = not self.engine.settings.scopes.hide_unscoped
        held = self.caller.scopes
        usable = [g for g in self.reachable(action.gate) if step_up or held.issuperset(g)]
        return bool(usable) and self._possible(action, step_up=step_up)

    def _possible(self, action: Action, *, step_up: bool) -> bool:
        """`plan(action).possible()`, with the part that callers share worked out once."""
        sliced = self.slice(action)  # which other actions may share
        key = (self.caller.scopes, self.ceiling, step_up, action.present_as_key)
        rest, free = sliced.parts
        if (avoidable := sliced.avoidable.get(key)) is None:
            plan = self._plan(action, free, {}, step_up=step_up)
            avoidable = remember(sliced.avoidable, key, plan.satisfiable(plan.unforbidden), 64)
        return avoidable and self._plan(action, rest, {}, step_up=step_up).possible()


def _action_entity(name: str, tags: tuple[str, ...]) -> dict[str, Any]:
    parents = [uid(Entity("Action", tag)) for tag in tags]
    return {"uid": uid(Entity("Action", name)), "attrs": {}, "parents": parents}
