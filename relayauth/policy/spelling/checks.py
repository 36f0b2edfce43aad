"""Tests on text that has several spellings, where the config does not say which kind it is."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import product

from relayauth.config.model import BUILT_IN_ENTITIES
from relayauth.config.settings import Settings
from relayauth.core.expression import RESOURCE, And, Expr, Has, Path, operands_of, walk
from relayauth.core.policies import Policy
from relayauth.core.values import Entity, UnfitError
from relayauth.errors import Finding, did_you_mean
from relayauth.policy.action import Action
from relayauth.policy.cedar.shapes import Scalar, argument_path, record_lacking, shape_at
from relayauth.policy.operation import Operation
from relayauth.policy.spelling import inference
from relayauth.policy.spelling.anchors import is_one_text
from relayauth.policy.spelling.arguments import hosts_shape
from relayauth.policy.spelling.comparisons import (
    ComparedPlace,
    comparison_of,
    comparisons_in,
    denying_comparisons,
)
from relayauth.policy.spelling.kinds import spell
from relayauth.policy.spelling.spellings import Pattern

_BY_FORMAT = {
    **dict.fromkeys(("path", "file-path", "directory-path"), "path"),
    **dict.fromkeys(("email", "idn-email", "name-email"), "email"),
    **dict.fromkeys(("uri", "url", "iri"), "url"),
}
_BY_LAST_WORD = {
    **dict.fromkeys(("path", "filepath", "filename", "dir", "directory"), "path"),
    **dict.fromkeys(("email", "recipient", "cc", "bcc"), "email"),
    "url": "url",
}
_AN = {"path": "a path", "email": "an email address", "url": "a URL"}


def likely_kind(operation: Operation, path: Path, literals: Sequence[str] = ()) -> str | None:
    """What a text argument seems to hold, by its format, the literals that it meets or its name."""
    if shape_at(operation.input, path) != Scalar("String"):
        return None
    formats = sorted(format_ for place, format_ in operation.formats if place == path)
    kinds = [_BY_FORMAT.get(format_) for format_ in formats]
    for mark, kind in (("://", "url"), ("@", "email"), ("/", "path")):
        kinds += [kind for literal in literals if mark in literal]
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", path[-1])
    kinds += [_BY_LAST_WORD.get(word.lower().removesuffix("s")) for word in words[-1:]]
    return next(filter(None, kinds), None)


def check_spellings(
    settings: Settings, calls: Sequence[Action], rows: Sequence[Action]
) -> Iterator[Finding]:
    for action in calls:
        if action.operation and action.operation.kind != "action":
            yield from undeclared_hosts(action)
            yield from _undeclared_kinds(settings, action, action.operation)
            yield from _paths_with_no_anchor(action)
            yield from _patterns_on_durations(action)
            yield from _ids_that_cannot_be_named(action, action.operation)
    yield from _replies_without_ids(settings, [*calls, *rows])


def undeclared_hosts(action: Action) -> Iterator[Finding]:
    """Find denying `has` tests of `context.hosts` for an argument that has no hosts.

    `context.hosts has to` is false where `to` is not declared, so a forbid would lapse.
    """
    hosts = hosts_shape(action.kinds.declared)
    for policy in action.all_policies:
        for test in policy.denying_tests:
            if not (isinstance(test, Has) and test.path[:2] == ("context", "hosts")):
                continue
            if not (path := test.path[2:]) or not record_lacking(hosts, path):
                continue
            name = ".".join(path)
            if shape_at(action.input, argument_path(action.input, name)):
                text = f'the argument "{name}" of {action.name} has no hosts, so this never holds'
                yield policy.finding(f"{text}; declare it as an email or a url under `arguments`")
            elif policy.actions == frozenset({action.name}):
                text = f'{action.name} has no argument "{name}", so this test never holds'
                yield policy.finding(text + did_you_mean(name, hosts.fields), near=path[-1])


def _undeclared_kinds(
    settings: Settings, action: Action, operation: Operation
) -> Iterator[Finding]:
    declared, resource = action.declared, action.declared.resource
    naming = {resource.argument: resource.entity} if resource and resource.argument else {}
    naming |= declared.entities
    tested: dict[Path, list[str]] = {}
    for comparison in comparisons_in(action.all_policies, action.input):
        for place in comparison.places:
            if place.part == "input":
                tested.setdefault(place.path, []).extend(map("*".join, comparison.patterns))
        for argument, type_ in naming.items():
            ids = [literal.id for literal in comparison.entities if literal.type == type_]
            if ids and type_ not in BUILT_IN_ENTITIES:
                tested.setdefault(argument_path(operation.input, argument), []).extend(ids)
    known = (*declared.arguments, *(bind.argument for bind in declared.bind))
    for path in tested.keys() - {argument_path(operation.input, name) for name in known}:
        if kind := likely_kind(operation, path, tested[path]):
            name = ".".join(path)
            text = (
                f'a policy tests "{name}" of {action.name}, which looks like {_AN[kind]}, and '
                f"another spelling would get past that test; write "
                f"`arguments: {{{name}: {kind}}}`, or `{{{name}: text}}` if it is plain text"
            )
            yield settings.finding(operation.config_key(settings), text, warning=True)


def _paths_with_no_anchor(action: Action) -> Iterator[Finding]:
    """Warn of a path that may be absolute or relative, and that a denial compares with data.

    What a claim or a source holds is not known here, so it cannot settle the anchor.
    """
    for path in (path for path, kind in action.kinds.declared.items() if kind == "path"):
        place, name = ComparedPlace("input", path), ".".join(path)
        for policy in action.all_policies if is_one_text(action.input, path) else ():
            meets = (_meets_another_value(action, place, test) for test in policy.denying_tests)
            if any(meets) and not _is_anchored(action, place, policy.tenant):
                text = (
                    f'"{name}" of {action.name} may be absolute or relative, and one of the two '
                    f'gets past this test; forbid the call unless, or when, "{name}" is like "/*"'
                )
                yield policy.finding(text, warning=True)


def _is_anchored(action: Action, place: ComparedPlace, tenant: str | None) -> bool:
    """Whether the policies settle that a path is absolute, or that it is relative.

    They do so by a forbid that tests for `/*`, or because each permit names absolute paths.
    """

    def patterns_in(parts: Iterable[Expr]) -> list[Pattern]:
        tests = filter(None, (comparison_of(part, action.input) for part in parts))
        return [pattern for test in tests if place in test.places for pattern in test.patterns]

    def is_for_absolute_paths(permit: Policy) -> bool:
        patterns = patterns_in(_all_that_must_hold(permit.as_written.condition))
        return bool(patterns) and all(pattern[0].startswith("/") for pattern in patterns)

    forbids = (
        policy
        for policy in action.all_policies
        if policy.tenant in (None, tenant) and not policy.permits
    )
    permits = (policy for policy in action.all_policies if policy.permits)
    is_by_a_forbid = any(("/", "") in patterns_in(walk(forbid.condition)) for forbid in forbids)
    return is_by_a_forbid or all(map(is_for_absolute_paths, permits))


def _all_that_must_hold(condition: Expr) -> Iterator[Expr]:
    if isinstance(condition, And):
        for operand in condition.operands:
            yield from _all_that_must_hold(operand)
    else:
        yield condition


def _meets_another_value(action: Action, place: ComparedPlace, test: Expr) -> bool:
    """Whether the test compares the argument, or the resource that it names, with no literal."""
    if (comparison := comparison_of(test, action.input)) is None:
        return False
    named_by = action.declared.resource.arguments if action.declared.resource else ()
    is_the_id = place.path in (argument_path(action.input, name) for name in named_by)
    if is_the_id and RESOURCE in operands_of(test):
        return bool(comparison.places)
    return place in comparison.places and len(comparison.places) > 1


def _patterns_on_durations(action: Action) -> Iterator[Finding]:
    durations = [path for path, kind in action.kinds.inferred.items() if kind == "duration"]
    for policy, path in product(action.all_policies, durations):
        if ComparedPlace("input", path) in inference.denied_by_pattern(action.input, [policy]):
            text = (
                f'"{".".join(path)}" of {action.name} is a duration, which policies see in one '
                'spelling, such as "P1Y" for "P365D"; test it with == or a set, and not with like'
            )
            yield policy.finding(text, warning=True, near=path[-1])


def _ids_that_cannot_be_named(action: Action, operation: Operation) -> Iterator[Finding]:
    for type_, forms in inference.id_forms(operation, action.declared).items():
        kind = forms[0].kinds[0]
        if len(forms) > 1 or forms[0].template.texts != ("", "") or kind is None:
            continue
        for policy in action.all_policies if type_ == action.resource_type else ():
            if policy.actions != frozenset({action.name}):
                continue
            comparisons = denying_comparisons([policy], action.input)
            literals = {named for c in comparisons for named in c.entities if named.type == type_}
            for literal in sorted(literals):
                if why := _why_not_named(literal, kind):
                    text = f"no call of {action.name} can name {literal}, which {why}"
                    yield policy.finding(text, warning=True, near=literal.id)


def _why_not_named(literal: Entity, kind: str) -> str | None:
    try:
        spelt = spell(kind, literal.id)  # type: ignore[arg-type]
    except UnfitError as error:
        return str(error)
    return None if spelt == literal.id else f'an argument spells "{spelt}"'


def _replies_without_ids(settings: Settings, actions: Sequence[Action]) -> Iterator[Finding]:
    """Warn of a URL source whose replies need not carry an id, though a policy denies by id.

    Only the id in a reply shows that the service did not take `Payroll` for `payroll`.
    """
    for type_, entity in settings.entities.items():
        if not (entity.source and entity.source.url) or "id" in entity.model_fields_set:
            continue
        if any(type_ in action.spellings.denying for action in actions):
            text = (
                f"a policy denies a {type_} by its id, and a service may answer for that id under "
                "another spelling; have each reply carry its id, and name that field with `id`"
            )
            yield settings.finding(("entities", type_, "source"), text, warning=True)
