"""The fields by which audit events are chosen and counted.

Reading only these takes a fraction of the time that reading a whole line does.
"""

from contextlib import suppress
from datetime import datetime
from typing import Annotated, Any

import msgspec


class Heading(msgspec.Struct, gc=False):
    v: Any
    time: Annotated[datetime, msgspec.Meta(tz=True)]
    event: str
    outcome: str | None = None
    request_id: str | None = None
    tenant: str | None = None
    subject: str | None = None
    subject_name: str | None = None
    client: str | None = None
    tool: str | None = None
    resource: str | None = None
    policies: tuple[str, ...] = ()
    input: dict[str, Any] | None = None
    rows: dict[str, list[str]] | None = None
    rows_kept: int = 0
    rows_dropped: int = 0
    cut: dict[str, str] | None = None


FIELDS = frozenset(Heading.__struct_fields__)
_OPTIONAL = {
    field.name: field.type for field in msgspec.structs.fields(Heading) if not field.required
}


def heading_of(event: dict[str, Any]) -> Heading:
    """The heading of an event that is read already. A field of another type counts as absent."""
    with suppress(ValueError):
        return msgspec.convert(event, Heading)
    heading = Heading(event["v"], datetime.fromisoformat(event["time"]), event["event"])
    for name in _OPTIONAL.keys() & event.keys():
        with suppress(ValueError):
            setattr(heading, name, msgspec.convert(event[name], _OPTIONAL[name]))
    return heading
