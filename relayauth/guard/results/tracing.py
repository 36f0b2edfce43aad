"""Compares the objects that a function returned with the JSON that was made of them.

A serializer may rename a field, leave it out or fold it into another, and no schema need show that.
"""

import dataclasses
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from datetime import date, datetime
from decimal import Decimal
from enum import Enum
from functools import cache, partial
from itertools import islice
from types import NoneType
from typing import Any
from uuid import UUID

from pydantic import BaseModel, RootModel
from pydantic_core import to_jsonable_python

from relayauth.components.layouts import forms_of
from relayauth.components.pydantic_types import type_of_instance
from relayauth.components.serializers import (
    fields_written_from_their_object,
    has_a_model_serializer,
)
from relayauth.config.fields import loosely
from relayauth.guard.results.made_fields import MOST_OBJECTS, Blinded
from relayauth.policy.results.guarded import steps_of
from relayauth.policy.results.layout import UNTRACED, Form, Layout, Member

Pair = tuple[Any, Any]

_LISTS = (list, tuple, set, frozenset, deque)
_PLAIN = (str, int, float)
_SCALARS = {*_PLAIN, bool, NoneType, date, datetime, Decimal, UUID}


class Tracer:
    """Finds out how serializers have renamed, dropped or combined the fields of returned objects.

    It notes only what is remarkable, so that plain results leave nothing to remember.
    """

    def __init__(self, guarded: Iterable[str]) -> None:
        self._guarded = {loosely(steps_of(name)[-1]) for name in guarded}
        self._is_guarded = cache(lambda name: loosely(name) in self._guarded)

    def trace(self, pairs: list[Pair], types: Layout) -> list[Form]:
        """Return notes on how some values were written as JSON.

        Each pair is a returned value and its JSON. All the pairs come from one place in the result.
        """
        objects: list[Pair] = []
        is_traced = _flatten(pairs, objects)
        classes = {type(value): value for value, _ in objects}.values()
        more = [form for value in classes for form in forms_of(type_of_instance(value))]
        types, form = Layout((), (*types.notes, *more)), Form()
        inside: dict[str, list[Pair]] = {}
        names_for = cache(partial(_names_for, types))
        loaded = cache(lambda fields, keys: frozenset((*fields, *keys)))
        for value, sent in objects:
            if (fields := _fields_of(value)) is None:
                is_traced = False
            else:
                if not isinstance(value, Mapping) and not _takes_extras(value):
                    form.loaded.add(loaded(tuple(fields), tuple(sent)))
                names = names_for(tuple(fields), tuple(sent))
                self._trace_object(value, fields, sent, names, types, form, inside)
        for key, inner in inside.items():
            if forms := self.trace(inner, types.at(key)):
                form.members.setdefault(key, Member()).forms += forms
        notes = [form] if form.members or form.lost or form.loaded else []
        return notes if is_traced else [*notes, UNTRACED]

    def _trace_object(
        self,
        value: Any,
        fields: Mapping[str, Any],
        sent: dict[str, Any],
        names: dict[str, tuple[str, ...]],
        types: Layout,
        form: Form,
        inside: dict[str, list[Pair]],
    ) -> None:
        lost = {name for name, held in fields.items() if held is not None}
        made: dict[str, Any] = {}  # keys whose value code has made, with what it was made from
        for key, written in sent.items():
            for name in names[key]:
                given = fields[name]
                if name != key:
                    form.members.setdefault(key, Member()).names.add(name)
                if written is not None:
                    lost.discard(name)
                if isinstance(written, dict | list):
                    inside.setdefault(key, []).append((given, written))
                    if self._guarded and not _is_alike(given, written):
                        made[key] = given
                    elif self._guarded and _has_more_than(given, written, value, name):
                        made[key] = None
                elif self._guarded and written is not None and _is_rewritten(given, written):
                    made[key] = given
        form.lost |= lost
        for key in sent if _has_a_serializer_that_reads(type(value)) else ():
            if _may_tell_of_other_fields(value, names[key], fields, sent[key]):
                form.members.setdefault(key, Member()).reads_its_object = True
        for key in (key for key in sent if not names[key]):
            computed = _computed_fields(value)
            if key in computed:
                form.members.setdefault(key, Member()).is_computed = True
            made[key] = None if key in computed else {name: fields[name] for name in lost}
            if isinstance(sent[key], dict | list) and key in computed:
                inside.setdefault(key, []).append((getattr(value, computed[key]), sent[key]))
            elif isinstance(sent[key], dict | list):
                alike = [fields[name] for name in lost if _is_alike(fields[name], sent[key])]
                inside.setdefault(key, []).append(
                    (alike[0] if len(alike) == 1 else None, sent[key])
                )
                if len(alike) == 1:  # it is that field under another name
                    del made[key]
        blinded = {name: Blinded(name, value) for name in self._guarded if made}
        for key, source in made.items() if self._guarded else ():
            holds = {name for name, _ in self._guarded_in(source)}
            if not (self._is_guarded(key) and key in _computed_fields(value)):
                field = next(iter(names[key]), None) or _computed_fields(value).get(key)
                is_own_serializer = any(member.is_made for member in types.members(key))
                if not (isinstance(value, Mapping) and field and is_own_serializer):
                    holds |= {n for n in blinded if not blinded[n].writes(field, key, sent[key])}
            if holds:
                form.members.setdefault(key, Member()).holds |= holds

    def _guarded_in(self, value: Any) -> list[tuple[str, Any]]:
        if (found := _within(value)) is None:
            return [(name, None) for name in self._guarded]
        return [
            (name, inner) for name, inner in found if inner is not None and self._is_guarded(name)
        ]


