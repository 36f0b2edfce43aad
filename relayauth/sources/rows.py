"""What a source gave, as rows by id: the tenant's own, and in the declared shape."""

import dataclasses
import difflib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from relayauth.config.fields import as_list, loosely
from relayauth.config.limits import READ_ITEMS
from relayauth.config.model import Declared, EntityType
from relayauth.policy.cedar.values import UnfitError, converter, to_id
from relayauth.policy.plans.entities import ABSENT_ROW, Found, Missing, Row

_LOOK_ALIKE = 0.85
_NOT_THERE = object()
_MAPPINGS = (dict, Mapping)  # a dict is the commonest, and far quicker to tell


def by_id(entity: EntityType | None, given: Iterable[Any], ids: list[str], tenant: str) -> Found:
    """An answer for each id. With no `entity` the rows are claims, and are kept whole."""
    id_field, wanted = entity.id if entity else "id", set(ids)
    found: Found = {}
    otherwise = ABSENT_ROW
    for one in given:
        try:
            id_ = id_of(one, id_field)
        except UnfitError as error:
            otherwise = Missing(f"the source gave a row that {error}")  # it may be the one
            continue
        if id_ in wanted and (row := read(entity, one, tenant)) is not ABSENT_ROW:
            found[id_] = Missing("the source has two rows with that id") if id_ in found else row
    return {id_: found.get(id_, otherwise) for id_ in ids}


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


def read(entity: EntityType | None, given: Any, tenant: str | None) -> Row | Missing:
    """An optional attribute is None if it is absent, and left out if it is unknown."""
    if entity is None:
        try:
            return {key: _as_json(_find(given, key)) for key in _keys(given) if key != "id"}
        except UnfitError as error:
            return Missing(f"one of its values {error}")
    row: Row = {}
    # The tenant comes first: the faults of another tenant's row are none of this one's business.
    whose = entity.tenant_attribute
    for name in dict.fromkeys([whose, *entity.attributes]) if whose else entity.attributes:
        declared = entity.attributes[name]
        try:
            value = _find(given, name)
            is_unknown = value is _NOT_THERE and not _could_have(entity, given, name)
            value = _fitting(declared, None if value is _NOT_THERE else _as_json(value))
        except UnfitError as error:
            return Missing(f'its "{name}" {error}')
        if tenant and name == whose and not _names(value, tenant):
            return ABSENT_ROW
        if not is_unknown:
            row[name] = value
    return row


def attributes_in(entity: EntityType, properties: Mapping[str, Any], tenant: str) -> Row:
    """Just those that are given, to lay over a row. Raises UnfitError."""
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


def _could_have(entity: EntityType, given: Any, name: str) -> bool:
    """JSON often leaves out what is null. A class without the field, or a look-alike, is a slip."""
    declared = (entity.id, *entity.attributes)
    return isinstance(given, Mapping) and not _has_look_alike(name, _keys(given), declared)


@lru_cache(maxsize=1024)
def _has_look_alike(name: str, keys: tuple[str, ...], declared: tuple[str, ...]) -> bool:
    others = {loosely(key) for key in keys} - set(map(loosely, declared))
    near = difflib.get_close_matches(loosely(name), others, n=1, cutoff=_LOOK_ALIKE)
    return bool(near or others & {f"{loosely(name)}id", f"{loosely(name)}ids"})


def _find(given: Any, name: str) -> Any:
    """Under that name, else under the one other spelling of it, such as camelCase."""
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
    with suppress(ValueError, TypeError, RecursionError):
        return to_jsonable_python(value)
    raise UnfitError(f"is a {type(value).__name__}, which has no JSON form")
