"""A Caller as one set of policies sees it: its User, its Plans, and which actions it is shown."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakValueDictionary

from cedarpy.pst import FrozenMap

from relayauth.audit.callers import claims_of, identity_of, token_facts_of
from relayauth.audit.fields import Fields, as_json, id_of
from relayauth.cache import Cache, memoized
from relayauth.caller import Caller
from relayauth.core.expression import Path, constants
from relayauth.core.policies import Slice
from relayauth.core.scopes import ScopeGroups
from relayauth.core.user import User, user_of
from relayauth.core.values import Entity, Value
from relayauth.policy.action import Action
from relayauth.policy.cedar.context import common_context, token_of
from relayauth.policy.engine import Engine
from relayauth.policy.needs import Needs
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW, Operation
from relayauth.policy.plans.entities import ABSENT, Entities
from relayauth.policy.plans.fold import Facts
from relayauth.policy.plans.plan import Plan, Residual
from relayauth.policy.spelling.spellings import Spellings

_MANY_ENTITLEMENTS = 250
_MOST_ACTIONS = 4096


class _Listed(NamedTuple):
    """What a list says of one action."""

    is_visible: bool
    scopes_wanted: tuple[str, ...] = ()


_HIDDEN, _VISIBLE = _Listed(False), _Listed(True)


class _Listing(dict[Action, _Listed]):
    """What a list says of each action, as far as that has been worked out.

    A listing can hide an action, and allows nothing.
    """

    __slots__ = ("__weakref__",)


_shared_listings: WeakValueDictionary[Hashable, _Listing] = WeakValueDictionary()
"""The listings that are shared by callers who differ in nothing but their subject."""

_listed_sets: Cache[User, dict[Path, Value]] = Cache(
    "entitlement_sets", 50_000, weight=lambda values: _size_of(values)
)
"""What plans know of each user. They need entitlements as real sets, so this is kept for the latest
users only."""


class Principal:
    """A Caller under one version of the policies: its User, and which actions it is shown."""

    __slots__ = (
        "__weakref__", "_own_listing", "_respelt", "_shared_listing", "audit_claims",
        "audit_identity", "caller", "client", "engine", "is_large",
        "judged_claims", "name", "shadow", "user",
    )  # fmt: skip

    def __init__(
        self,
        engine: Engine,
        caller: Caller,
        shadow: Engine | None = None,
        *,
        name: str | None = None,
    ) -> None:
        self.engine = engine
        self.caller = caller
        self.name = name
        """What people call the caller. It is for the audit log, and no policy can read it."""
        self.shadow = Principal(shadow, caller) if shadow else None
        self.client = engine.settings.client(caller.tenant, caller.client)
        self.user = user_of(engine.settings, caller)
        self.is_large = sum(map(len, caller.entitlements.values())) > _MANY_ENTITLEMENTS
        self.audit_identity = Fields(identity_of(caller, name) | {"policy_version": engine.version})
        claims, token = claims_of(caller), token_facts_of(caller)
        self.audit_claims = Fields({"principal": claims, **({"token": token} if token else {})})
        self.judged_claims = id_of(as_json(claims)) + _as_far_as_read(engine, token)
        """A mark of the claims that policies can read. With the caller's identity, it is all by
        which they can tell this caller from another."""
        self._respelt: dict[Hashable, User] = {}
        self._own_listing = _Listing()
        identity = (caller.tenant, caller.client, caller.scopes)
        key = (engine, self.user.unknowns, *identity, self.judged_claims)
        self._shared_listing = _shared_listings.setdefault(key, _Listing())

    @property
    def ceiling(self) -> frozenset[str] | None:
        """The scopes that the caller's client may hold; None for no ceiling."""
        return self.engine.settings.scopes.ceiling(self.client)

    @property
    def bare_subjects(self) -> frozenset[str]:
        """The subjects of the caller, and of the users whom the policies name, without the tenant.

        These are the users that a policy can compare a value with.
        """
        return self.engine.named_subjects(self.caller.tenant) | {self.caller.subject}

    def action(self, operation: Operation) -> Action:
        """The operation's Action, with the shared policies and those of the caller's tenant."""
        return self.engine.actions(operation).of(self.caller.tenant)

    def row_action(self, name: str, entity: str, unknown: frozenset[str] = frozenset()) -> Action:
        return self.engine.row_actions(name, entity, unknown).of(self.caller.tenant)

    def user_for(self, action: Action) -> User:
        """The User, with ids and attributes spelt like the literals in the action's policies."""
        if not (key := action.spellings.key):
            return self.user
        if key not in self._respelt:
            self._respelt[key] = _respelt(self, action.spellings)
        return self._respelt[key]

    def slice(self, action: Action) -> Slice:
        """The policies of the action that can apply to this caller."""
        return action.covering.slice_for(self.user_for(action))

    def needs(self, action: Action) -> Needs:
        return action.needs_of(self.user_for(action))

    def plan(self, action: Action, *, step_up: bool = True) -> Plan:
        """The Plan of a call. With `step_up`, scopes that the client may get are left open."""
        return _plan_of(self.slice(action), self.facts(action, {}, step_up=step_up))

    def row_plan(self, entity: str, field: str | None = None) -> Plan:
        """The Plan of `row:view`, or of `field:view` on that field."""
        action = self.row_action(ROW_VIEW if field is None else FIELD_VIEW, entity)
        values: dict[Path, Value] = {} if field is None else {("context", "field"): field}
        return _plan_of(self.slice(action), self.facts(action, values, step_up=False))

    def sees(self, action: Action) -> bool:
        """Whether some call of this caller's could be allowed."""
        return self._listed(action).is_visible

    def scopes_wanted(self, action: Action) -> tuple[str, ...]:
        """The scopes that the policies name, if they allow no call at all without more of them."""
        return self._listed(action).scopes_wanted

    def holds_scopes_of(self, action: Action) -> bool:
        return any(map(self.caller.scopes.issuperset, action.gate))

    def reachable(self, groups: ScopeGroups) -> ScopeGroups:
        """The groups that lie within the client's ceiling."""
        ceiling = self.ceiling
        return tuple(group for group in groups if ceiling is None or ceiling.issuperset(group))

    def facts(self, action: Action, values: Mapping[Path, Value], *, step_up: bool) -> Facts:
        """What is known of any request of this caller's, and `values`. Nothing is loaded yet."""
        settings, type_, user = self.engine.settings, action.resource_type, self.user_for(action)
        action_entity = Entity("Action", action.name)
        known = {**self._values_of(user), ("action",): action_entity, **values}
        if type_ == "Server":
            known["resource",] = self.engine.server
        if not step_up:
            known["context", "scopes"] = self.caller.scopes
        lineages = {
            Entity("Action", name): frozenset(Entity("Action", id_) for id_ in (name, *tags))
            for name, tags in self.engine.action_entities.items()
        }
        has_attributes = action.operation is None or type_ in settings.loadable
        return Facts(
            values=known,
            present=action.present,
            lineages=lineages | {user.entity: user.lineage, action_entity: action.lineage},
            resource_type=type_,
            unknown_parents=type_ if has_attributes and settings.parent_types.get(type_) else None,
            entities=Entities(settings, action.spellings) if settings.loadable else None,
            held=self.caller.scopes,
            ceiling=self.ceiling,
        )

    def known_at(self, now: float) -> dict[Path, Value]:
        """What the time, and the token, settle of any request's context."""
        context = common_context(self.engine.settings, self.caller, now)
        return {("context", key): value for key, value in context.items()}

    def _values_of(self, user: User) -> dict[Path, Value]:
        if (values := _listed_sets.get(user)) is None:
            values = {("principal",): user.entity, ("context", "token"): token_of(self.caller)}
            for name in self.engine.principal_attributes:
                values["principal", name] = _as_sets(user.attributes.get(name, ABSENT))
            _listed_sets.put(user, values)
        return values

    def _listed(self, action: Action) -> _Listed:
        if listed := self._shared_listing.get(action) or self._own_listing.get(action):
            return listed
        listing = self._own_listing if action.is_personal else self._shared_listing
        if len(listing) >= _MOST_ACTIONS:  # an upstream may bring new tools without end
            listing.clear()
        return listing.setdefault(action, self._work_out(action))

    def _work_out(self, action: Action) -> _Listed:
        sliced = self.slice(action)
        if not any(policy.permits for policy in sliced.policies):
            return _HIDDEN
        step_up = not self.engine.settings.scopes.hide_unscoped
        may_get_scopes = bool(self.reachable(action.gate)) and (
            step_up or self.holds_scopes_of(action)
        )
        if not may_get_scopes:
            return _HIDDEN
        if self._is_possible(action, sliced, step_up=False):
            return _VISIBLE
        if not (
            step_up
            and "scopes" in sliced.context_keys
            and self._is_possible(action, sliced, step_up=True)
        ):
            return _HIDDEN
        named = set(constants(self.plan(action).condition))
        return _Listed(True, tuple(scope for scope in sliced.scopes if scope in named))

    def _is_possible(self, action: Action, sliced: Slice, *, step_up: bool) -> bool:
        """`plan(action).possible()`, with the part that callers share worked out once."""
        facts, split = self.facts(action, {}, step_up=step_up), _split(sliced)
        key = (self.caller.scopes, self.ceiling, step_up, action.present_as_key)
        if (is_avoidable := split.avoidable.get(key)) is None:
            plan = _plan_of(split.free_forbids, facts)
            is_avoidable = split.avoidable.put(key, plan.satisfiable(plan.unforbidden))
        return is_avoidable and _plan_of(split.rest, facts).possible()


