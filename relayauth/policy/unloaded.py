"""Tests of entities that are never loaded. Cedar validates them, and then finds them false.

A call knows its resource by id alone, and a row knows its own attributes and parents but not
theirs. A forbid that looked further would never apply, and nobody would notice.
"""

from collections.abc import Iterator, Mapping

from relayauth.config.fields import closure
from relayauth.config.settings import Settings
from relayauth.errors import Finding
from relayauth.policy.action import Action
from relayauth.policy.expression import (
    Const,
    Expr,
    Has,
    Op,
    Read,
    constants,
    tests_that_matter_if,
    walk,
)
from relayauth.policy.fold import Facts, fold
from relayauth.policy.sources import Policy
from relayauth.policy.values import Entity


def unloaded_entities(settings: Settings, action: Action) -> Iterator[Finding]:
    entity, is_call = settings.entities.get(action.resource_type), action.operation is not None
    if not (entity and entity.attributes) and action.resource_type != "User":
        return
    me, type_ = Entity("Action", action.name), action.resource_type
    facts = Facts(
        values={("action",): me},
        lineages={me: action.lineage},
        present=action.present,
        resource_type=type_,
        unknown_parents=type_,
    )
    known = f"only the {type_} itself is loaded"
    cure = "make that an attribute of the row"
    if is_call:
        known = f"a call of {action.name} gives only the id of its {type_}"
        cure = "test an argument or an entitlement, or check it in the tool before it acts"
    for policy in (policy for policies in action.policies.values() for policy in policies):
        condition = fold(policy.condition, facts)
        denying = set(tests_that_matter_if(condition, true=not policy.permits))
        for node in walk(condition):
            match node:
                case Read(("resource", *path)) | Has(("resource", *path)) if len(path) > (
                    not is_call
                ):
                    text = f"resource.{'.'.join(path)} cannot be read"
                case Op("in", (Read(("resource", *path)), target)) if lost := (
                    _unloaded_ancestors(settings, action, path, denies=node in denying)
                    & _types_of(settings, target)
                ):
                    text = f"it is not known which {min(lost)} that is in"
                case Op("has" | "in", (Op() as base, _)) if node in denying and any(
                    isinstance(one, Read) and one.path[0] == "resource" for one in walk(base)
                ):
                    text = "an entity that is computed from it may be unknown"
                case _:
                    continue
            yield policy.finding(f"{known}, so {text}; {cure}")


def unloaded_literals(settings: Settings, policy: Policy) -> Iterator[Finding]:
    """An entity that a policy writes out has no attributes and no parents."""
    parents = _parent_types(settings)
    for test in policy.denying_tests:
        match test:
            case Op("has", (Const(Entity() as entity), _)):
                pass
            case Op("in", (Const(Entity() as entity), target)) if closure(
                parents.get(entity.type, ()), parents
            ) & _types_of(settings, target):
                pass
            case _:
                continue
        yield policy.finding(f"{entity} is never loaded, so nothing is known of it but its id")


def _parent_types(settings: Settings) -> Mapping[str, set[str]]:
    return {"User": {"Tenant", "Role", "Group"}} | {
        name: {entity.attributes[parent].name for parent in entity.parents}
        for name, entity in settings.entities.items()
    }


def _unloaded_ancestors(
    settings: Settings, action: Action, path: list[str], *, denies: bool
) -> frozenset[str]:
    """A test that can only allow may miss an ancestor of a type that is also known in part."""
    parents, type_ = _parent_types(settings), action.resource_type
    entity = settings.entities.get(type_)
    if path:
        type_ = entity.attributes[path[0]].name if entity and path[0] in entity.attributes else ""
    direct = parents.get(type_, set())
    ancestors = closure(direct, parents)
    if entity is None or action.operation is not None or path:
        return ancestors if denies else ancestors - {type_}
    if not denies:
        return ancestors - direct - {type_}
    # Where folders lie in folders, only a Set can name all that a row is in.
    own = [entity.attributes[parent] for parent in entity.parents]
    nested = {name for name in ancestors if name in closure(parents.get(name, ()), parents)}
    return (ancestors - direct) | (nested - {one.name for one in own if one.many})


def _types_of(settings: Settings, target: Expr) -> set[str]:
    """The types that the right side of an `in` may have."""
    entitlements = settings.principal.entitlements
    match target:
        case Const():
            return {value.type for value in constants(target) if isinstance(value, Entity)}
        case Read(("principal", "tenant")):
            return {"Tenant"}
        case Read(("principal", name, _)) if name in entitlements:
            return {entitlements[name].entity}
    return {*settings.entities, "Tenant", "Role", "Group"}
