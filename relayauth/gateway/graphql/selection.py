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
    """Return the groups of scopes that an operation needs, which is empty if it needs none.

    The document must be valid. `@skip` and `@include` are not looked at: a field that could be
    fetched counts. May raise TooManyGroupsError.
    """
    unvisited = fragments_in(document)

    def walk(selections: SelectionSetNode, parent: GraphQLNamedType) -> Iterator[Place]:
        for selection in selections.selections:
            if isinstance(selection, FieldNode):
                yield from _places(schema, parent, selection.name.value)
                field = getattr(parent, "fields", {}).get(selection.name.value)
                if field and selection.selection_set:
                    yield from walk(selection.selection_set, get_named_type(field.type))
                continue
            # A fragment asks for the same wherever it is spread, so once is enough.
            inner = (
                unvisited.pop(selection.name.value, None)
                if isinstance(selection, FragmentSpreadNode)
                else selection
            )
            if isinstance(inner, FragmentDefinitionNode | InlineFragmentNode):
                on = inner.type_condition
                kind = schema.whole.type_map[on.name.value] if on else parent
                yield from walk(inner.selection_set, kind)

    root = schema.whole.get_root_type(operation.operation)
    assert root is not None
    places = dict.fromkeys(walk(operation.selection_set, root))
    asked = dict.fromkeys(
        required for place in places for required in schema.requirements.get(place, ())
    )
    groups = combine(*asked)
    return () if groups == ((),) else groups


def fragments_in(document: DocumentNode) -> dict[str, FragmentDefinitionNode]:
    return {d.name.value: d for d in document.definitions if isinstance(d, FragmentDefinitionNode)}


def _places(schema: Schema, parent: GraphQLNamedType, name: str) -> Iterator[Place]:
    """Yield every place whose directive covers this field.

    Through an interface, any implementation may be what answers. Through an implementation, what
    its interfaces say of the field still holds. So no way to a field is cheaper than its own.
    """
    yield parent.name, None
    if not isinstance(parent, GraphQLObjectType | GraphQLInterfaceType):
        return
    owners = [parent]
    if isinstance(parent, GraphQLInterfaceType):
        owners += schema.whole.get_possible_types(parent)
    for owner in (type_ for kind in owners for type_ in (kind, *kind.interfaces)):
        if field := owner.fields.get(name):
            yield owner.name, None
            yield owner.name, name
            yield get_named_type(field.type).name, None


def layout_of(
    selections: SelectionSetNode, fragments: Mapping[str, FragmentDefinitionNode]
) -> Layout:
    """Return the Layout of the data that a selection gives.

    A field that `@skip` or a fragment's type leaves out is missing, whereas a field with no value
    is null. So a missing key is never taken for an absent value.
    """

    def add(selected: SelectionSetNode, form: Form) -> None:
        for selection in selected.selections:
            if isinstance(selection, FieldNode):
                member = form.members.setdefault(
                    (selection.alias or selection.name).value, Member()
                )
                member.names.add(selection.name.value)
                # A custom scalar may be any JSON.
                if not member.forms or (selection.selection_set and member.forms == [ANYTHING]):
                    member.forms = [
                        Form(writes_nulls=True) if selection.selection_set else ANYTHING
                    ]
                if selection.selection_set:
                    add(selection.selection_set, member.forms[0])
            else:
                inner = (
                    fragments[selection.name.value]
                    if isinstance(selection, FragmentSpreadNode)
                    else selection
                )
                add(inner.selection_set, form)  # type: ignore[union-attr]

    add(selections, root := Form(writes_nulls=True))
    return Layout((root,))
