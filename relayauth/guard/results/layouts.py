"""The Layout of one result, with what the objects that the tool returned add to it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

from fastmcp.tools.base import ToolResult
from fastmcp.tools.function_tool import FunctionTool
from mcp_types import CallToolResult, ContentBlock

from relayauth.components.paths import CallPath
from relayauth.config.settings import Settings
from relayauth.guard.results.tracing import Tracer, is_plain
from relayauth.policy.action import Action
from relayauth.policy.results.layout import (
    UNTRACED,
    Form,
    Layout,
    Member,
)

_MOST_REMEMBERED = 64

_earlier: WeakKeyDictionary[Layout, dict[str, list[Form]]] = WeakKeyDictionary()


def needs_tracing(settings: Settings, action: Action, path: CallPath) -> bool:
    """Whether it matters what a serializer does with the objects that the tool returns."""
    if not action.declared.rows or not isinstance(path.innermost, FunctionTool):
        return False
    if action.operation and not action.operation.output.is_described:
        return True  # only the objects can show that a field beside the rows is computed
    entities = (settings.entities[one.entity] for one in action.declared.rows)
    return any(
        one.guarded or any(attribute.optional for attribute in one.attributes.values())
        for one in entities
    )


def as_returned(layout: Layout, returned: list[Any], sent: Any, guarded: Iterable[str]) -> Layout:
    """`returned` has what the function gave. It is empty if a cache answered in its place."""
    earlier = _earlier.setdefault(layout, {})
    if not returned:
        notes = [form for forms in list(earlier.values()) for form in forms]
        return replace(layout, notes=(*layout.notes, *(notes if earlier else [UNTRACED])))
    # A wrapper may have made a result anew from the JSON of the first.
    candidates = returned if returned[1:] else ()
    objects = [made for made in candidates if not (_is_written(made) or is_plain(made))]
    value = (objects or returned)[-1]
    is_json = _is_written(value)
    notes = [] if is_json else Tracer(guarded).trace([(value, sent)], Layout((), layout.notes))
    if not layout.notes and _has_untraced(notes) and is_plain(value):
        notes = []  # middleware has reshaped it, and it had no objects to lose anything from
    known = [form for forms in list(earlier.values()) for form in forms]
    may_be_made = layout.has_made_members or _has_held_fields(known)
    if may_be_made and (is_json or (value in (sent, {"result": sent}) and is_plain(value))):
        # No object was written here. A cache may have kept what an earlier call's objects wrote.
        notes += known or _computed_from_anything(layout.notes, set(guarded), {})
        return replace(layout, notes=(*layout.notes, *notes))
    if len(earlier) < _MOST_REMEMBERED:
        earlier[repr(notes)] = notes
    elif repr(notes) not in earlier:
        earlier[""] = [UNTRACED]
    return replace(layout, notes=(*layout.notes, *notes))


def _is_written(value: Any) -> bool:
    """Whether it is text or content already, of which no objects can be seen."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    return isinstance(first, str | bytes | ToolResult | CallToolResult | ContentBlock)


def _computed_from_anything(
    forms: Iterable[Form], guarded: set[str], made: dict[Form, Form]
) -> list[Form]:
    """Notes which say that each computed field of these forms may hold each guarded field."""
    for form in forms:
        if form not in made:
            note = made[form] = Form()
            note.others += _computed_from_anything(form.others, guarded, made)
            for key, member in form.members.items():
                inner = _computed_from_anything(member.forms, guarded, made)
                holds = guarded if member.is_computed and key not in guarded else set()
                note.members[key] = Member(holds=holds, forms=inner)
    return [made[form] for form in forms]


def _has_held_fields(forms: list[Form]) -> bool:
    members = (member for form in forms for member in form.members.values())
    return any(member.holds or _has_held_fields(member.forms) for member in members)


def _has_untraced(forms: list[Form]) -> bool:
    inner = (member.forms for form in forms for member in form.members.values())
    return UNTRACED in forms or any(map(_has_untraced, inner))
