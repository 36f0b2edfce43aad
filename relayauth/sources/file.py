"""Rows in a JSON or YAML file, read once for each version of the settings."""

import json
from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from relayauth.config.document import Document, read_document
from relayauth.config.limits import nested_too_deep
from relayauth.config.model import EntityType
from relayauth.config.text import read_text, shown
from relayauth.errors import ConfigError, Finding
from relayauth.policy.cedar.scalars import typed
from relayauth.policy.cedar.shapes import Record, Scalar, SetOf
from relayauth.policy.cedar.values import UnfitError
from relayauth.policy.plans.entities import Found, Missing
from relayauth.policy.plans.plan import Plan
from relayauth.sources.rows import by_id, field_of, id_of, read

_MOST_WARNINGS = 10


class FileRows:
    def __init__(self, path: Path, entity: EntityType | None, shape: Record | None) -> None:
        """Raises ConfigError for a file that is not a list of rows, each with its id."""
        self._entity = entity
        self.text = read_text(path)
        self._document, self._rows = _read(
            path, self.text, shape or Record({"id": Scalar("String")})
        )
        self._indexes: dict[str, list[int]] = {}
        faults = list(self._document.findings)
        if not isinstance(self._rows, list):
            faults.append(self._document.finding((), "the file must be a list of rows"))
        for index, row in enumerate(self._rows if isinstance(self._rows, list) else ()):
            try:
                id_ = id_of(row, entity.id if entity else "id")
                self._indexes.setdefault(id_, []).append(index)
            except UnfitError as error:
                faults.append(self._document.finding((index,), f"row {index + 1} {error}"))
        if faults:
            raise ConfigError(faults[:_MOST_WARNINGS])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FileRows) and self.text == other.text

    def at_once(self, ids: list[str], tenant: str) -> Found:
        rows, indexes = self._rows, self._indexes
        return by_id(self._entity, (rows[i] for x in ids for i in indexes.get(x, ())), ids, tenant)

    async def find(self, ids: list[str], tenant: str, subject: Any) -> Found:
        return self.at_once(ids, tenant)

    async def ids(
        self, tenant: str, plan: Plan | None, after: str | int | None, limit: int
    ) -> list[str | int]:
        start = 0 if after is None else bisect_right(self._ordered, str(after))
        return [*self._ordered[start : start + limit]]

    @cached_property
    def _ordered(self) -> list[str]:
        return sorted(self._indexes)

    def warnings(self) -> list[Finding]:
        """A bad row denies only what depends on it, so the file can still be served."""
        faults = zip(range(_MOST_WARNINGS), self._faults(), strict=False)
        return [self._document.finding((i,), text, warning=True) for _, (i, text) in faults]

    def _faults(self) -> Iterator[tuple[int, str]]:
        entity = self._entity
        for id_, indexes in self._indexes.items():
            owners = set()
            for index in indexes:
                if isinstance(row := read(entity, self._rows[index], None), Missing):
                    yield index, f'the row "{id_}" cannot be used: {row.why}'
                    continue
                for name in sorted(entity.attributes.keys() - row.keys()) if entity else ():
                    yield index, f'the row "{id_}" has a key like "{name}", which is so unknown'
                whose = entity.tenant_attribute if entity else None
                if (owner := str(whose and field_of(row, whose))) in owners:
                    yield index, f'the id "{id_}" is repeated, so neither row can be used'
                owners.add(owner)


def _read(path: Path, text: str, shape: Record) -> tuple[Document, Any]:
    if path.suffix.lower() != ".json":
        document = read_document(path)
        return document, typed(document, (), document.data, SetOf(shape))
    try:
        if nested_too_deep(text.encode()):
            raise ValueError("it is nested too deeply")
        rows = json.loads(text, object_pairs_hook=no_repeated_keys)
        return Document(shown(path), lines={(): 0}), rows  # the parser gives no lines
    except ValueError as error:
        why = f"not valid JSON: {getattr(error, 'msg', error)}"
        raise ConfigError([Finding(shown(path), getattr(error, "lineno", 0), why)]) from None


def no_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same key twice")
    return found
