"""The entries under tools, resources and prompts, held against what the server really has."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import get_args

from relayauth.config.document import Key
from relayauth.config.references import RESERVED_PREFIXES
from relayauth.config.settings import Kind, Settings, is_pattern
from relayauth.errors import Finding, did_you_mean
from relayauth.policy.declaration import faults
from relayauth.policy.operation import Operation

_NONE = {"resource": "Server", "entities": "{}", "bind": "[]"}


def check_declarations(settings: Settings, operations: Sequence[Operation]) -> Iterator[Finding]:
    for kind in get_args(Kind):
        same_kind = [operation for operation in operations if operation.kind == kind]
        names = {
            name
            for operation in same_kind
            for name in (operation.name, operation.shared_name)
            if name
        }
        matched = {key for operation in same_kind for key in operation.patterns_in(settings)}
        for name in settings.declared(kind).keys() - names - matched:
            message = f'the server has no {kind} "{name}"{did_you_mean(name, names)}'
            if not settings.is_optional_tool(name):
                may_come = (
                    settings.may_match_later if is_pattern(name) else settings.may_appear_later
                )
                yield settings.finding((f"{kind}s", name), message, warning=may_come(name))
    yield from _served_by_templates(settings, operations)
    lacking: dict[Key, list[str]] = defaultdict(list)
    for operation in operations:
        yield from check_declaration(settings, operation)
        for pattern, setting in operation.declaration(settings).unfit:
            lacking[f"{operation.kind}s", pattern, setting].append(operation.name)
    for key, lack in lacking.items():
        text = f"these lack the arguments that {key[2]} names, so nobody can use them"
        cure = f"give each that is wanted its own {key[2]}, which may be {_NONE[str(key[2])]}"
        yield settings.finding(key, f"{text}: {', '.join(sorted(set(lack)))}; {cure}", warning=True)


def _served_by_templates(settings: Settings, operations: Sequence[Operation]) -> Iterator[Finding]:
    """Warn of a pattern under `resources` whose URIs a template can serve, free of that entry.

    A pattern is held against a template's own text, and not against each URI that it serves.
    """
    gates = [
        k
        for k, entry in settings.resources.items()
        if is_pattern(k) and ":" in k and entry.model_fields_set - {"tags"}
    ]
    for operation in (
        operation for operation in operations if gates and operation.kind == "resource"
    ):
        start, brace, _ = (operation.unused_name or operation.name).partition("{")
        for key in set(gates).difference(operation.patterns_in(settings)) if brace else ():
            if key.startswith(start) or start.startswith(key.partition("*")[0]):
                text = f"the template {operation.name} can serve such URIs, free of this entry"
                yield settings.finding(
                    ("resources", key), f"{text}; test its arguments in a policy", warning=True
                )


def check_declaration(settings: Settings, operation: Operation) -> Iterator[Finding]:
    declaration = operation.declaration(settings)
    declared = declaration.component
    key: Key = operation.config_key(settings)
    if declared.rows and operation.output.is_callers_choice:
        why = "its caller chooses the fields and their aliases; use named operations"
        yield settings.finding((*key, "rows"), f"{operation.name} cannot be filtered: {why}")
    if operation.kind == "tool" and operation.name.startswith(RESERVED_PREFIXES):
        yield settings.finding(key, f'a tool named "{operation.name}" would pose as another action')
    if operation.kind == "tool" and operation.name in settings.actions:
        text = f'the server has a tool "{operation.name}" too; a tool needs no entry under actions'
        yield settings.finding(("actions", operation.name), text)
    for entry, text in declaration.conflicts:
        yield settings.finding((key[0], entry), text)
    for setting, text in faults(declared, operation.name, operation.input):
        if setting not in (unfit for _, unfit in declaration.unfit):
            yield settings.finding((*key, setting), text)
