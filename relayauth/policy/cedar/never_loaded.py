"""Tests that Cedar validates and then finds false, so that a forbid would lapse unnoticed.

Cedar takes any name after `has`. And without a source a call knows its resource by id alone, while
a row knows its own attributes and parents but not theirs.
"""

from collections.abc import Iterable, Iterator, Sequence

from relayauth.config.fields import loosely
from relayauth.config.settings import Settings
from relayauth.core.expression import (
    RESOURCE,
    Const,
    Expr,
    Following,
    Has,
    HasAttribute,
    In,
    Path,
    Read,
    RecordLiteral,
    constants,
    operands_of,
    subject_of,
    tests_that_matter_if,
    walk,
)
from relayauth.core.policies import CONTEXT_KEYS, Policy
from relayauth.core.values import Entity
from relayauth.errors import Finding, did_you_mean
from relayauth.policy.action import Action
from relayauth.policy.cedar.entity_types import EntityTypes, ancestors_of
from relayauth.policy.cedar.shapes import Record, Shape, record_lacking
from relayauth.policy.needs import inputs_of
from relayauth.policy.operation import Operation
from relayauth.policy.plans.entities import Entities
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
                entitlement := principal.entitlements.get(held)
            ) and name not in entitlement.permissions:
                where = f"principal.entitlements.{held}"
                hint = did_you_mean(name, entitlement.permissions)
            case Has(("context", name)) if name not in CONTEXT_KEYS:
                text = f'the context has no "{name}", so this test never holds'
                yield policy.finding(text + did_you_mean(name, CONTEXT_KEYS), near=name)
                continue
            case _:
                continue
        text = f'"{name}" is never loaded, so this test never holds; declare it under {where}'
        yield policy.finding(text + hint, near=name)


def _unmapped_claims(settings: Settings, policies: Iterable[Policy]) -> Iterator[Finding]:
    """Warn of a tenant that maps no claim to an attribute or entitlement that a denial tests.

    This is only a warning, since a tenant may have no such claim. A token that has one is held to
    it.
    """
    denying: dict[tuple[str, str | None], Policy] = {}
    for policy in policies:
        for test in policy.denying_tests:
            # An attribute is tested with `has`; an entitlement is an operand of the test.
            read = [operand for operand in operands_of(test) if isinstance(operand, Read)]
            paths = (
                [test.path]
                if isinstance(test, Has)
                else [operand.path for operand in read if operand.path[2:]]
            )
            for path in paths:
                if path[0] == "principal":
                    denying.setdefault((path[1], policy.tenant), policy)
    for (name, only_for), policy in denying.items():
        for section in ("attributes", "entitlements"):
            for tenant, config in settings.tenants.items():
                is_unmapped = name not in getattr(config.claims, section)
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
    """Find denying `has` tests of an argument that the operation lacks, but has a look-alike of.

    That is no slip if one of the `others` has an argument of that name, and one of `policies` tests
    the look-alike.
    """
    tested: set[Path] = set()
    arguments = operation.with_aliases(operation.input)
    for test in tests_for_arguments(policy):
        if (record := record_lacking(arguments, test.path[2:])) is None:
            continue
        *above, name = test.path
        untested = [
            field for field in record.fields if (*above, field) not in policy.tested_with_has
        ]
        if any(_has_argument(other.input, test.path[2:]) for other in others):
            tested |= {
                own_test.path for other in policies for own_test in tests_for_arguments(other)
            }
            untested = [field for field in untested if (*above, field) not in tested]
        hint = did_you_mean(
            name, [field for field in untested if loosely(field) == loosely(name)], cutoff=0
        )
        if not hint and policy.actions == frozenset({operation.action}):
            hint = did_you_mean(name, untested, cutoff=0.75)
        if hint:
            text = f'{operation.action} has no argument "{name}", so this test never holds'
            yield policy.finding(text + hint, near=name)


