"""Faults in the `history` section, and in policies that read it. Each could let a forbid lapse."""

from collections.abc import Iterator, Sequence

from relayauth.config.history import History
from relayauth.config.settings import Settings, is_pattern
from relayauth.core.expression import HISTORY, Has, Read, walk
from relayauth.core.policies import Policy
from relayauth.errors import Finding, did_you_mean
from relayauth.policy.action import Action
from relayauth.policy.cedar.schema import resource_type_of, row_types, tags_of
from relayauth.policy.cedar.shapes import Opaque, Record, Scalar, Shape, shape_at
from relayauth.policy.cedar.validation import applies, check_against, check_policies
from relayauth.policy.history.conditions import Condition, condition_of
from relayauth.policy.history.histories import DECIMAL, LONG, Histories
from relayauth.policy.history.matching import counts, path_of, resets
from relayauth.policy.history.reading import names_read_in
from relayauth.policy.operation import ROW_VIEW, Operation


def check_histories(
    histories: Histories,
    policies: Sequence[Policy],
    operations: Sequence[Operation],
    checked: Sequence[Operation],
) -> Iterator[Finding]:
    """Find the faults in the `history` section, and in the policies that read it.

    A fault with one of the `checked` operations stops start-up.
    """
    settings = histories.settings
    for policy in policies:
        yield from _tests_for_unknown_names(settings, policy)
    if not histories.definitions:
        return
    for name in histories.definitions:
        yield from _entries_that_name_nothing(settings, name, operations)
        yield from _faults_of_the_condition(histories, name, checked)
    readers = _readers(histories, policies)
    for operation in checked:
        tags = tags_of(settings, operation)
        covering = [policy for policy in readers if applies(policy, operation.action, tags)]
        yield from _misfits(histories, operation, covering)


def check_late_operation(
    histories: Histories,
    action: Action,
    policies: Sequence[Policy],
    others: Sequence[Operation],
) -> Iterator[Finding]:
    """Find the faults of history in an operation that appeared or changed after start-up.

    `policies` are those that cover the operation.
    """
    settings, operation = histories.settings, action.operation
    assert operation is not None  # rows never come later
    yield from _misfits(histories, operation, _readers(histories, policies))
    for name in histories.conditions:
        if name in action.effects.counts_towards:
            condition = condition_of(settings, name, [operation.action])
            assert isinstance(condition, Condition)  # it has parsed before
            yield from check_against(settings, condition, operation, others, histories.shape)


def _readers(histories: Histories, policies: Sequence[Policy]) -> list[Policy]:
    declared = histories.definitions
    return [own for own in policies if declared and names_read_in([own.condition], declared)]


def _tests_for_unknown_names(settings: Settings, policy: Policy) -> Iterator[Finding]:
    """Find denying `has` tests of a history that is not declared.

    Cedar takes any name after `has`.
    """
    for test in policy.denying_tests:
        if isinstance(test, Has) and test.path[:2] == HISTORY.path:
            name = test.path[-1]
            if not settings.history or (test.path[2:] and name not in settings.history):
                text = f'the config has no history "{name}", so this test never holds'
                yield policy.finding(text + did_you_mean(name, settings.history), near=name)


def _entries_that_name_nothing(
    settings: Settings, name: str, operations: Sequence[Operation]
) -> Iterator[Finding]:
    definition = settings.history[name]
    if definition.is_of_rows and not row_types(settings):
        text = f'no tool has "rows", so history "{name}" would never count any'
        yield settings.finding(("history", name, "of"), text)
    named = {"of": () if definition.is_of_rows else definition.of, "since": definition.since}
    for key, entries in named.items():
        for entry in entries:
            if all(counts(settings, [entry], operation) == "no" for operation in operations):
                known = {own.action for own in operations if own.kind != "action"}
                known.update(tag for own in operations for tag in tags_of(settings, own))
                text = f'"{entry}" names nothing that the server runs{did_you_mean(entry, known)}'
                may_come = _may_come(settings, entry)
                yield settings.finding(("history", name, key), text, warning=may_come)