class _Split(NamedTuple):
    """A Slice in two parts, so that callers can share the work on one of them.

    Whether a call can escape the `free_forbids` is much the same question for every caller.
    """

    free_forbids: Slice
    """The forbids that read only parts of the context which the rest do not read."""
    rest: Slice
    avoidable: Cache[Hashable, bool]


@memoized("split_slices", 4096)
def _split(sliced: Slice) -> _Split:
    paths = {
        policy: {node.path[:3] for node in Slice((policy,)).reads} for policy in sliced.policies
    }
    free = {
        policy
        for policy, read in paths.items()
        if not policy.permits and all(map(_is_of_the_call, read))
    }
    while True:
        others = {path for policy in paths.keys() - free for path in paths[policy]}
        if not (tied := {policy for policy in free if _overlap(paths[policy], others)}):
            break
        free -= tied
    return _Split(
        Slice(tuple(policy for policy in sliced.policies if policy in free)),
        Slice(tuple(policy for policy in sliced.policies if policy not in free)),
        Cache("avoidable_forbids", 64),
    )


def _is_of_the_call(path: Path) -> bool:
    return path[0] == "context" and path[1:2] not in ((), ("token",))


def _as_far_as_read(engine: Engine, token: dict[str, object]) -> str:
    """The facts of a token as text, as far as policies read them.

    Nearly every caller has an `auth_time` of their own, and few policies read it.
    """
    names = engine.principal_attributes
    if "token" not in names:
        return ""
    return repr({name: token[name] for name in token if name != "auth_time" or name in names})


