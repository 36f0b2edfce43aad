"""Works out the Layout of one result, adding what the objects that the tool returned show."""

import secrets
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from fastmcp.tools.base import ToolResult
from fastmcp.tools.function_tool import FunctionTool
from mcp_types import CallToolResult, ContentBlock

from relayauth.access.row_walk import WithheldError
from relayauth.cache import memoized
from relayauth.components.inventory import code_behind
from relayauth.components.paths import CallPath
from relayauth.components.serializers import has_a_model_serializer
from relayauth.config.settings import Settings
from relayauth.guard.results.tracing import Tracer, is_equal, is_plain
from relayauth.hooks.tools import Collected, collect_if_passed_on, collected, note_inner_result
from relayauth.policy.action import Action
from relayauth.policy.results.layout import (
    UNTRACED,
    Form,
    Layout,
    Member,
)

_MOST_REMEMBERED = 64

_ORIGIN = "relayauth/origin"
_PLAIN = "plain"
_UNKNOWN = "unknown"


@dataclass(frozen=True, slots=True)
class _Earlier:
    """What tracing has shown of one function's earlier results, which a cache may still hold."""

    name: str = field(default_factory=lambda: secrets.token_hex(8))
    notes: dict[str, list[Form]] = field(default_factory=dict)


@memoized("traced_functions", 8192)
def _earlier_results(_function: Hashable, _guarded: frozenset[str]) -> _Earlier:
    return _Earlier()


class Returned(Collected):
    """The objects that one call's result is made of, or the JSON that a cache gave for them."""

    def __init__(self, guarded: frozenset[str], earlier: _Earlier, path: CallPath) -> None:
        self.is_of_a_function = isinstance(path.innermost, FunctionTool)
        self.guarded = guarded
        self.earlier = earlier
        self.has_inner_objects = False
        """Whether a call that the tool made gave a result that was made of objects."""


def tracing_for(action: Action, path: CallPath) -> Returned | None:
    """Return the collector for the objects that this call returns, or None if none is needed."""
    if _needs_tracing(action.settings, action, path):
        entities = (action.settings.entities[rows.entity] for rows in action.declared.rows)
        guarded = frozenset(name for entity in entities for name in entity.guarded)
        return Returned(guarded, _earlier_results(code_behind(path), guarded), path)
    if isinstance(outer := collected(), Returned) and not action.declared.rows:
        # A traced tool may pass this result on.
        return Returned(outer.guarded, outer.earlier, path)
    return None


def without_origin(result: Any, returned: Returned | None) -> Any:
    """Remove the note of its origin from a result that is not filtered.

    If a traced tool has asked for the result, that tool learns of it.
    """
    origin = _origin_of(result)
    if origin is not None:
        meta = {key: value for key, value in result.meta.items() if key != _ORIGIN}
        result = result.model_copy(update={"meta": meta or None})
    if returned and isinstance(outer := collected(), Returned):
        outer.has_inner_objects |= origin != _PLAIN
        note_inner_result(result, returned)
    return result


def _origin_of(result: Any) -> object:
    return (result.meta or {}).get(_ORIGIN) if isinstance(result, ToolResult) else None


def _needs_tracing(settings: Settings, action: Action, path: CallPath) -> bool:
    """Say whether what a serializer does with the tool's returned objects matters to the filter."""
    if not action.declared.rows or not isinstance(path.innermost, FunctionTool):
        return False
    if action.operation and not action.operation.output.is_described:
        return True  # only the objects can show that a field beside the rows is computed
    if action.operation and any(map(has_a_model_serializer, _classes_in(action.operation.output))):
        return True
    entities = (settings.entities[rows.entity] for rows in action.declared.rows)
    return any(
        entity.guarded or any(attribute.optional for attribute in entity.attributes.values())
        for entity in entities
    )


@memoized("result_classes", 4096)
def _classes_in(layout: Layout) -> set[type]:
    return {owner for _, inner in layout.below() for owner in inner.classes}


