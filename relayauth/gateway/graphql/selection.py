"""The Layout of an operation's `data`: the fields that it selects, under their aliases."""

from collections.abc import Mapping

from graphql import FieldNode, FragmentDefinitionNode, FragmentSpreadNode, SelectionSetNode

from relayauth.policy.layout import ANYTHING, Form, Layout, Member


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
