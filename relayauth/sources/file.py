"""Finds rows in a JSON, YAML or CSV file, which is read again only when it has changed."""

import hashlib
import json
import unicodedata
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from relayauth.config.document import Document, read_document
from relayauth.config.limits import nested_too_deep
from relayauth.config.model import EntityType
from relayauth.config.text import decode, encoding_of, read_bytes, read_text, shown
from relayauth.core.values import UnfitError
from relayauth.errors import ConfigError, Finding
from relayauth.policy.cedar.scalars import typed
from relayauth.policy.cedar.shapes import Record, Scalar, SetOf
from relayauth.policy.plans.entities import Found, Missing, SourceRow
from relayauth.policy.plans.plan import Plan
from relayauth.sources.csv import read_csv
from relayauth.sources.rows import Spell, by_id, field_of, id_of, read

_MOST_WARNINGS = 10
_SPREADSHEETS = (".csv", ".tsv")


class FileRows:
    """The rows of one file, held in memory and indexed by id."""

    def __init__(self, path: Path, entity: EntityType | None, shape: Record, spell: Spell) -> None:
        """Read and index the file.

        Raises ConfigError unless it is a list of rows with ids. With no `entity` the rows are
        claims, and `shape` has the types of the claims that are mapped.
        """
        self._entity, self._spell = entity, spell
        self._cautions: list[Finding] = []
        self._path, self._digest = path, _digest_of(path)
        self._document, self._rows = _read(path, self._text_of(path), entity, shape)
        self._indexes: dict[str, list[int]] = {}
        self._ids: set[str] = set()
        faults = list(self._document.findings)
        if not isinstance(self._rows, list):
            faults.append(self._document.finding((), "the file must be a list of rows"))
        for index, row in enumerate(self._rows if isinstance(self._rows, list) else ()):
            try:
                self._ids.add(id_ := id_of(row, entity.id if entity else "id"))
                self._indexes.setdefault(spell(id_), []).append(index)
            except UnfitError as error:
                faults.append(self._document.finding((index,), f"row {index + 1} {error}"))
        if faults:
            raise ConfigError(faults[:_MOST_WARNINGS])
        self._mistyped = {key[0]: _mistyped(str(key[-1])) for key in self._document.bare_keys}

    def _text_of(self, path: Path) -> str:
        """Return the file's text, and note a warning if its encoding or accents may mislead.

        A CSV file that is not UTF-8 is read as Windows-1252, because on Windows a spreadsheet saves
        plain "CSV" in the system's own encoding.
        """
        try:
            text = read_text(path, is_data=True)
        except ConfigError as error:
            data = read_bytes(path)
            if path.suffix.lower() not in _SPREADSHEETS or encoding_of(data) != "utf-8":
                raise
            text = decode(data.decode("cp1252", "replace").encode(), is_data=True)
            message = "the file is not UTF-8, and is read as Windows-1252; save it as UTF-8"
            self._cautions.append(replace(error.findings[0], message=message, warning=True))
        if not unicodedata.is_normalized("NFC", text):
            lines = enumerate(text.split("\n"), 1)
            line = next(n for n, content in lines if not unicodedata.is_normalized("NFC", content))
            message = "an accent here is a character of its own, and matches only text written so"
            self._cautions.append(Finding(shown(path), line, message, warning=True))
        return text

    def has_changed(self) -> bool:
        return _digest_of(self._path) != self._digest

    def at_once(self, ids: list[str], tenant: str) -> Found:
        indexes = {id_: self._indexes.get(self._spell(id_), ()) for id_ in ids}
        rows = (self._rows[i] for i in {index for own in indexes.values() for index in own})
        found = by_id(self._entity, rows, ids, tenant, self._spell)
        for id_, own in indexes.items() if self._mistyped else ():
            found[id_] = next(filter(None, map(self._mistyped.get, own)), found[id_])
        return found

    def as_read(self) -> dict[str, list[str]]:
        """Return, by id, all that a decision can see of the rows, without the file's layout."""

        def text(index: int) -> str:
            row = self._mistyped.get(index) or read(self._entity, self._rows[index], None)
            return "unusable" if isinstance(row, Missing) else json.dumps(row, sort_keys=True)

        return {id_: sorted(map(text, indexes)) for id_, indexes in self._indexes.items()}

    async def find(self, ids: list[str], tenant: str, subject: Any) -> Found:
        return self.at_once(ids, tenant)

    async def ids(
        self, tenant: str, plan: Plan | None, after: str | int | None, limit: int
    ) -> list[str | int]:
        start = 0 if after is None else bisect_right(self._ordered, str(after))
        return [*self._ordered[start : start + limit]]

    @cached_property
    def _ordered(self) -> list[str]:
        return sorted(self._ids)

    @cached_property
    def warnings(self) -> list[Finding]:
        """Warnings about the file's encoding and its first few bad rows.

        A bad row denies only what depends on it, so the file can still be served.
        """
        faults = zip(range(_MOST_WARNINGS), self._faults(), strict=False)
        rows = [self._document.finding((i,), text, warning=True) for _, (i, text) in faults]
        return [*self._cautions, *rows]

    def _faults(self) -> Iterator[tuple[int, str]]:
        entity = self._entity
        for id_, indexes in self._indexes.items():
            owners = set()
            for index in indexes:
                row = self._mistyped.get(index) or read(entity, self._rows[index], None)
                if isinstance(row, Missing):
                    yield index, f'the row "{id_}" cannot be used: {row.why}'
                    continue
                unread = row.unread if isinstance(row, SourceRow) else {}
                for name, why in unread.items():
                    yield index, f'the "{name}" of the row "{id_}" is unknown: {why}'
                for name in sorted(entity.attributes.keys() - {*row, *unread}) if entity else ():
                    yield index, f'the row "{id_}" has a key like "{name}", which is so unknown'
                whose = entity.tenant_attribute if entity else None
                if (owner := str(whose and field_of(row, whose))) in owners:
                    yield index, f'the id "{id_}" is repeated, so neither row can be used'
                owners.add(owner)


def _digest_of(path: Path) -> bytes:
    return hashlib.sha256(read_bytes(path)).digest()


def _mistyped(key: str) -> Missing:
    cure = "put a space after its colon" if ":" in key else "put quotes around a value with a comma"
    return Missing(f'it has "{key[:100]}" with no value; {cure}')


def _read(path: Path, text: str, entity: EntityType | None, shape: Record) -> tuple[Document, Any]:
    if path.suffix.lower() in _SPREADSHEETS:
        document = Document(shown(path))
        read_csv(document, text, entity.id if entity else "id", shape, is_whole=entity is not None)
        return document, document.data
    if path.suffix.lower() != ".json":
        document = read_document(path, is_data=True)
        shape = shape if entity else Record({"id": Scalar("String")})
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