def _has_a_serializer_that_reads(class_: type) -> bool:
    return has_a_model_serializer(class_) or bool(fields_written_from_their_object(class_))


def _has_more_than(given: Any, written: Any, owner: Any, field: str) -> bool:
    """Whether a serializer that sees the whole owner has changed anything inside that field."""
    class_ = type(owner)
    if not (has_a_model_serializer(class_) or field in fields_written_from_their_object(class_)):
        return False
    try:
        return bool(to_jsonable_python(given) != written)
    except (ValueError, TypeError):
        return True


def _may_tell_of_other_fields(
    value: Any, names: tuple[str, ...], fields: Mapping[str, Any], written: Any
) -> bool:
    """Whether a serializer that sees the whole object has written something new under a key."""
    is_kept = partial(
        _is_alike if isinstance(written, dict | list) else _is_unchanged, sent=written
    )
    if has_a_model_serializer(type(value)):  # it may have renamed a field
        return not any(map(is_kept, fields.values()))
    read = fields_written_from_their_object(type(value))
    return any(name in read and not is_kept(fields[name]) for name in names)


def _is_unchanged(value: Any, sent: Any) -> bool:
    return not _is_rewritten(value, sent)


def _computed_fields(value: Any) -> dict[str, str]:
    return {
        k: name for kind in type_of_instance(value).objects for k, name in kind.computed.items()
    }


def is_plain(value: Any) -> bool:
    """Say whether a value is only dicts, lists and scalars, which no serializer could change."""
    if isinstance(value, (dict, *_LISTS)):
        items = value.values() if isinstance(value, dict) else value
        # This runs on the event loop, and the first test is far quicker.
        return _SCALARS.issuperset(map(type, items)) or all(map(is_plain, items))
    return not isinstance(value, Iterator) and _fields_of(value) is None


def _within(value: Any) -> list[tuple[str, Any]] | None:
    """List each value inside a value, with the name of its field.

    Return None if there are too many objects to see. Lists of plain values are not entered.
    """
    found, entered = [("", value)], set[int]()
    for index, (name, current) in enumerate(found):
        while isinstance(current, RootModel):
            found[index] = (name, current := current.root)
        if current is None or isinstance(current, _PLAIN) or id(current) in entered:
            continue
        if not isinstance(current, _LISTS):
            inner = list((_fields_of(current) or {}).items())
        elif set(map(type, current)).issubset(_SCALARS):
            continue
        else:
            inner = [("", item) for item in islice(current, MOST_OBJECTS + 1)]
        entered.update([id(current)] if inner else ())
        if max(len(entered), len(inner)) > MOST_OBJECTS:
            return None
        found += inner
    return found


def _takes_extras(value: Any) -> bool:
    return isinstance(value, BaseModel) and value.model_extra is not None


def _flatten(pairs: Iterable[Pair], objects: list[Pair]) -> bool:
    """Add each object in the pairs to `objects`, entering any lists.

    Return False if a list does not match the JSON list that was made of it.
    """
    matches = True
    for value, sent in pairs:
        value = value.root if isinstance(value, RootModel) else value
        if type(value) in (dict, list) and is_equal(value, sent):
            continue
        if isinstance(sent, dict):
            objects.append((value, sent))
        elif isinstance(sent, list) and _is_alike(value, sent):
            matches &= _flatten(zip(value, sent, strict=True), objects)
        elif isinstance(sent, list) and sent:
            matches = False
    return matches


def is_equal(value: Any, sent: Any) -> bool:
    try:
        return bool(value == sent)
    except (ValueError, TypeError):  # as an array's comparison raises
        return False


def _is_alike(value: Any, sent: Any) -> bool:
    value = value.root if isinstance(value, RootModel) else value
    if isinstance(sent, list):
        return (
            isinstance(value, _LISTS)
            and len(value) == len(sent)
            and not any(
                not isinstance(item, dict | list) and _is_rewritten(element, item)
                for element, item in zip(value, sent, strict=True)
            )
        )
    return _fields_of(value) is not None


def _is_rewritten(value: Any, sent: Any) -> bool:
    """Whether text was changed, or an object turned into text."""
    if isinstance(value, _PLAIN) or value is None:
        return bool(value != sent)
    if isinstance(value, (*_LISTS, BaseModel, Mapping)) or dataclasses.is_dataclass(value):
        return True
    try:
        return bool(to_jsonable_python(value) != sent)
    except (ValueError, TypeError):
        return True


def _names_for(
    types: Layout, fields: tuple[str, ...], keys: tuple[str, ...]
) -> dict[str, tuple[str, ...]]:
    """Return the fields that each key was written from: by alias or name, else another spelling."""
    found = {}
    for key in keys:
        aliased = {key, *(name for member in types.members(key) for name in member.names)}
        found[key] = tuple(aliased.intersection(fields))
    loose = {loosely(name): name for name in set(fields).difference(*found.values())}
    return {
        key: names or ((loose[loosely(key)],) if loosely(key) in loose else ())
        for key, names in found.items()
    }


def _fields_of(value: Any) -> Mapping[str, Any] | None:
    if isinstance(value, BaseModel):
        held = vars(value)
        if not held.keys() <= (declared := type(value).__pydantic_fields__).keys():
            held = {name: held[name] for name in held if name in declared}  # not a cached property
        return {**value.model_extra, **held} if value.model_extra else held
    if isinstance(value, Mapping):
        return {
            str(key.value if isinstance(key, Enum) else key): inner for key, inner in value.items()
        }
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    return None if isinstance(value, (*_PLAIN, Enum)) else getattr(value, "__dict__", None)
