"""Policies held against the operations that the server really has."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product

import cedarpy
from cedarpy import pst

from relayauth.config.approvals import APPROVE
from relayauth.config.model import BUILT_IN_ENTITIES
from relayauth.config.settings import Settings
from relayauth.core.expression import Binary, Const, Expr, Read, Unary, walk
from relayauth.core.policies import Policy
from relayauth.core.values import Entity, quote
from relayauth.errors import Finding, did_you_mean
from relayauth.policy.cedar.context import LOCAL, TOKEN
from relayauth.policy.cedar.never_loaded import (
    misnamed_arguments,
    namesakes,
    renamed_between_versions,
    tests_for_arguments,
)
from relayauth.policy.cedar.schema import actions_text, entities_text, tags_of
from relayauth.policy.cedar.shapes import Opaque, Record, Scalar, Shape
from relayauth.policy.declaration_checks import check_declaration
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW, Operation

_NO_HISTORY = Record({})
_NO_ACTION = "unable to find an applicable action"
_DECIMAL_FORMS = {
    "less": ".lessThan({})",
    "less_eq": ".lessThanOrEqual({})",
    "greater": ".greaterThan({})",
    "greater_eq": ".greaterThanOrEqual({})",
    "eq": " == {}",
    "not_eq": " != {}",
}


def applies(policy: Policy, action: str, tags: Iterable[str] = ()) -> bool:
    if policy.actions is None or action in policy.actions:
        return True
    return isinstance(policy.tree.action, pst.ActionIn) and not policy.actions.isdisjoint(tags)


def _covers(settings: Settings, policy: Policy, operation: Operation) -> bool:
    return applies(policy, operation.action, tags_of(settings, operation))


def named_actions(policy: Policy) -> set[str]:
    return {entity.id for entity in policy.entities if entity.type == "Action"}.union(
        policy.actions or ()
    )


def check_policies(
    settings: Settings,
    policies: Sequence[Policy],
    operations: Sequence[Operation],
    other_names: Iterable[str] = (),
    history: Record = _NO_HISTORY,
) -> Iterator[Finding]:
    """Validate the policies, each against just the operations that it applies to.

    Cedar would check every policy against every action, which takes many seconds at scale.
    `other_names` are further actions and tags that a policy may name. `history` is the type of
    `context.history`.
    """
    by_name: dict[str, list[int]] = defaultdict(list)
    yield from _shared_names(settings, policies, operations)
    operations = [
        *operations,
        *filter(None, (operation.under_shared_name for operation in operations)),
    ]
    for index, operation in enumerate(operations):
        for name in (operation.action, *tags_of(settings, operation)):
            by_name[name].append(index)
    declared_tags = {f"tag:{tag}" for component in settings.components for tag in component.tags}
    known = {*by_name, *declared_tags, *other_names, ROW_VIEW, FIELD_VIEW}
    served = {*by_name, ROW_VIEW, FIELD_VIEW}
    groups: dict[tuple[int, ...], list[Policy]] = defaultdict(list)
    lenient = set()  # these may have no action to apply to yet
    for policy in policies:
        for name in sorted(named_actions(policy) - known):
            later = settings.may_appear_later(name)
            message = f'there is no action "{name}"{did_you_mean(name, known)}'
            if name.startswith(APPROVE) and not settings.approvals:
                message += "; the config has no `approvals` section"
            yield policy.finding(message, warning=later, near=f'"{name}"')
        if not operations or not named_actions(policy) <= served:
            lenient.add(policy)
        names = by_name if policy.actions is None else policy.actions
        groups[tuple(sorted({i for name in names for i in by_name.get(name, ())}))].append(policy)
    for indexes, group in groups.items():
        covered = [operations[index] for index in indexes]
        for policy, operation in product(filter(tests_for_arguments, group), covered):
            for check in (misnamed_arguments, renamed_between_versions):
                beside = (
                    candidate for candidate in policies if _covers(settings, candidate, operation)
                )
                yield from check(policy, operation, covered, beside)
        for operation in (
            candidate for candidate in covered if any("__" in key for key in candidate.input.fields)
        ):
            beside = (
                candidate for candidate in policies if _covers(settings, candidate, operation)
            )
            yield from namesakes(group, operation, beside)
        for version in _one_version_each(covered):
            for policy, finding in validate(settings, group, version, history):
                if not (policy in lenient and _NO_ACTION in finding.message):
                    yield finding


def _shared_names(
    settings: Settings, policies: Sequence[Policy], operations: Sequence[Operation]
) -> Iterator[Finding]:
    sharing: dict[str, list[Operation]] = defaultdict(list)
    for operation in operations:
        if shared := operation.under_shared_name:
            sharing[shared.action].append(operation)
            if {operation.name, shared.name} <= settings.declared(operation.kind).keys():
                text = f'"{shared.name}" and "{operation.name}" both declare it; keep one entry'
                yield settings.finding(operation.config_key(settings), text)
    for policy in policies if sharing else ():
        for name in named_actions(policy) & sharing.keys():
            if policy.permits or Entity("Action", name) in policy.entities:
                own = " or ".join(
                    sorted({quote(operation.action) for operation in sharing[name]})[:5]
                )
                effect = "it permits none" if policy.permits else "a condition cannot test it"
                text = f'the name "{name}" is shared, so {effect} of them; write {own}'
                yield policy.finding(text, warning=policy.permits, near=f'"{name}"')


def _one_version_each(operations: list[Operation]) -> list[list[Operation]]:
    """Split the operations into lists that each have one version of every tool.

    A schema has an action once, so each further version of a tool needs another schema.
    """
    bare = [replace(operation.without_output, unused_name=None) for operation in operations]
    latest = {operation.action: operation for operation in bare}
    others = dict.fromkeys(operation for operation in bare if latest[operation.action] != operation)
    return [
        list(latest.values()),
        *(list({**latest, operation.action: operation}.values()) for operation in others),
    ]


def check_against(
    settings: Settings,
    policies: Sequence[Policy],
    operation: Operation,
    others: Sequence[Operation],
    history: Record,
) -> list[Finding]:
    """Validate an operation that appeared or changed after start-up, with its policies."""
    shared = operation.under_shared_name
    names = [operation, shared] if shared else [operation]
    found = [finding for _, finding in validate(settings, policies, names, history)]
    found += [
        finding for finding in _shared_names(settings, policies, [operation]) if not finding.warning
    ]
    found = [finding for finding in found if _NO_ACTION not in finding.message]
    for policy in filter(tests_for_arguments, policies):
        covered = [other for other in others if _covers(settings, policy, other)]
        found += misnamed_arguments(policy, operation, covered, policies)
    return found + list(check_declaration(settings, operation))


def validate(
    settings: Settings, policies: Sequence[Policy], operations: list[Operation], history: Record
) -> Iterator[tuple[Policy, Finding]]:
    stubs = {name for policy in policies for name in named_actions(policy)}
    schema = entities_text(settings) + actions_text(settings, operations, history, stubs)
    text = "\n".join(policy.text for policy in policies)
    for error in cedarpy.validate_policies(text, schema, release_gil=True).errors:
        # An error with no policy is about the schema; it must still stop something.
        blamed = [policies[int(error.policy_id[6:])]] if error.policy_id else policies
        for policy in blamed:
            yield policy, _finding(settings, policy, error.error, operations, history)


def _finding(
    settings: Settings, policy: Policy, error: str, operations: list[Operation], history: Record
) -> Finding:
    message = re.sub(r"^for policy `\w+`, ", "", error)
    quoted = re.search(r"`([^`]+)`", message)
    *parents, name = re.split(r'\.|\["', quoted[1].replace('"]', "")) if quoted else [""]
    if "optional attribute" in message:
        message += f"; test for it first with `has {name}`, joined to the rest by `&&`"
    elif message.startswith("unrecognized entity type"):
        message += did_you_mean(name, [*settings.entities, *BUILT_IN_ENTITIES])
    elif message.endswith("not found") and parents[:1] == ["input"]:
        culprits = [operation for operation in operations if f'"{operation.action}"' in message]
        message += _about_argument(culprits[0].input, parents[1:], name) if culprits else ""
    elif message.endswith("not found") and "hosts" in (name, *parents[:1]):
        message += "; declare the argument as an email or a url, under the tool's `arguments`"
    elif message.endswith("not found") and parents[:1] == ["history"]:
        message += did_you_mean(name, settings.history) or "; declare it under `history`"
    elif message.endswith("not found") and name == "history" and not settings.history:
        message += "; the config has no `history` section"
    elif message.endswith("not found") and name == "approvals" and not settings.approvals:
        message += "; the config has no `approvals` section"
    elif message.endswith("not found") and name == "requester" and not parents:
        message += "; only an `approve:` action has it"
    elif message.endswith("not found") and name in ("input", "history", "approvals"):
        message += f"; rows have no {name}, so name the actions that the policy is for"
    elif message.endswith("not found"):
        message += _about_attribute(settings, message, name)
    elif "decimal" in message:
        message += _as_a_decimal(policy, operations, history)
    return policy.finding(message, near=name if len(name) > 2 else "")


def _about_attribute(settings: Settings, message: str, name: str) -> str:
    """The end of a message on an attribute that was not found, with a hint at what was meant.

    If the message names the type that lacks it, the hint is among that type's own attributes.
    """
    lacking = next((row for row in (*settings.entities, "Server") if f"`{row}`" in message), None)
    if lacking is None:
        return did_you_mean(name, _attribute_names(settings) - {name})
    own = settings.entities[lacking].attributes if lacking in settings.entities else {}
    hint = did_you_mean(name, own)
    if any(name in entity.attributes for entity in settings.entities.values()) or not hint:
        return f"{hint}; {lacking} lacks it, so narrow the policy with `resource is TYPE`".replace(
            "?;", "?"
        )
    return hint


def _as_a_decimal(policy: Policy, operations: list[Operation], history: Record) -> str:
    """The end of a message that shows how to compare a decimal, if the policy takes one for a Long.

    JSON Schema's `number` is Cedar's decimal, which has methods in place of `<` and `>`.
    """
    for node in walk(policy.condition):
        match node:
            case Binary(operator, Read(path), other) if operator in _DECIMAL_FORMS:
                test: str = operator
            case Binary(operator, other, Read(path)) if operator in _DECIMAL_FORMS:
                sides = ("less", "greater") if operator.startswith("less") else ("greater", "less")
                test = operator.replace(*sides)
            case _:
                continue
        shapes: list[Shape | None] = [
            operation.input for operation in operations if path[1:2] == ("input",)
        ]
        shapes += [history] if path[1:2] == ("history",) else []
        for name in path[2:]:
            shapes = [shape.fields.get(name) for shape in shapes if isinstance(shape, Record)]
        if Scalar("decimal") in shapes and (digits := _digits_of(other, operator)):
            form = _DECIMAL_FORMS[test].format(f'decimal("{digits}")')
            return f"; the schema says number, so write {'.'.join(path)}{form}"
    return ""


def _digits_of(literal: Expr, operator: str) -> str | None:
    """The text for `decimal(...)`, if the operator cannot compare a decimal with this literal."""
    match literal:
        case Const(int(number)):
            return f"{number}.0"
        case Unary("decimal", Const(str(digits))) if operator.startswith(("less", "greater")):
            return digits
    return None


def _about_argument(shape: Shape | None, parents: list[str], name: str) -> str:
    for parent in parents:
        shape = shape.fields.get(parent) if isinstance(shape, Record) else None
    fields = shape.fields if isinstance(shape, Record) else {}
    if isinstance(found := fields.get(name), Opaque):
        return f": the argument {found.why}, which Cedar cannot hold"
    return did_you_mean(name, fields)


def _attribute_names(settings: Settings) -> set[str]:
    principal = settings.principal
    names = {"tenant", "subject", "client", "input", "scopes", "confirmed", "now", "field"}
    names.update(("history", "approvals", "groups", "token", "local"), TOKEN.fields, LOCAL.fields)
    names.update(principal.attributes, principal.entitlements)
    names.update(*(entitlement.permissions for entitlement in principal.entitlements.values()))
    return names.union(*(entity.attributes for entity in settings.entities.values()))
