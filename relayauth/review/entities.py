"""Entities that are written out for a review, in place of their sources."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from relayauth.config.document import Document, Key, read_document
from relayauth.config.model import EntityType
from relayauth.config.settings import Settings
from relayauth.core.values import UnfitError
from relayauth.errors import ConfigError, Finding, did_you_mean
from relayauth.policy.cedar.scalars import typed
from relayauth.policy.cedar.schema import row_shape
from relayauth.policy.plans.entities import ABSENT_ROW, Fetch, Found, Missing, Row
from relayauth.policy.spelling.spellings import AS_WRITTEN, Spellings
from relayauth.sources.rows import attributes_in, by_id, id_of, read

Given = Mapping[str, list[Row]]
"""The rows that are written out for a review, by entity type."""


def fetch_from(
    settings: Settings, tenant: str, *layers: Given, spellings: Spellings = AS_WRITTEN
) -> Fetch:
    """A Fetch that answers from the given rows, as a source would.

    A row in a later layer takes the place of one in an earlier.
    """

    async def fetch(entity: str, ids: list[str], fresh: bool) -> Found:
        declared, is_described = settings.entities[entity], entity in settings.described
        found: Found = {id_: {} if is_described else ABSENT_ROW for id_ in ids}
        spell = partial(spellings.id, entity)
        for rows in (given.get(entity, []) for given in layers):
            spelt = {spell(id_of(row, declared.id)): row for row in rows}
            asked = {id_: spelt[spell(id_)] for id_ in ids if spell(id_) in spelt}
            if is_described:
                found |= {id_: _described(declared, row, tenant) for id_, row in asked.items()}
            else:
                found |= by_id(declared, rows, list(asked), tenant, spell)
        return found

    return fetch


def _described(declared: EntityType, row: Row, tenant: str) -> Row | Missing:
    """Read a row like the properties of an AuthZEN resource: what is left out is unknown."""
    try:
        return attributes_in(declared, row, tenant)
    except UnfitError as error:
        return Missing(str(error))


def entities_in_file(settings: Settings, path: Path) -> Given:
    document = read_document(path)
    if not isinstance(document.data, dict):
        document.findings.append(document.finding((), "write each type with a list of its rows"))
    if not (faults := document.findings):
        given = entities_at(settings, document, (), document.data, faults)
    if faults:
        raise ConfigError(faults)
    return given


def entities_at(
    settings: Settings, document: Document, key: Key, data: Row, faults: list[Finding]
) -> Given:
    """Read the entities that stand at `key` in a document, and add their faults to `faults`.

    A mistyped row would deny, which must not pass for a policy's doing, so it is a fault.
    """
    given: dict[str, list[Row]] = {}
    for name, written in data.items():
        if name not in settings.loadable:
            hint = did_you_mean(name, settings.loadable)
            text = f'"{name}" is not an entity with a source, so it is never loaded{hint}'
            faults.append(document.finding((*key, name), text))
            continue
        for place, row in _rows(settings, name, document, (*key, name), written):
            given.setdefault(name, []).append(row)
            if why := _fault(settings, name, row):
                faults.append(document.finding(place, f"this {name} does not fit: {why}"))
    return given


def _rows(
    settings: Settings, name: str, document: Document, key: Key, written: Any
) -> Iterator[tuple[Key, Any]]:
    """Each row with its key. The rows are written as a list, or each under its id."""
    shape, id_field = row_shape(settings, name), settings.entities[name].id
    if not isinstance(written, dict | list):
        yield key, written
    for step, value in written.items() if isinstance(written, dict) else ():
        row = typed(document, (*key, step), value, shape) or {}
        yield (*key, step), {id_field: step, **row} if isinstance(row, dict) else row
    for index, value in enumerate(written) if isinstance(written, list) else ():
        yield (*key, index), typed(document, (*key, index), value, shape)


def _fault(settings: Settings, name: str, row: Any) -> str | None:
    entity = settings.entities[name]
    if not isinstance(row, dict):
        return "it is not a mapping of attributes"
    try:
        id_of(row, entity.id)
    except UnfitError as error:
        return f"it {error}"
    if name in settings.described:  # any attribute may be left out, so a slip must be told apart
        if stray := min(row.keys() - {entity.id, *entity.attributes}, default=None):
            return f'there is no attribute "{stray}"{did_you_mean(stray, entity.attributes)}'
        entity = EntityType(
            attributes={n: type_ for n, type_ in entity.attributes.items() if n in row}
        )
    if isinstance(found := read(entity, row, None), Missing):
        return found.why
    unknown = sorted(entity.attributes.keys() - found.keys())
    return f'it has a key that looks like "{unknown[0]}"' if unknown else None