def _may_come(settings: Settings, entry: str) -> bool:
    """Whether an item of a history's `of` or `since` could match a later tool of an upstream."""
    if entry.startswith("tag:"):
        tags = {f"tag:{tag}" for component in settings.components for tag in component.tags}
        return bool(settings.upstreams) and entry in tags
    return (settings.may_match_later if is_pattern(entry) else settings.may_appear_later)(entry)


def _faults_of_the_condition(
    histories: Histories, name: str, checked: Sequence[Operation]
) -> Iterator[Finding]:
    settings, definition = histories.settings, histories.definitions[name]
    if not definition.when:
        return
    counted = {operation.action for operation in histories.counted[name]}
    actions = [ROW_VIEW] if definition.is_of_rows else {own.action for own in checked} & counted
    condition = condition_of(settings, name, sorted(actions))
    if isinstance(condition, Finding):
        yield condition
    elif any(_reads_history(node) for node in walk(condition.holds.condition)):
        yield condition.holds.finding("the condition of a history cannot read context.history")
    elif actions:
        yield from check_policies(settings, condition, checked, history=histories.shape)


def _reads_history(node: object) -> bool:
    return isinstance(node, Read | Has) and node.path[:2] in (("context",), HISTORY.path)


def _misfits(
    histories: Histories, operation: Operation, readers: Sequence[Policy]
) -> Iterator[Finding]:
    settings = histories.settings
    for name, definition in histories.definitions.items():
        if counts(settings, definition.of, operation) != "no":
            for fault in _unfit_for_the_entry(operation, definition):
                yield settings.finding(("history", name, definition.kind), fault)
            for fault in _unfit_for_the_key(operation, definition):
                yield settings.finding(("history", name, "per"), fault)
            continue
        faults = list(_unfit_for_the_key(operation, definition))
        faults += _on_another_resource(histories, name, operation)
        for fault in faults:
            text = f'history "{name}" is kept per {", ".join(definition.per)}, and {fault}'
            if resets(settings, definition.since, operation):
                yield settings.finding(("history", name, "since"), text)
            for policy in readers:
                if names_read_in([policy.condition], [name]):
                    yield policy.finding(text, near=name)


def _unfit_for_the_key(operation: Operation, definition: History) -> Iterator[str]:
    for argument in definition.key_arguments:
        yield from _unfit_argument(operation, argument, must_be_a_number=False)


def _unfit_for_the_entry(operation: Operation, definition: History) -> Iterator[str]:
    if definition.argument:
        is_summed = definition.kind == "sum"
        yield from _unfit_argument(operation, definition.argument, must_be_a_number=is_summed)
    if definition.result_path is not None and operation.output.is_callers_choice:
        yield f"the caller of {operation.action} chooses the fields of its result"
    layout = operation.output
    for step in definition.result_path or ():
        if layout.is_described and step not in layout.keys:
            hint = did_you_mean(step, layout.keys)
            yield f'the result of {operation.action} has no field "{step}"{hint}'
            return
        layout = layout.at(step)


def _unfit_argument(
    operation: Operation, argument: str, *, must_be_a_number: bool
) -> Iterator[str]:
    shape: Shape | None = operation.input
    for step in path_of(operation, argument):
        if isinstance(shape, Opaque):  # what it holds is seen in each call
            return
        fields = shape.fields if isinstance(shape, Record) else {}
        if (shape := shape_at(fields.get(step), ())) is None:
            yield f'{operation.action} has no argument "{argument}"{did_you_mean(step, fields)}'
            return
    if isinstance(shape, Record):
        yield f'the argument "{argument}" of {operation.action} is an object; name a field of it'
    elif must_be_a_number and isinstance(shape, Scalar) and shape not in (LONG, DECIMAL):
        yield f'the argument "{argument}" of {operation.action} is not a number'


def _on_another_resource(histories: Histories, name: str, operation: Operation) -> Iterator[str]:
    """Find an operation whose type of resource is not one that the history is kept per.

    A call of it would always find the history empty.
    """
    settings, definition = histories.settings, histories.definitions[name]
    if "resource" not in definition.per:
        return
    counted = {resource_type_of(settings, own) for own in histories.counted[name]}
    types = set(row_types(settings)) if definition.is_of_rows else counted
    if types and (own := resource_type_of(settings, operation)) not in types:
        yield f"the resource of {operation.action} is a {own}, not a {' or '.join(sorted(types))}"