def renamed_between_versions(
    policy: Policy, operation: Operation, others: Sequence[Operation], policies: Iterable[Policy]
) -> Iterator[Finding]:
    """Warn of a denying test of an argument that only other versions of the tool have.

    A caller can ask for any version, also one that takes the tested value by another name.
    """
    arguments = operation.with_aliases(operation.input)
    for test in tests_for_arguments(policy):
        if (record := record_lacking(arguments, test.path[2:])) is None:
            continue
        *above, name = test.path[2:]
        versions = (other.input for other in others if other.action == operation.action)
        if not (
            tested := [version for version in versions if _has_argument(version, test.path[2:])]
        ):
            continue
        policies = list(policies)
        known = {own_test.path[2:] for other in policies for own_test in tests_for_arguments(other)}
        for own in record.fields:
            path = (*above, own)
            if path not in known and not any(_has_argument(version, path) for version in tested):
                text = (
                    f'a version of {operation.action} has no argument "{name}", so this test never '
                    f'holds for it; if its "{own}" means the same, test that too'
                )
                yield policy.finding(text, warning=True, near=name)
                break


def namesakes(
    checked: Sequence[Policy], operation: Operation, policies: Iterable[Policy]
) -> Iterator[Finding]:
    """Warn of a forbid that tests an argument, while a namesake such as `id__path` goes untested.

    FastMCP gives an OpenAPI parameter a suffix if the request's body has a field of its name.
    """
    tested = inputs_of(list(policies))
    for argument in operation.input.fields.keys() - tested.keys() if tested is not None else ():
        name, _, place = argument.rpartition("__")
        for policy in checked if place in ("path", "query", "header", "cookie") else ():
            if not policy.permits and name in (inputs_of([policy]) or {}):
                text = f'{operation.action} also takes "{name}" as "{argument}"; test that too'
                yield policy.finding(text, warning=True, near=name)


def unloaded_entities(settings: Settings, action: Action) -> Iterator[Finding]:
    entity, type_ = settings.entities.get(action.resource_type), action.resource_type
    has_more = (entity and entity.attributes) or type_ == "User" or action.declared.entities
    if not (has_more or settings.loadable):
        return
    me, types = Entity("Action", action.name), EntityTypes(settings, action)
    facts = Facts(
        values={("action",): me},
        lineages={me: action.lineage},
        present=action.present,
        resource_type=type_,
        unknown_parents=type_,
        entities=Entities(settings) if settings.loadable else None,
    )
    known = f"only the {type_} itself is loaded"
    cure = "make that an attribute of the row"
    if action.operation is not None:
        known = f"a call of {action.name} gives only the id of its {type_}"
        cure = "test an argument or an entitlement"
    for policy in (policy for policies in action.policies.values() for policy in policies):
        condition = fold(policy.condition, facts)
        denying = set(tests_that_matter_if(condition, true=not policy.permits))
        for node in walk(condition):
            if settings.loadable and _looks_into_a_record(settings, types, node):
                yield policy.finding("an entity is not loaded through a record; name it directly")
            elif text := _undeclared(settings, types, node) if node in denying else None:
                yield policy.finding(text)
            elif fault := _never_known(settings, action, types, node, denies=node in denying):
                lacking, text = fault
                why = (
                    known if lacking == type_ or not (action.operation or settings.loadable) else ""
                )
                remedy = f"give {lacking} a source, or " if lacking in settings.entities else ""
                if lacking == "User":
                    remedy += "use a type of your own with a source, or "
                why = why or f"a {lacking} is known by its id alone"
                yield policy.finding(f"{why}, so {text}; {remedy}{cure}")


def _looks_into_a_record(settings: Settings, types: EntityTypes, node: Expr) -> bool:
    """Whether the node reaches an entity by way of a record literal, as in `{a: resource}.a`.

    Folding cannot see through such a record while a member of it is open.
    """
    if not isinstance(node, Following):
        return False
    records = (part for part in walk(subject_of(node)) if isinstance(part, RecordLiteral))
    return any(
        _may_be_an_entity(settings, types, part) for record in records for part in walk(record)
    )


