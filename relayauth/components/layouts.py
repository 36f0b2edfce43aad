"""The Layout of a tool's result, from its output schema and its Python types."""

from collections.abc import Mapping
from typing import Any

from fastmcp.tools.base import Tool

from relayauth.cache import memoized
from relayauth.components.kinds import Component, SelfDescribing
from relayauth.components.pydantic_types import Type, described
from relayauth.components.serializers import fields_written_from_their_object
from relayauth.policy.results.layout import ANYTHING, Form, Layout, Member, forms_in_schema


def layout_of(component: Component, innermost: Component) -> Layout:
    if isinstance(innermost, SelfDescribing):
        return innermost.result_layout()
    if not isinstance(component, Tool):
        return Layout()
    schema = component.output_schema or {}
    properties = schema.get("properties")
    is_wrapped = is_wrapper(schema) and isinstance(properties, dict) and [*properties] == ["result"]
    inner = schema["properties"]["result"] if is_wrapped else schema
    annotation = getattr(innermost, "return_type", None)
    try:
        notes = forms_of(described(annotation))
    except TypeError:  # an annotation that cannot be hashed; its objects are still traced
        notes = []
    # A string may hold JSON, of which the schema says nothing.
    is_text = isinstance(inner, dict) and inner.get("type") == "string"
    return Layout(
        tuple(forms_in_schema(inner, schema)) or (ANYTHING,), tuple(notes), is_text=is_text
    )


def layout_rests_on(component: Component, innermost: Component) -> tuple[object, object]:
    """All that `layout_of` reads: a schema, and a type or a ready Layout."""
    if not isinstance(component, Tool):
        return None, None
    if isinstance(innermost, SelfDescribing):
        return None, innermost.result_layout()
    return component.output_schema, vars(innermost).get("return_type")


def is_wrapper(schema: Mapping[str, Any]) -> bool:
    """Whether an output schema only wraps the tool's real result.

    FastMCP and the MCP SDK put a value that is not an object under "result".
    """
    return bool(schema.get("x-fastmcp-wrap-result")) or str(schema.get("title")).endswith("Output")


@memoized("forms_of", 8192)
def forms_of(type_: Type) -> list[Form]:
    """The Forms of a Python type, with the aliases that it declares, whether in use or not."""
    made: dict[Type, list[Form]] = {}

    def forms(current: Type) -> list[Form]:
        if current in made:
            return made[current]
        found = made[current] = [Form(owner=kind.declared_by) for kind in current.objects]
        for form, kind in zip(list(found), current.objects, strict=True):
            reading = fields_written_from_their_object(kind.declared_by or object)
            for field in kind.fields:
                for key in {field.name, field.output_alias or field.name}:
                    member = form.members.setdefault(key, Member())
                    member.names.add(field.name)
                    member.holds.update(field.input_names)
                    member.is_made |= field.type.has_serializer
                    member.forms += forms(field.type)
                    member.reads_its_object |= field.name in reading and not member.forms
            for key, name in kind.computed.items():
                form.members[key] = Member({name}, is_made=True, is_computed=True)
        if current.items is not current:
            found += [
                *forms(current.items),
                *([Form(others=forms(current.values))] if forms(current.values) else []),
            ]
        return found

    return forms(type_)
