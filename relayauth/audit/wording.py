"""An audit event for people to read: as a line of text, or as the cells of a row."""

import json
from typing import Any

from relayauth.audit.heading import heading_of
from relayauth.audit.people import with_name
from relayauth.audit.reading import Event
from relayauth.audit.records import RecordSearch
from relayauth.errors import printable

COLUMNS = (
    "time", "event", "outcome", "tenant", "subject", "subject_name", "client", "tool", "method",
    "resource", "reason", "detail", "policies", "needs", "input", "rows_kept", "rows_dropped",
    "rows", "request_id", "policy_version", "cut",
)  # fmt: skip


def as_line(event: Event, record: RecordSearch | None = None) -> str:
    """Return an event as the one line of text that `relayauth audit` prints.

    Of the rows that a result gave, the line names only the `record` that was asked about.
    """
    who = "/".join(str(event[key]) for key in ("tenant", "subject") if event.get(key)) or "-"
    parts = [event["time"], f"{event['event']!s:<12}", f"{event.get('outcome')!s:<9}"]
    parts.append(with_name(who, event.get("subject_name")))
    if event.get("client"):
        parts.append(f"client {event['client']}")
    parts += [event.get("tool"), event.get("method")]
    # A tool that names no resource has the server as one, which tells the reader nothing.
    if not str(event.get("resource")).startswith("Server::"):
        parts.append(event.get("resource"))
    parts += [event.get("reason"), event.get("detail")]
    if event.get("needs"):
        parts.append(f"needs {_listed(event['needs'])}")
    if event.get("policies"):
        parts.append(f"[{_listed(event['policies'])}]")
    if record and "rows" in event:
        given = record.among(heading_of(event).rows or {})
        parts += [f"gave {type_}::{json.dumps(id_, ensure_ascii=False)}" for type_, id_ in given]
    if "rows_kept" in event:
        kept = "1 row" if event["rows_kept"] == 1 else f"{event['rows_kept']} rows"
        parts.append(f"{kept} kept, {event.get('rows_dropped')} dropped")
    for key, verb in (("fields_masked", "masked"), ("fields_removed", "removed")):
        if count := event.get(key):
            parts.append(f"{count} {'field' if count == 1 else 'fields'} {verb}")
    if event.get("request_id"):
        parts.append(f"request {event['request_id']}")
    return printable("  ".join(str(part) for part in parts if part))


def as_cells(event: Event) -> list[object]:
    return [_cell_of(column, event.get(column)) for column in COLUMNS]


def _cell_of(column: str, value: Any) -> object:
    if isinstance(value, dict):
        if column == "cut":
            return _listed(list(value))
        return json.dumps(value, ensure_ascii=False) if value else None
    return _listed(value) if isinstance(value, list) else value


def _listed(values: object) -> str:
    return ", ".join(map(str, values)) if isinstance(values, list) else str(values)
