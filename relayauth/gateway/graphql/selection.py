"""What follows from an operation's selection: the scopes it needs, and the layout of its data."""

from collections.abc import Iterator, Mapping

from graphql import (
    DocumentNode,
    FieldNode,
    FragmentDefinitionNode,
    FragmentSpreadNode,
    GraphQLInterfaceType,
    GraphQLNamedType,
    GraphQLObjectType,
    InlineFragmentNode,
    OperationDefinitionNode,
    SelectionSetNode,
    get_named_type,
)

from relayauth.core.scopes import ScopeGroups, combine
from relayauth.gateway.graphql.requirements import Place
from relayauth.gateway.graphql.schema import Schema
from relayauth.policy.results.layout import ANYTHING, Form, Layout, Member


def scopes_of(
    schema: Schema, document: DocumentNode, operation: OperationDefinitionNode
) -> ScopeGroups:
    """Empty if it needs none. The document must be valid. May raise TooManyGroupsError.

    `@skip` and `@include` are not looked at: a field that could be fetched counts.
    """
    unvisited = fragments_in(document)

    def walk(selections: SelectionSetNode, parent: GraphQLNamedType) -> Iterator[Place]:
        for one in selections.selections:
            if isinstance(one, FieldNode):
                yield from _places(schema, parent, one.name.value)
                field = getattr(parent, "fields", {}).get(one.name.value)
                if field and one.selection_set:
                    yield from walk(one.selection_set, get_named_type(field.type))
                continue
            # A fragment asks for the same wherever it is spread, so once is enough.
            inner = (
                unvisited.pop(one.name.value, None) if isinstance(one, FragmentSpreadNode) else one
            )
            if isinstance(inner, FragmentDefinitionNode | InlineFragmentNode):
                on = inner.type_condition
                kind = schema.whole.type_map[on.name.value] if on else parent
                yield from walk(inner.selection_set, kind)

    root = schema.whole.get_root_type(operation.operation)
    assert root is not None
    places = dict.fromkeys(walk(operation.selection_set, root))
    asked = dict.fromkeys(one for place in places for one in schema.requirements.get(place, ()))
    groups = combine(*asked)
    return () if groups == ((),) else groups


def fragments_in(document: DocumentNode) -> dict[str, FragmentDefinitionNode]:
    return {d.name.value: d for d in document.definitions if isinstance(d, FragmentDefinitionNode)}


def _places(schema: Schema, parent: GraphQLNamedType, name: str) -> Iterator[Place]:
    """Every place whose directive covers this field.

    Through an interface, any implementation may be what answers. Through an implementation, what
    its interfaces say of the field still holds. So no way to a field is cheaper than its own.
    """
    yield parent.name, None
    if not isinstance(parent, GraphQLObjectType | GraphQLInterfaceType):
        return
    owners = [parent]
    if isinstance(parent, GraphQLInterfaceType):
        owners += schema.whole.get_possible_types(parent)
    for owner in (one for kind in owners for one in (kind, *kind.interfaces)):
        if field := owner.fields.get(name):
            yield owner.name, None
            yield owner.name, name
            yield get_named_type(field.type).name, None


def layout_of(
    selections: SelectionSetNode, fragments: Mapping[str, FragmentDefinitionNode]
) -> Layout:
    """A field that `@skip` or a fragment's type leaves out is missing, where one with no value is
    null. So a missing key is never taken for an absent value."""

    def add(selected: SelectionSetNode, form: Form) -> None:
        for one in selected.selections:
            if isinstance(one, FieldNode):
                member = form.members.setdefault((one.alias or one.name).value, Member())
                member.names.add(one.name.value)
                # A custom scalar may be any JSON.
                if not member.forms or (one.selection_set and member.forms == [ANYTHING]):
                    member.forms = [Form(writes_nulls=True) if one.selection_set else ANYTHING]
                if one.selection_set:
                    add(one.selection_set, member.forms[0])
            else:
                inner = fragments[one.name.value] if isinstance(one, FragmentSpreadNode) else one
                add(inner.selection_set, form)  # type: ignore[union-attr]

    add(selections, root := Form(writes_nulls=True))
    return Layout((root,))