def with_its_origin(result: Any) -> Any:
    """Note in a traced result what it was made of.

    A cache keeps only that note and the JSON. No client gets the note: see `without_origin`. A
    filtered result is rebuilt with no `_meta`.
    """
    collect_if_passed_on()
    returned = collected()
    if not (returned and isinstance(returned, Returned) and type(result) is ToolResult):
        return result
    sent = result.structured_content
    is_json = not returned.has_inner_objects and all(
        is_equal(sent, {"result": value}) or is_equal(sent, value) or is_plain(value)
        for value in returned
    )
    origin = _PLAIN if is_json else returned.earlier.name
    if returned.is_of_a_function and not returned.has_run_a_function:
        # A wrapper has made it anew from a cached result, whose own note is lost.
        origin = returned.earlier.name if returned.earlier.notes else _UNKNOWN
    return result.model_copy(update={"meta": {**(result.meta or {}), _ORIGIN: origin}})


def as_returned(layout: Layout, returned: Returned, result: Any, sent: Any) -> Layout:
    """Return the layout with notes on how the returned objects were written as JSON.

    `sent` is the result's JSON. Raises WithheldError if nothing tells what that was made of.
    """
    origin = _origin_of(result)
    is_foreign = origin not in (None, _PLAIN, returned.earlier.name)
    if is_foreign and not layout.is_described:
        raise WithheldError(
            "a cache has it from another process, or from before its guarded fields changed, so "
            "the objects that it was made of cannot be seen; give the tool a result type"
        )
    earlier, guarded = returned.earlier.notes, returned.guarded
    known = [form for forms in list(earlier.values()) for form in forms]
    if not returned:
        return replace(layout, notes=(*layout.notes, *(known if earlier else [UNTRACED])))
    # A wrapper may have made a result anew from the JSON of the first.
    candidates = returned if returned[1:] else ()
    objects = [made for made in candidates if not (_is_written(made) or is_plain(made))]
    value = (objects or returned)[-1]
    is_json = _is_written(value)
    notes = [] if is_json else Tracer(guarded).trace([(value, sent)], Layout((), layout.notes))
    if not layout.notes and _has_untraced(notes) and is_plain(value):
        notes = []  # middleware has reshaped it, and it had no objects to lose anything from
    may_be_made = layout.has_made_members or (bool(known) and origin != _PLAIN)
    if may_be_made and (is_json or (value in (sent, {"result": sent}) and is_plain(value))):
        # No object was written here. A cache may have kept what an earlier call's objects wrote.
        notes += known
        if not known or is_foreign:
            notes += _computed_from_anything(layout.notes, set(guarded), {})
        return replace(layout, notes=(*layout.notes, *notes))
    if len(earlier) < _MOST_REMEMBERED:
        earlier[repr(notes)] = notes
    elif repr(notes) not in earlier:
        earlier[""] = [UNTRACED]
    return replace(layout, notes=(*layout.notes, *notes))


def _is_written(value: Any) -> bool:
    """Say whether a value is text or content already, so that no objects can be seen in it."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    return isinstance(first, str | bytes | ToolResult | CallToolResult | ContentBlock)


def _computed_from_anything(
    forms: Iterable[Form], guarded: set[str], made: dict[Form, Form]
) -> list[Form]:
    """Return notes saying that each computed field of these forms may hold each guarded field."""
    for form in forms:
        if form not in made:
            note = made[form] = Form()
            note.others += _computed_from_anything(form.others, guarded, made)
            for key, member in form.members.items():
                inner = _computed_from_anything(member.forms, guarded, made)
                holds = guarded if member.is_computed and key not in guarded else set()
                note.members[key] = Member(holds=holds, forms=inner)
    return [made[form] for form in forms]


def _has_untraced(forms: list[Form]) -> bool:
    inner = (member.forms for form in forms for member in form.members.values())
    return UNTRACED in forms or any(map(_has_untraced, inner))
