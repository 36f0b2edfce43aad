"""Tests of entities that are never loaded. Cedar validates them, and then finds them false.

A call knows its resource by id alone, and a row knows its own attributes and parents but not
theirs. A forbid that looked further would never apply, and nobody would notice.
"""

from collections.abc import Iterator, Mapping

from relayauth.config.fields import closure
from relayauth.config.settings import Settings
from relayauth.errors import Finding
from relayauth.policy.action import Action
from relayauth.policy.expression import Const, Expr, Has, Op, Read, constants, walk
from relayauth.policy.fold import Facts, fold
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
    known = f"a call of {action.name} gives only the id of its {type_}"
    if not is_call:
        known = f"only the {type_} itself is loaded"
    for policy in (policy for policies in action.policies.values() for policy in policies):
        for node in walk(fold(policy.condition, facts)):
            match node:
                case Read(("resource", *path)) | Has(("resource", *path)) if len(path) > (
                    not is_call
                ):
                    text = f"resource.{'.'.join(path)} cannot be read"
                case Op("in", (Read(("resource", *path)), target)) if lost := (
                    _unloaded_ancestors(settings, action, path) & _types_of(settings, target)
                ):
                    text = f"it is not known which {min(lost)} that is in"
                case _:
                    continue
            yield policy.finding(f"{known}, so {text}; make that an attribute of a row")


def _unloaded_ancestors(settings: Settings, action: Action, path: list[str]) -> frozenset[str]:
    parents: Mapping[str, set[str]] = {"User": {"Tenant", "Role", "Group"}} | {
        name: {entity.attributes[parent].name for parent in entity.parents}
        for name, entity in settings.entities.items()
    }
    type_, entity = action.resource_type, settings.entities.get(action.resource_type)
    if path:
        type_ = entity.attributes[path[0]].name if entity and path[0] in entity.attributes else ""
    direct = parents.get(type_, set())
    is_the_row = action.operation is None and not path
    return closure(direct, parents) - (direct if is_the_row else set()) - {type_}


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
