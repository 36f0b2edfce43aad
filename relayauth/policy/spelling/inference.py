"""Working out the Spellings from the types of arguments and results, and from `arguments`."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from relayauth.config.model import BUILT_IN_ENTITIES, Component
from relayauth.config.settings import Settings
from relayauth.core.expression import Path
from relayauth.core.policies import Policy
from relayauth.policy.cedar.shapes import UNTYPED, Record, Scalar, argument_path, shape_at
from relayauth.policy.operation import Operation
from relayauth.policy.results.layout import Member
from relayauth.policy.spelling.comparisons import (
    ComparedPlace,
    allowing_comparisons,
    comparisons_in,
    denying_comparisons,
)
from relayauth.policy.spelling.kinds import OF_A_FORMAT, Kind, without_anchor
from relayauth.policy.spelling.spellings import NUMBER, UUID, IdForm, Pattern, Spellings

Forms = dict[str, tuple[IdForm, ...]]


def of_the_server(settings: Settings, operations: Sequence[Operation]) -> Spellings:
    """The Spellings that follow from what all operations together say of each entity type."""
    ids: Forms = {}
    attributes: dict[str, Kind] = {}
    listed: dict[tuple[str, str], list[frozenset[object] | None]] = defaultdict(list)
    for operation in operations:
        declared = operation.declared_in(settings)
        forms = id_forms(operation, declared)
        # How one tool names a user or a group says nothing of the provider's other ids.
        ids = joined(ids, {name: forms[name] for name in forms.keys() - BUILT_IN_ENTITIES})
        for type_, name, member in _row_fields(settings, operation, declared):
            entity = settings.entities[type_]
            named = type_ if name == entity.id else entity.attributes[name].name
            if named in settings.entities.keys() - BUILT_IN_ENTITIES and member.form:
                ids = joined(ids, {named: (UUID if member.form == "uuid" else NUMBER,)})
            elif named == "String" and member.form == "uuid":
                attributes[name] = "uuid"
            if name != entity.id and entity.source:
                listed[type_, name].append(member.choices)
    choices = {
        key: frozenset[object]().union(*filter(None, said))
        for key, said in listed.items()
        if None not in said
    }
    return Spellings(ids, attributes, choices)


def with_attributes_compared_in(spellings: Spellings, policies: Sequence[Policy]) -> Spellings:
    """The spellings with a kind for each attribute that the policies compare with a known kind.

    A row is respelt once, for `row:view` and `field:view` alike.
    """
    kinds = kinds_of_places(None, Component(), Record({}), spellings.attributes, policies)
    attributes = {place.path[0]: kinds[place] for place in kinds if place.part == "attribute"}
    return replace(spellings, attributes=attributes)


def _row_fields(
    settings: Settings, operation: Operation, declared: Component
) -> Iterator[tuple[str, str, Member]]:
    """Each id and attribute of the operation's rows that its output schema describes."""
    for rows in (rows for rows in declared.rows if rows.entity in settings.entities):
        entity, layout = settings.entities[rows.entity], operation.output.rows_at(rows.path)
        for form in layout.kinds_of_row(entity.id):
            for key, member in form.members.items():
                for name in dict.fromkeys((entity.id, *entity.attributes)):
                    if layout.is_field(key, name):
                        yield rows.entity, name, member


def joined(forms: Mapping[str, tuple[IdForm, ...]], more: Forms) -> Forms:
    both = {type_: {*forms.get(type_, ()), *more[type_]} for type_ in more}
    return {**forms, **{type_: tuple(sorted(found, key=repr)) for type_, found in both.items()}}


def declared_kinds(operation: Operation, declared: Component) -> dict[Path, Kind]:
    """The kinds that the config gives arguments: by `arguments`, or by `bind` with `kind: path`."""
    paths = {bind.argument: "bound path" for bind in declared.bind if bind.kind == "path"}
    found: dict[Path, Kind] = {}
    for argument, kind in {**paths, **declared.arguments}.items():
        if kind != "text":
            found[argument_path(operation.input, argument)] = kind  # type: ignore[assignment]
    return found


