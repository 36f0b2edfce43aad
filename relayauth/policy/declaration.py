"""What the config declares of one operation: all the entries that match it, added up."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice, product
from typing import Any

from relayauth.config.model import Component
from relayauth.config.settings import is_pattern
from relayauth.errors import did_you_mean
from relayauth.policy.cedar.shapes import (
    Opaque,
    Record,
    Scalar,
    SetOf,
    Shape,
    argument_path,
    shape_at,
)

_NAMING = ("resource", "entities", "bind")
_MOST_GROUPS = 2048  # past what a gate may have, so that `combine` refuses it


@dataclass(frozen=True, slots=True)
class Declaration:
    """What the config declares of one operation, and the faults in adding its entries up."""

    component: Component
    conflicts: list[tuple[str, str]] = field(default_factory=list)
    """The conflicts between entries: each is the key of the entry to report at, and a message."""
    unfit: list[tuple[str, str]] = field(default_factory=list)
    """The patterns, each with its setting, that name arguments which the operation cannot give."""


def added_up(entries: Mapping[str, Component], name: str, input_: Record) -> Declaration:
    """Add up all the config entries that match an operation into one Declaration.

    A pattern's setting that does not fit the operation yields only to an entry that says so on
    purpose.
    """
    settings: dict[str, dict[str, Any]] = {
        setting: {
            k: getattr(entry, setting)
            for k, entry in entries.items()
            if setting in entry.model_fields_set
        }
        for setting in Component.model_fields
    }
    unfit: list[tuple[str, str]] = []
    for setting in _NAMING:
        given = settings[setting]
        misfits = [
            key
            for key in given
            if is_pattern(key) and setting in dict(faults(entries[key], name, input_))
        ]
        # There is one resource, but `bind` and `entities` add up: one more says nothing of these.
        others = (key for key in given if key not in misfits)
        if not any(setting == "resource" or not (is_pattern(key) and given[key]) for key in others):
            unfit += [(key, setting) for key in misfits]
            continue
        for key in misfits:
            given[key] = _that_fit(given[key], setting, name, input_)
            if setting == "resource":
                del given[key]
    # A pattern's kinds, and what it logs, are for the tools that have those arguments.
    for key, kinds in settings["arguments"].items():
        if is_pattern(key):
            fitting = (
                argument for argument in kinds if not _unfit_to_spell(name, input_, argument)
            )
            settings["arguments"][key] = {argument: kinds[argument] for argument in fitting}
    for key, logged in settings["audit"].items():
        if is_pattern(key):
            fitting = (argument for argument in logged if not _unfit_to_log(name, input_, argument))
            settings["audit"][key] = tuple(fitting)
    return Declaration(_sum(settings), list(_conflicts(settings, name)), unfit)


def _that_fit(members: Any, setting: str, name: str, input_: Record) -> Any:
    if setting == "bind":
        return tuple(bind for bind in members if not _unfit_to_bind(name, input_, bind.argument))
    named = members.items() if setting == "entities" else ()
    return {
        key: entity
        for key, entity in named
        if not _unfit_to_name(name, input_, key, setting, False)
    }


def _sum(settings: dict[str, dict[str, Any]]) -> Component:
    def joined(setting: str) -> tuple[Any, ...]:
        return tuple(dict.fromkeys(value for many in settings[setting].values() for value in many))

    gates = list(filter(None, settings["scopes"].values()))
    ways = islice(product(*gates), _MOST_GROUPS) if gates else ()
    return Component.model_construct(
        scopes=tuple(tuple(dict.fromkeys(s for group in way for s in group)) for way in ways),
        resource=next(iter(settings["resource"].values()), None),
        entities={
            key: entity for many in settings["entities"].values() for key, entity in many.items()
        },
        arguments={k: kind for many in settings["arguments"].values() for k, kind in many.items()},
        rows=joined("rows"),
        bind=joined("bind"),
        tags=joined("tags"),
        audit=joined("audit"),
        confirm=any(settings["confirm"].values()),
        show_errors=all(settings["show_errors"].values()) if settings["show_errors"] else False,
        rate_limit=next(iter(settings["rate_limit"].values()), None),
    )


def _conflicts(settings: dict[str, dict[str, Any]], name: str) -> Iterator[tuple[str, str]]:
    said = [
        (what, key, value)
        for what in ("resource", "confirm", "show_errors", "rate_limit")
        for key, value in settings[what].items()
    ]
    for key, many in settings["entities"].items():
        said += [(f'the entity of "{argument}"', key, entity) for argument, entity in many.items()]
    for key, many in settings["arguments"].items():
        said += [(f'the kind of "{argument}"', key, kind) for argument, kind in many.items()]
    for key, many in settings["rows"].items():
        said += [(f'the rows at "{".".join(rows.path)}"', key, rows.entity) for rows in many]
    first: dict[str, tuple[str, Any]] = {}
    for what, key, value in said:
        other, earlier = first.setdefault(what, (key, value))
        if other != key and earlier != value:
            yield key, f'"{other}" and "{key}" both match {name}, and differ in {what}'


def faults(declared: Component, name: str, input_: Record) -> Iterator[tuple[str, str]]:
    """The settings that name arguments which cannot serve, each with the reason."""
    for bind in declared.bind:
        if fault := _unfit_to_bind(name, input_, bind.argument):
            yield "bind", fault
    for argument in declared.arguments:
        if fault := _unfit_to_spell(name, input_, argument):
            yield "arguments", fault
    for argument in declared.audit:
        if fault := _unfit_to_log(name, input_, argument):
            yield "audit", fault
    resource = declared.resource
    uses = {"resource": resource.arguments if resource else [], "entities": [*declared.entities]}
    for use, arguments in uses.items():
        for argument in arguments:
            is_a_part = use == "resource" and resource is not None and resource.id is not None
            if fault := _unfit_to_name(name, input_, argument, use, is_a_part):
                yield use, fault


def _unfit_to_bind(name: str, input_: Record, argument: str) -> str | None:
    fields, text = input_.fields, Scalar("String")
    if argument not in fields:
        return f'{name} has no argument "{argument}"{did_you_mean(argument, fields)}'
    if fields[argument] not in (text, SetOf(text)) and not _may_be_text(fields[argument]):
        return f'the argument "{argument}" must be a string or a list of strings'
    return None


def _shape_of(name: str, input_: Record, argument: str) -> Shape | str | None:
    """Give the argument's shape, or the fault if the operation has no such argument.

    The answer is None for an argument inside an opaque value, which only each call can show.
    """
    shape: Shape | None = input_
    for step in argument_path(input_, argument):
        if isinstance(shape, Opaque):
            return None
        fields = shape.fields if isinstance(shape, Record) else {}
        if (shape := shape_at(fields.get(step), ())) is None:
            return f'{name} has no argument "{argument}"{did_you_mean(step, fields)}'
    return shape


def _unfit_to_log(name: str, input_: Record, argument: str) -> str | None:
    found = _shape_of(name, input_, argument)
    return found if isinstance(found, str) else None


def _unfit_to_spell(name: str, input_: Record, argument: str) -> str | None:
    found = _shape_of(name, input_, argument)
    if found is None or isinstance(found, str):
        return found
    if found != Scalar("String") and not _may_be_text(found):
        return f'the argument "{argument}" must be a string or a list of strings'
    return None


def _unfit_to_name(
    name: str, input_: Record, argument: str, use: str, is_a_part: bool
) -> str | None:
    shape: Shape = input_
    for step in argument_path(input_, argument):
        if isinstance(shape, Opaque):  # what it holds is seen in each call
            why = f'the argument that holds "{step}" {shape.why}, so Cedar cannot hold it'
            return why if use == "entities" else None
        fields = shape.fields if isinstance(shape, Record) else {}
        if step not in fields and use == "resource" and _may_be_text(shape):
            return None
        if step not in fields:
            return f'{name} has no argument "{argument}"{did_you_mean(step, fields)}'
        shape = fields[step]
        while isinstance(shape, SetOf):
            if is_a_part:
                return f'the argument "{argument}" is a list, so it cannot be a part of an id'
            shape = shape.item
    if shape not in (Scalar("String"), Scalar("Long")) and not _may_be_text(shape):
        return f'the argument "{argument}" must be a string or an integer, or a list of them'
    return None


def _may_be_text(shape: Shape) -> bool:
    """Whether a value may be text though its type does not say so. Each call shows if it is."""
    if isinstance(shape, SetOf):
        return _may_be_text(shape.item)
    if isinstance(shape, Scalar):
        return shape.may_be_text
    return isinstance(shape, Opaque) or shape.may_be_other
