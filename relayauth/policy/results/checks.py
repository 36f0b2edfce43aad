"""`rows` and the entities that it names, held against what each tool says that it returns.

All but one of these are warnings: serving is safe, since what is unknown keeps a row out.
"""

from collections.abc import Iterator, Sequence

from relayauth.config.document import Key
from relayauth.config.fields import loosely
from relayauth.config.model import EntityType, Rows
from relayauth.config.settings import Settings
from relayauth.core.expression import Has, Read, walk
from relayauth.errors import Finding, did_you_mean
from relayauth.policy.action import Action
from relayauth.policy.operation import Operation
from relayauth.policy.results.guarded import (
    DeclaredFields,
    GuardedField,
    keys_that_go_along,
    steps_of,
)
from relayauth.policy.results.layout import Layout
from relayauth.policy.results.row_types import (
    RowType,
    computed_beside_rows,
    entities_of,
    row_types_of,
)


def check_outputs(
    settings: Settings, calls: Sequence[Action], row_actions: Sequence[Action]
) -> Iterator[Finding]:
    tested: dict[str, set[str]] = {}
    for action in row_actions:
        names = tested.setdefault(action.resource_type, set())
        names.update(path[1] for path in _paths(action) if path[0] == "resource" and path[1:])
        named = (entity.type for policy in action.all_policies for entity in policy.entities)
        if action.resource_type in named:
            names.add(settings.entities[action.resource_type].id)
    found: dict[str, list[tuple[str, Layout]]] = {name: [] for name in settings.entities}
    all_types = [
        row_type
        for action in calls
        if action.operation
        for row_type in row_types_of(
            settings.entities, action.declared.rows, action.operation.output
        )
    ]
    all_types = list(
        {
            (row_type.entity, row_type.classes): row_type
            for row_type in all_types
            if row_type.classes
        }.values()
    )
    for action in calls:
        if (operation := action.operation) is None or not action.declared.rows:
            continue
        key = (*operation.config_key(settings), "rows")
        texts = [*_after_the_fact(action, operation), *_inherited(settings, operation)]
        texts += _only_text(operation)
        texts += _rows_of_another_type(settings, action, operation)
        texts += _rows_of_another_tool(action, operation, all_types)
        texts += _computed_from_rows(settings, action, operation)
        for place in action.declared.rows:
            entity, layout = settings.entities[place.entity], operation.output.rows_at(place.path)
            if wrong := _wrong_path(operation, place):
                texts.append(wrong)
                continue
            found[place.entity].append((action.name, layout))
            read = tested.get(place.entity, set()).union(entity.parents)
            rows = f"the {place.entity} rows of {action.name}"
            carried = EntityType.model_construct(id=entity.id) if place.load else entity
            texts += [*_attributes(rows, carried, layout, read), *_not_walked(rows, entity, layout)]
            texts += _idle_masks(rows, entity, layout)
        yield from (settings.finding(key, text, warning=True) for text in texts)
    for name, results in found.items():
        place_of_guards: Key = ("entities", name, "guarded")
        for text in _idle_guards(settings.entities[name], results):
            yield settings.finding(place_of_guards, text, warning=True)


def _paths(action: Action) -> set[tuple[str, ...]]:
    policies = (policy for group in action.policies.values() for policy in group)
    nodes = (node for policy in policies for node in walk(policy.condition))
    return {node.path for node in nodes if isinstance(node, Read | Has)}


def _after_the_fact(action: Action, operation: Operation) -> Iterator[str]:
    is_judged = any(p[0] == "resource" or p[:2] == ("context", "input") for p in _paths(action))
    writes = operation.writes or "tag:write" in action.tags
    if writes and not (is_judged or action.declared.bind):
        yield (
            f"{action.name} seems to write, and `rows` filters only what it returns afterwards; "
            "let a policy test its `resource` or arguments, or give it readOnlyHint"
        )


def _only_text(operation: Operation) -> Iterator[str]:
    if operation.output.is_text:
        yield (
            f"{operation.action} returns text, which `rows` withholds unless it is JSON; "
            "return the rows themselves, or leave `rows` out and have the tool call filter_rows"
        )


def _idle_masks(rows: str, entity: EntityType, layout: Layout) -> Iterator[str]:
    for name in entity.masks:
        *above, last = steps_of(name)
        owner = layout.at(*above)
        members = [
            member
            for key in owner.keys
            if owner.is_field(key, last)
            for member in owner.members(key)
        ]
        if any(member.number for member in members) or owner.at(last).keys:
            yield f'{rows} do not have "{name}" as text, so it is removed and not masked'


def _wrong_path(operation: Operation, place: Rows) -> str | None:
    for depth, step in enumerate(place.path):
        layout = operation.output.at(*place.path[:depth])
        if layout.is_described and step not in layout.keys:
            text = f'the result of {operation.action} has no "{step}" on the way to "{place.at}"'
            return f"{text}, so it is withheld{did_you_mean(step, layout.keys)}"
    return None


def _attributes(rows: str, entity: EntityType, layout: Layout, read: set[str]) -> Iterator[str]:
    names = dict.fromkeys((entity.id, *entity.attributes))
    kinds = layout.kinds_of_row(entity.id)
    for name in names:
        is_optional = name != entity.id and entity.attributes[name].optional
        keys = sorted(key for key in layout.keys - names.keys() if layout.is_field(key, name))
        is_unknown = layout.is_contested(name) or not all(layout.can_have(f, name) for f in kinds)
        hint = did_you_mean(name, layout.keys - names.keys())
        if is_unknown and not is_optional:
            yield f'{rows} have no "{name}", so they are dropped{hint}'
        elif is_unknown and name in read:
            text = f'{rows} have no "{name}", so each test of it goes against the caller'
            yield text + (hint or "; return it, as null where there is none")
        elif keys and name not in layout.keys:
            yield f'{rows} have "{name}" as "{keys[0]}"; it is read from there, but name it alike'
        members = (member for key in (name, *keys) for member in layout.members(key))
        if name in read and any(member.is_made and not member.is_computed for member in members):
            yield (
                f'{rows} have a serializer on "{name}", so policies see the value that it writes, '
                "and not the model's; compare with that, or return the value as it is"
            )