def kind_by_format(operation: Operation, arguments: Record, path: Path) -> Kind | None:
    kinds = (kind for name, kind in OF_A_FORMAT.items() if (path, name) in operation.formats)
    return next(kinds, None) if shape_at(arguments, path) == Scalar("String") else None


def id_forms(operation: Operation, declared: Component, *, mixed_as: Kind | None = None) -> Forms:
    """The forms of the ids that the operation's arguments name.

    An argument that can be a number or a text is taken as `mixed_as`.
    """
    kinds = declared_kinds(operation, declared)

    def kind_of(argument: str) -> Kind | None:
        path = argument_path(operation.input, argument)
        shape = shape_at(operation.input, path)
        if declared.arguments.get(argument) == "text" or path in kinds:
            return kinds.get(path)
        if kind := kind_by_format(operation, operation.input, path):
            return kind
        if shape in (Scalar("Long"), Scalar("decimal")):
            return "number"
        is_text = isinstance(shape, Scalar) and (path, UNTYPED) not in operation.formats
        return None if is_text else mixed_as

    named = [(type_, IdForm((kind_of(name),))) for name, type_ in declared.entities.items()]
    if resource := declared.resource:
        of_parts = tuple(map(kind_of, resource.arguments))
        named.append((resource.entity, IdForm(of_parts, resource.template)))
    found: Forms = {}
    for type_, form in named:
        if any(form.kinds) and type_ != "Server":
            found[type_] = (*found.get(type_, ()), form)
    return found


def kinds_of_places(
    operation: Operation | None,
    declared: Component,
    arguments: Record,
    attributes: Mapping[str, Kind],
    policies: Sequence[Policy],
) -> dict[ComparedPlace, Kind]:
    """The kind of each argument, set of hosts and attribute that has one.

    Whatever a policy compares with a value of some kind is of that kind too.
    """
    kinds = {ComparedPlace("attribute", (name,)): kind for name, kind in attributes.items()}
    if operation:
        for path, _ in operation.formats:
            if kind := kind_by_format(operation, arguments, path):
                kinds[ComparedPlace("input", path)] = kind
        for path, kind in declared_kinds(operation, declared).items():
            kinds[ComparedPlace("input", path)] = kind
            if kind in ("email", "url"):
                kinds[ComparedPlace("hosts", path)] = kinds[
                    ComparedPlace("hosts", (".".join(path),))
                ] = "host"
    groups = [test.places for test in comparisons_in(policies, arguments)] if kinds else []
    while new := {
        place: without_anchor(kinds[other])
        for group in groups
        for place in group
        for other in group
        if other in kinds and place not in kinds
    }:
        kinds |= new
    return kinds


def allowed_as_plain_text(
    guessed: set[ComparedPlace],
    sure: Collection[ComparedPlace],
    arguments: Record,
    policies: Sequence[Policy],
) -> set[ComparedPlace]:
    """The guessed places whose match with something of no known kind is in the caller's favour."""
    comparisons = allowing_comparisons(policies, arguments) if guessed else ()
    plain = (
        comparison.places
        for comparison in comparisons
        if not any(place in sure for place in comparison.places)
    )
    return guessed.intersection(place for places in plain for place in places)


def denied_by_pattern(arguments: Record, policies: Sequence[Policy]) -> set[ComparedPlace]:
    """The places that a denying `like` with a wildcard tests."""
    comparisons = denying_comparisons(policies, arguments)
    with_wildcards = (
        comparison for comparison in comparisons if any(text[1:] for text in comparison.patterns)
    )
    return {place for comparison in with_wildcards for place in comparison.places}


def with_denying_literals(
    spellings: Spellings, arguments: Record, policies: Sequence[Policy]
) -> Spellings:
    denying: dict[str, set[Pattern]] = defaultdict(set)
    for comparison in denying_comparisons(policies, arguments):
        for place in comparison.places:
            if place.part == "attribute":
                denying[place.path[0]].update(comparison.patterns)
        for literal in comparison.entities:
            denying[literal.type].add((literal.id,))
    return replace(spellings, denying={name: frozenset(found) for name, found in denying.items()})
