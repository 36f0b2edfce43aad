"""Turns what a source gave into rows by id: only the tenant's own, in the declared shape."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from relayauth.config.fields import as_list, looks_like, loosely
from relayauth.config.limits import READ_ITEMS
from relayauth.config.model import Declared, EntityType
from relayauth.core.values import BeyondCedarError, UnfitError, converter, to_id
from relayauth.policy.plans.entities import ABSENT_ROW, Found, Missing, Row, SourceRow
from relayauth.policy.spelling.spellings import Fold

_NOT_THERE = object()
_MAPPINGS = (dict, Mapping)  # a dict is the commonest, and far quicker to tell
_NO_FOLDS: Mapping[str, Fold] = {}

Spell = Callable[[str], str]
"""Takes an id of the source's entity type, and returns the id's canonical spelling."""


@dataclasses.dataclass(frozen=True, slots=True)
class Unreadable:
    """A placeholder in a row for a value that the source has, but that could not be read."""

    why: str


def by_id(
    entity: EntityType | None,
    given: Iterable[Any],
    ids: list[str],
    tenant: str,
    spell: Spell = str,
    folds: Mapping[str, Fold] = _NO_FOLDS,
) -> Found:
    """Match the objects that a source gave to `ids`, and return a row or a Missing for each id.

    With no `entity` the rows are claims, and are kept whole.
    """
    id_field, wanted = entity.id if entity else "id", {id_: spell(id_) for id_ in ids}
    spelt_ids = set(wanted.values())
    found: Found = {}
    otherwise = ABSENT_ROW
    for candidate in given:
        try:
            id_ = spell(id_of(candidate, id_field))
        except UnfitError as error:
            otherwise = Missing(f"the source gave a row that {error}")  # it may be a wanted row
            continue
        if id_ in spelt_ids and (row := read(entity, candidate, tenant, folds)) is not ABSENT_ROW:
            found[id_] = Missing("the source has two rows with that id") if id_ in found else row
    return {id_: found.get(spelt, otherwise) for id_, spelt in wanted.items()}


def id_of(given: Any, field: str) -> str:
    if not is_object(given):
        raise UnfitError(f"is a {type(given).__name__}, not a dict, a dataclass or a model")
    if (value := field_of(given, field)) is None:
        raise UnfitError(f'has no "{field}"')
    try:
        return to_id(_as_json(value))
    except UnfitError as error:
        raise UnfitError(f'has an "{field}" that {error}') from None


def is_object(given: Any) -> bool:
    return isinstance(given, _MAPPINGS) or bool(_keys(given))


def field_of(given: Any, name: str) -> Any:
    return None if (value := _find(given, name)) is _NOT_THERE else value


def read(
    entity: EntityType | None, given: Any, tenant: str | None, folds: Mapping[str, Fold] = _NO_FOLDS
) -> Row | Missing:
    """Read the declared attributes of one object that a source gave, and return them as a row.

    An optional attribute is None if it is absent. An attribute that is unknown is left out. The
    result is a Missing if the row cannot be used, or belongs to another tenant.
    """
    row: Row = {}
    unread: dict[str, str] = {}
    # The tenant's attribute is read first, so that the faults of another tenant's row do not affect
    # this tenant.
    whose = entity.tenant_attribute if entity else None
    names = entity.attributes if entity else [key for key in _keys(given) if key != "id"]
    for name in dict.fromkeys([whose, *names]) if whose else names:
        try:
            if (value := _find(given, name)) is not _NOT_THERE:
                value = _as_json(value)
            elif entity and name != whose and _is_unknown(entity, given, name):
                continue
            else:
                value = None
            row[name] = _fitting(entity.attributes[name], value) if entity else value
        except UnfitError as error:
            if name == whose or not isinstance(error, BeyondCedarError):
                return Missing(f'its "{name}" {error}')
            unread[name] = f"it {error}"
        if tenant and name == whose and not _names(row[name], tenant):
            return ABSENT_ROW
    if not (folds or unread):
        return row
    noted = SourceRow(row)
    noted.folds, noted.unread = folds, unread
    return noted


def attributes_in(entity: EntityType, properties: Mapping[str, Any], tenant: str) -> Row:
    """Return the declared attributes that `properties` gives, to lay over a row.

    Raises UnfitError if one does not fit its type, or names another tenant.
    """
    row: Row = {}
    for name, declared in entity.attributes.items():
        try:
            if (value := _find(properties, name)) is not _NOT_THERE:
                row[name] = _fitting(declared, value)
                if name == entity.tenant_attribute and not _names(value, tenant):
                    raise UnfitError("names another tenant")
        except UnfitError as error:
            raise UnfitError(f'the property "{name}" {error}') from None
    return row


def _fitting(declared: Declared, value: Any) -> Any:
    if value is not None:
        converter(declared.name, many=declared.many)(value)
    elif not declared.optional:
        raise UnfitError("is missing")
    if declared.many and value and len(value) > READ_ITEMS:
        raise UnfitError(f"is over the limit of {READ_ITEMS} items")
    return value


def _names(value: Any, tenant: str) -> bool:
    return value is not None and tenant in map(str, as_list(value))


def _is_unknown(entity: EntityType, given: Any, name: str) -> bool:
    """Say whether an optional attribute that an object lacks is unknown, rather than absent.

    JSON often leaves out what is null, so there the attribute is absent. But a class without the
    field, or a key that looks like the name, suggests a mistake.
    """
    declared = (entity.id, *entity.attributes)
    look_alikes = (key for key in _keys(given) if looks_like(key, name, declared))
    is_a_slip = not isinstance(given, Mapping) or any(look_alikes)
    return is_a_slip and entity.attributes[name].optional


def _find(given: Any, name: str) -> Any:
    """Return the field with that name, or with its only other spelling, such as camelCase."""
    if (value := _get(given, name)) is not _NOT_THERE:
        return value
    spellings = [key for key in _keys(given) if loosely(key) == loosely(name)]
    if len(spellings) > 1:
        raise UnfitError(f"is spelt in {len(spellings)} ways")
    return _get(given, spellings[0]) if spellings else _NOT_THERE


def _get(given: Any, name: str) -> Any:
    if isinstance(given, _MAPPINGS):
        return given.get(name, _NOT_THERE)
    return getattr(given, name, _NOT_THERE)


def _keys(given: Any) -> tuple[str, ...]:
    keys: Iterable[Any] = ()
    if isinstance(given, Mapping):
        keys = given
    elif isinstance(given, BaseModel):
        keys = [*vars(given), *(given.model_extra or ())]
    elif dataclasses.is_dataclass(given):
        keys = [field.name for field in dataclasses.fields(given)]
    else:
        keys = getattr(given, "_fields", None) or getattr(given, "__dict__", ())
    is_mapping = isinstance(given, Mapping)
    return tuple(key for key in keys if isinstance(key, str) and (is_mapping or key[:1] != "_"))


def _as_json(value: Any) -> Any:
    if value is None or type(value) in (str, int, bool):
        return value
    unreadable = (item for item in as_list(value) if isinstance(item, Unreadable))
    if first := next(unreadable, None):
        raise BeyondCedarError(f"cannot be read: {first.why}")
    with suppress(ValueError, TypeError, RecursionError):
        return to_jsonable_python(value)
    raise BeyondCedarError(f"is a {type(value).__name__}, which has no JSON form")