def _inherited(settings: Settings, operation: Operation) -> Iterator[str]:
    if operation.inherited_rows(settings):
        yield (
            f"{operation.name} runs the code of {operation.copy_of[0]}, so it is filtered by the "
            "same `rows`; give it `rows` of its own, or `rows: []` if it returns none"
        )


def _rows_of_another_type(
    settings: Settings, action: Action, operation: Operation
) -> Iterator[str]:
    """Warn of an object in a result that looks like a row, but is of another type.

    Rows are found by their type, so an object that only has their fields is not filtered.
    """
    places, output = action.declared.rows, operation.output
    types = list(row_types_of(settings.entities, places, output))
    for path, layout in output.below():
        if any(place.path == path for place in places):
            continue
        if not entities_of(types, layout.keys, layout, {}):
            keys = layout.keys
            alike = (
                own.entity
                for own in types
                if own.has_the_shape(keys, layout) or own.has_a_guarded_field(keys, layout)
            )
            for entity in set(alike):
                where = f'at "{".".join(path)}"' if path else "at its top"
                yield (
                    f"{action.name} has an object of another type {where}, which looks like a "
                    f"{entity} and is not filtered; if it is one, add that place to `rows`"
                )


def _rows_of_another_tool(
    action: Action, operation: Operation, all_types: Sequence[RowType]
) -> Iterator[str]:
    """Warn of an object in this tool's result whose class another tool filters as rows.

    Only the entities in a tool's own `rows` are looked for in its result.
    """
    filtered = {place.entity for place in action.declared.rows}
    others = [row_type for row_type in all_types if row_type.entity not in filtered]
    for path, layout in operation.output.below() if others else ():
        if all(place.path != path for place in action.declared.rows):
            for entity in {other.entity for other in others if other.has_a_class_at(layout)}:
                where = f'at "{".".join(path)}"' if path else "at its top"
                yield (
                    f"{action.name} has a {entity} {where}, which is not filtered here as it is "
                    "in another tool; add that place to `rows`"
                )


def _computed_from_rows(settings: Settings, action: Action, operation: Operation) -> Iterator[str]:
    types = list(row_types_of(settings.entities, action.declared.rows, operation.output))
    for path, layout in operation.output.below():
        inside = [inner for key in layout.keys for _, inner in layout.rows_at((key,)).below()]
        if any(own.is_among(inner.declared, inner) for inner in inside for own in types):
            for key in sorted(computed_beside_rows(types, layout)):
                if not any(member.form == "number" for member in layout.members(key)):
                    is_ours = key not in layout.keys_computed_elsewhere
                    advice = "; make it a plain field to keep it" if is_ours else ""
                    kind = "computed" if is_ours else "read-only"
                    yield (
                        f'the {kind} field "{".".join((*path, key))}" of {action.name} is left '
                        f"out whenever a row or field beside it is{advice}"
                    )


def _not_walked(rows: str, entity: EntityType, layout: Layout) -> Iterator[str]:
    """Warn of what is withheld because the filter cannot see into it."""
    guarded = {loosely(steps_of(name)[-1]) for name in entity.guarded}
    for path, inner in layout.below() if guarded else ():
        for key in sorted(inner.keys):
            if (
                any(member.is_computed for member in inner.members(key))
                and loosely(key) not in guarded
            ):
                yield (
                    f'{rows} have the computed field "{".".join((*path, key))}", which goes '
                    "with any guarded field that it reads; add it to `guarded` to judge it alone"
                )
            elif key in keys_that_go_along(DeclaredFields.of(entity), inner):
                yield (
                    f'{rows} have the read-only field "{".".join((*path, key))}", which goes '
                    "with any guarded field, since another server may compute it from one; add it "
                    "to `attributes` to keep it, or to `guarded` to judge it alone"
                )
    for name in entity.guarded:
        *above, _ = steps_of(name)
        owner = layout.at(*above[:-1])
        if above and above[-1] in owner.keys and not owner.at(above[-1]).declared:
            yield (
                f'{rows} have "{".".join(above)}" as text, so it is withheld whole in place of '
                f'"{name}" unless it is JSON'
            )


def _idle_guards(entity: EntityType, results: list[tuple[str, Layout]]) -> Iterator[str]:
    """Warn of a guarded field that results do not have.

    One tool may well lack a guarded field. It is suspect if all do, or if one has a near miss.
    """
    described = [(tool, layout) for tool, layout in results if layout.is_described]
    for name in entity.guarded:
        lacking = [
            (tool, layout)
            for tool, layout in described
            if not any(GuardedField(name, DeclaredFields.of(entity), layout).declared_paths())
        ]
        for tool, layout in lacking:
            paths = (".".join((*path, key)) for path, inner in layout.below() for key in inner.keys)
            declared = {*map(loosely, (*entity.guarded, *entity.attributes))}
            hint = did_you_mean(name, (path for path in paths if loosely(path) not in declared))
            if hint or len(lacking) == len(results):
                yield f'nothing is guarded: the result of {tool} has no field "{name}"{hint}'
