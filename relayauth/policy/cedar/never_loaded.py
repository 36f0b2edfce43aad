"""Tests that Cedar validates and then finds false, so that a forbid would lapse unnoticed.

Cedar takes any name after `has`. And a call knows its resource by id alone, while a row knows its
own attributes and parents but not theirs.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from relayauth.config.fields import closure, loosely
from relayauth.config.settings import Settings
from relayauth.errors import Finding, did_you_mean
from relayauth.policy.action import CONTEXT_KEYS, Action
from relayauth.policy.cedar.files import Policy
from relayauth.policy.cedar.shapes import Record, Shape, record_lacking
from relayauth.policy.cedar.values import Entity
from relayauth.policy.expression import (
    Const,
    Expr,
    Has,
    Op,
    Path,
    Read,
    constants,
    tests_that_matter_if,
    walk,
)
from relayauth.policy.operation import Operation
from relayauth.policy.plans.fold import Facts, fold

_INPUT = ("context", "input")


def check_names(settings: Settings, policies: Sequence[Policy]) -> Iterator[Finding]:
    for policy in policies:
        yield from _unloaded_literals(settings, policy)
        yield from _undeclared_attributes(settings, policy)
    yield from _unmapped_claims(settings, policies)


def _undeclared_attributes(settings: Settings, policy: Policy) -> Iterator[Finding]:
    principal = settings.principal
    own = {"tenant", "subject", "client", *principal.attributes, *principal.entitlements}
    of_rows = {name for entity in settings.entities.values() for name in entity.attributes}
    for test in policy.denying_tests:
        match test:
            case Has(("principal", name)) if name not in own:
                where, hint = "principal.attributes", did_you_mean(name, own)
            case Has(("resource", name)) if settings.entities and name not in of_rows | own:
                where, hint = "the entity's attributes", did_you_mean(name, of_rows)
            case Has(("principal", held, name)) if (
                one := principal.entitlements.get(held)
            ) and name not in one.permissions:
                where = f"principal.entitlements.{held}"
                hint = did_you_mean(name, one.permissions)
            case Has(("context", name)) if name not in CONTEXT_KEYS:
                text = f'the context has no "{name}", so this test never holds'
                yield policy.finding(text + did_you_mean(name, CONTEXT_KEYS), near=name)
                continue
            case _:
                continue
        text = f'"{name}" is never loaded, so this test never holds; declare it under {where}'
        yield policy.finding(text + hint, near=name)


def _unmapped_claims(settings: Settings, policies: Iterable[Policy]) -> Iterator[Finding]:
    """Only a warning: a tenant may have no such claim. A token that has one is held to it."""
    denying: dict[tuple[str, str | None], Policy] = {}
    for policy in policies:
        for test in policy.denying_tests:
            # An attribute is tested with `has`; an entitlement is an operand of the test.
            read = (
                [one for one in test.args if isinstance(one, Read)] if isinstance(test, Op) else []
            )
            paths = (
                [test.path] if isinstance(test, Has) else [one.path for one in read if one.path[2:]]
            )
            for path in paths:
                if path[0] == "principal":
                    denying.setdefault((path[1], policy.tenant), policy)
    for (name, only_for), policy in denying.items():
        for section in ("attributes", "entitlements"):
            for tenant, one in settings.tenants.items():
                is_unmapped = name not in getattr(one.claims, section)
                is_declared = name in getattr(settings.principal, section)
                if is_declared and is_unmapped and only_for in (None, tenant):
                    text = f'tenant "{tenant}" maps no claim to "{name}", which {policy.id} tests'
                    yield settings.finding(("tenants", tenant, "claims"), text, warning=True)


def tests_for_arguments(policy: Policy) -> list[Has]:
    tests = (test for test in policy.denying_tests if isinstance(test, Has))
    return [test for test in tests if test.path[:2] == _INPUT and test.path[2:]]


def _has_argument(shape: Shape | None, path: Path) -> bool:
    if not path or not isinstance(shape, Record):
        return not path and shape is not None
    return _has_argument(shape.fields.get(path[0]), path[1:])


def misnamed_arguments(
    policy: Policy, operation: Operation, others: Sequence[Operation], policies: Iterable[Policy]
) -> Iterator[Finding]:
    """No slip if one of the `others` has that name, and one of `policies` tests the look-alike."""
    tested: set[Path] = set()
    for test in tests_for_arguments(policy):
        if (record := record_lacking(operation.input, test.path[2:])) is None:
            continue
        *above, name = test.path
        untested = [one for one in record.fields if (*above, one) not in policy.tested_with_has]
        if any(_has_argument(one.input, test.path[2:]) for one in others):
            tested |= {one.path for other in policies for one in tests_for_arguments(other)}
            untested = [one for one in untested if (*above, one) not in tested]
        hint = did_you_mean(
            name, [one for one in untested if loosely(one) == loosely(name)], cutoff=0
        )
        if not hint and policy.actions == frozenset({operation.action}):
            hint = did_you_mean(name, untested, cutoff=0.75)
        if hint:
            text = f'{operation.action} has no argument "{name}", so this test never holds'
            yield policy.finding(text + hint, near=name)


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


def _unloaded_literals(settings: Settings, policy: Policy) -> Iterator[Finding]:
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
