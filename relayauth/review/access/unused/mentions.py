"""Which grants a policy can look at, and which of them it can hold against their holder."""

from collections.abc import Iterable, Iterator
from functools import reduce
from operator import or_

from relayauth.config.settings import Settings
from relayauth.core.expression import (
    PRINCIPAL,
    SCOPES,
    And,
    Attribute,
    Binary,
    Const,
    Expr,
    If,
    In,
    Not,
    Or,
    Read,
    SetLiteral,
    Unary,
    constants,
    operands_of,
    walk,
)
from relayauth.core.values import Entity
from relayauth.policy.action import Action
from relayauth.policy.engine import Engine
from relayauth.review.access.unused.grants import (
    ALL_SCOPES,
    NO_GRANTS,
    GrantKind,
    Privilege,
    Privileges,
    scopes_named,
)

_KIND_OF_TYPE: dict[str, GrantKind] = {"Role": "role", "Group": "group"}


def read_by(action: Action, tenant: str) -> Privileges:
    """Return the grants that a decision on the action can depend on."""
    settings = action.settings
    gates = scopes_named(*settings.scopes.connect, *(own for group in action.gate for own in group))
    conditions = (policy.condition for policy in action.policies_of(tenant))
    return _joined([gates, *(_read_in(settings, condition) for condition in conditions)])


def held_against(engine: Engine, tenant: str) -> Privileges:
    """Return the grants whose removal could give more access, such as a role in a forbid."""
    settings, found = engine.settings, list[Privileges]()
    for policy in engine.policies.policies:
        if policy.tenant in (None, tenant):
            found += _against(settings, policy.condition, is_wanted=policy.permits)
    for pair in engine.histories.conditions.values():  # these decide what counts towards a budget
        found += [_read_in(settings, policy.condition) for policy in pair]
    return _joined(found)


def _against(settings: Settings, expr: Expr, *, is_wanted: bool) -> Iterator[Privileges]:
    """Yield the grants in an expression that can count against their holder.

    `is_wanted` says whether the caller is better off if the expression is true.
    """
    match expr:
        case And(operands) | Or(operands):
            for operand in operands:
                yield from _against(settings, operand, is_wanted=is_wanted)
        case Not(operand):
            yield from _against(settings, operand, is_wanted=not is_wanted)
        case If(test, then, otherwise):
            yield _read_in(settings, test)
            for branch in (then, otherwise):
                yield from _against(settings, branch, is_wanted=is_wanted)
        case Unary("is_empty", Read()) if not is_wanted:
            pass
        case In(member, target) if is_wanted and not isinstance(target, If):
            yield _read_in(settings, member)
        case Binary("contains" | "contains_all", Read(), sought) if is_wanted:
            yield _read_in(settings, sought)
        case Binary("contains_any", Read() | SetLiteral(), Read() | SetLiteral()) if is_wanted:
            pass
        case _:
            yield _read_in(settings, expr)


def _read_in(settings: Settings, expr: Expr) -> Privileges:
    match expr:
        case In(member, target) if PRINCIPAL in walk(member):
            return _memberships(settings, target) | _read_in(settings, target)
        case Binary("contains" | "contains_all" | "contains_any", Read(), sought) if (
            _is_written_out(sought)
        ):
            return _only(_read_in(settings, expr.left), sought)
        case Binary("contains_any", sought, Read()) if _is_written_out(sought):
            return _only(_read_in(settings, expr.right), sought)
        case Read(("context",)):
            return ALL_SCOPES
        case Read() if expr == SCOPES:
            return ALL_SCOPES
        case Read(("principal", *names)) if names:
            return _attribute(settings, *names[:2])
        case Attribute(owner, name) if PRINCIPAL in walk(owner):
            return _attribute(settings, name) | _read_in(settings, owner)
    return _joined(_read_in(settings, operand) for operand in operands_of(expr))


def _attribute(settings: Settings, name: str, permission: str | None = None) -> Privileges:
    if name == "groups" and settings.principal.has_built_in_groups:
        return Privileges(kinds=frozenset(["group"]))
    if (declared := settings.principal.entitlements.get(name)) is None:
        return NO_GRANTS
    permissions = [permission] if permission else declared.permissions
    return Privileges(
        families=frozenset(Privilege("entitlement", "", name, own) for own in permissions)
    )


def _only(searched: Privileges, sought: Expr) -> Privileges:
    """Narrow the grants of a searched set to those that the policy looks for by name."""
    names = [value.id if isinstance(value, Entity) else str(value) for value in constants(sought)]
    families = [*searched.families, *(Privilege(kind, "") for kind in searched.kinds)]
    return Privileges(
        frozenset(family._replace(name=name) for family in families for name in names)
    )


def _memberships(settings: Settings, target: Expr) -> Privileges:
    """Return the roles and groups that `principal in target` can ask about."""
    if _is_written_out(target):
        entities = (value for value in constants(target) if isinstance(value, Entity))
        named = (own for own in entities if own.type in _KIND_OF_TYPE)
        return Privileges(frozenset(Privilege(_KIND_OF_TYPE[own.type], own.id) for own in named))
    types = set(_KIND_OF_TYPE)
    if isinstance(target, Read) and target.path[0] == "resource" and target.path[1:]:
        attributes = (
            entity.attributes.get(target.path[-1]) for entity in settings.entities.values()
        )
        types &= {declared.name for declared in attributes if declared}
    return Privileges(kinds=frozenset(_KIND_OF_TYPE[type_] for type_ in types))


def _is_written_out(expr: Expr) -> bool:
    return all(isinstance(node, Const | SetLiteral) for node in walk(expr))


def _joined(parts: Iterable[Privileges]) -> Privileges:
    return reduce(or_, parts, NO_GRANTS)