def _undeclared(settings: Settings, types: EntityTypes, node: Expr) -> str | None:
    match node:
        case Has((*above, name)):
            owners = types.of(Read(tuple(above)))
        case HasAttribute(base, name):
            owners = types.of(base)
        case _:
            return None
    for owner in sorted(owners & settings.loadable):
        if name not in (declared := settings.entities[owner].attributes):
            text = f'"{name}" is not an attribute of {owner}, so this test never holds'
            return text + did_you_mean(name, declared)
    return None


def _never_known(
    settings: Settings, action: Action, types: EntityTypes, node: Expr, *, denies: bool
) -> tuple[str, str] | None:
    """If the node needs a fact that is never loaded: the type with no source, and that fact."""
    match node:
        case Read(path) | Has(path) if path[0] != "principal":
            for depth in range(1 if action.operation else 2, len(path)):
                if lacking := types.of(Read(path[:depth])) - settings.loadable:
                    return min(lacking), f"{'.'.join(path)} cannot be read"
        case In(Const(Entity(type_, _))) if type_ not in settings.loadable:
            pass  # `_unloaded_literals` has it
        case In(member, target) if _is_known_by_type(settings, types, member):
            is_row = member == RESOURCE and action.operation is None
            starts = settings.parent_types[action.resource_type] if is_row else types.of(member)
            reached, lost = ancestors_of(settings, starts)
            if not denies:  # then an ancestor may be missed, if its type is also known in part
                lost -= reached | types.of(member)
            elif is_row:
                lost -= _named_by_the_row(settings, action.resource_type)
            if lost := lost & (types.of(target) or lost):
                above = settings.ancestor_types
                lacking = {n for n in reached - settings.loadable if min(lost) in above.get(n, ())}
                return min(lacking), f"it is not known which {min(lost)} that is in"
        case HasAttribute(base) | In(base) if (
            denies
            and operands_of(base)
            and any(_may_be_an_entity(settings, types, part) for part in walk(base))
        ):
            if lacking := (types.of(base) or {action.resource_type}) - settings.loadable:
                return min(lacking), "an entity that is computed from it may be unknown"
    return None


def _is_known_by_type(settings: Settings, types: EntityTypes, member: Expr) -> bool:
    if isinstance(member, Read):
        return member.path[0] != "principal" and bool(types.of(member))
    return bool(found := types.of(member)) and found <= settings.loadable


def _may_be_an_entity(settings: Settings, types: EntityTypes, expr: Expr) -> bool:
    if isinstance(expr, Read):
        return expr.path[0] == "resource" or (
            expr.path[0] == "context" and types.holds_an_entity(expr)
        )
    return isinstance(expr, Const) and not settings.loadable.isdisjoint(types.of(expr))


def _named_by_the_row(settings: Settings, type_: str) -> set[str]:
    """The parent types for which a row's own attributes name all that the row is in.

    Where folders lie in folders, only a Set can do that.
    """
    entity = settings.entities[type_]
    own = [entity.attributes[parent] for parent in entity.parents]
    above = settings.ancestor_types
    return {
        declared.name
        for declared in own
        if declared.many or declared.name not in above.get(declared.name, ())
    }


def _unloaded_literals(settings: Settings, policy: Policy) -> Iterator[Finding]:
    """Find denying tests that look into an entity literal whose type has no source.

    With no source, an entity that a policy writes out has no attributes and no parents.
    """
    for test in policy.denying_tests:
        match test:
            case HasAttribute(Const(Entity() as entity)):
                pass
            case In(Const(Entity() as entity), target) if settings.ancestor_types.get(
                entity.type, frozenset()
            ) & _types_of(settings, target):
                pass
            case _:
                continue
        if entity.type not in settings.loadable:
            yield policy.finding(f"{entity} is never loaded, so nothing is known of it but its id")


def _types_of(settings: Settings, target: Expr) -> set[str]:
    """The types that the right side of an `in` may have, whatever the action."""
    entitlements = settings.principal.entitlements
    match target:
        case Const():
            return {value.type for value in constants(target) if isinstance(value, Entity)}
        case Read(("principal", "tenant")):
            return {"Tenant"}
        case Read(("principal", name, _)) if name in entitlements:
            return {entitlements[name].entity}
    return {*settings.entities, "Tenant", "Role", "Group"}
