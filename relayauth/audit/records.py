"""Finding the events that concern one record: calls on it, and results that gave it as a row."""

import re
from collections.abc import Iterator

from relayauth.audit.heading import Heading
from relayauth.errors import RelayAuthError

_TYPED = re.compile(r"([A-Za-z_][A-Za-z0-9_]*)::(.+)", re.DOTALL)
_ESCAPE = re.compile(r'\\(?:u\{(10[0-9a-f]{4}|[0-9a-f]{1,5})\}|(["\\]))')


class RecordSearch:
    """Picks out the events that concern one record.

    The record is written as `Ticket::"7"`, `Ticket::7`, or `7` for any type. A type is compared
    without case.
    """

    def __init__(self, text: str) -> None:
        if not text:
            raise RelayAuthError("--resource is empty; is a shell variable unset?")
        self._text = text
        """The whole text is tried as an id too, since an id such as `fe80::1` looks typed."""
        self._type, self._id = _type_and_id(text) or ("", text)
        self.unsure = 0
        """How many allowed events that did not match have records which their lines leave out."""
        self.first_unsure: str | None = None
        """The request id of the first of them."""

    def meets(self, heading: Heading) -> bool:
        """Says whether the event concerns the record, and counts it if its line cannot tell."""
        if heading.resource and self._is_a_resource_of(heading.resource, heading):
            return True
        if not (heading.rows or heading.rows_kept or heading.cut):
            return False
        rows = heading.rows or {}
        if self.among(rows):
            return True
        is_cut = not {"rows", "input", "resource"}.isdisjoint(heading.cut or ())
        has_more_rows = (heading.rows_kept or 0) > sum(map(len, rows.values()))
        if (is_cut or has_more_rows) and heading.outcome == "allow":
            self.unsure += 1
            self.first_unsure = self.first_unsure or heading.request_id
        return False

    def among(self, rows: dict[str, list[str]]) -> list[tuple[str, str]]:
        """Return the type and id of each of these rows that is the record."""
        return [(type_, id_) for type_ in rows for id_ in self._ids(type_) if id_ in rows[type_]]

    def _ids(self, type_: str) -> tuple[str, ...]:
        return (self._id, self._text) if type_.casefold() == self._type else (self._text,)

    def _is_a_resource_of(self, resource: str, heading: Heading) -> bool:
        """Whether the record is one of the resources of a call.

        A line names only one of a call's resources. The others are in the same argument.
        """
        type_, id_ = _type_and_id(resource) or ("", resource)
        wanted = self._ids(type_)
        if id_ in wanted:
            return True
        by_argument: dict[tuple[str, ...], set[str]] = {}
        for name, argument in (heading.input or {}).items():
            if isinstance(argument, (list, dict)):
                for path, value in _values_in(argument, (name,)):
                    by_argument.setdefault(path, set()).add(value)
        return any(id_ in ids and not ids.isdisjoint(wanted) for ids in by_argument.values())


def _type_and_id(text: str) -> tuple[str, str] | None:
    if not (typed := _TYPED.fullmatch(text)):
        return None
    type_, id_ = typed.groups()
    if len(id_) > 1 and id_[0] == id_[-1] == '"':
        id_ = _ESCAPE.sub(_unescaped, id_[1:-1]) if "\\" in id_ else id_[1:-1]
    return type_.casefold(), id_


def _unescaped(escape: re.Match[str]) -> str:
    return escape[2] or chr(int(escape[1], 16))


def _values_in(argument: object, start: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str]]:
    """Yield each value inside an argument as text, with the keys that lead to it.

    The items of a list all have the same keys.
    """
    waiting = [(start, argument)]
    while waiting:
        path, value = waiting.pop()
        if isinstance(value, dict):
            waiting += (((*path, key), inner) for key, inner in value.items())
        elif isinstance(value, list):
            waiting += ((path, item) for item in value)
        else:
            yield path, str(value)