def _overlap(paths: set[Path], others: set[Path]) -> bool:
    """Whether a path of one set begins with a path of the other."""
    return any(path[: len(other)] == other[: len(path)] for path in paths for other in others)


def _plan_of(sliced: Slice, facts: Facts) -> Plan:
    return Plan.of((Residual(policy, policy.condition) for policy in sliced.policies), facts)


def _as_sets(attribute: Value) -> Value:
    if not isinstance(attribute, FrozenMap):
        return attribute
    return FrozenMap((permission, frozenset(held)) for permission, held in attribute.items())


def _size_of(values: dict[Path, Value]) -> int:
    records = (value for value in values.values() if isinstance(value, FrozenMap))
    parts = (part for record in records for part in record.values())
    return 100 + sum(len(part) for part in parts if isinstance(part, frozenset))


def _respelt(principal: Principal, spellings: Spellings) -> User:
    settings, caller = principal.engine.settings, principal.caller
    entitlements = dict(caller.entitlements)
    for name, declared in settings.principal.entitlements.items():
        if declared.entity in spellings.ids and name in entitlements:
            entitlements[name] = _with_ids_respelt(entitlements[name], declared.entity, spellings)
    user = user_of(settings, replace(caller, entitlements=entitlements))
    return replace(
        user,
        entity=spellings.entity(user.entity),
        lineage=frozenset(map(spellings.entity, user.lineage)),
        attributes={name: spellings.value(name, value) for name, value in user.attributes.items()},
    )


def _with_ids_respelt(
    granted: Mapping[str, frozenset[str]], type_: str, spellings: Spellings
) -> Mapping[str, frozenset[str]]:
    respelt: dict[str, frozenset[str]] = {}
    for written, permissions in granted.items():
        id_ = spellings.id(type_, written)
        respelt[id_] = respelt[id_] | permissions if id_ in respelt else permissions
    return granted if respelt == granted else respelt
