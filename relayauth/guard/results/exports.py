"""Lets a tool have rows filtered before it makes something else of them, such as a CSV file."""

from collections.abc import Iterable, Mapping
from typing import Any

from pydantic_core import PydanticSerializationError, to_jsonable_python

from relayauth.access import layers
from relayauth.access.history.call_history import CallHistory
from relayauth.access.offload import LARGE_RESULT, offload
from relayauth.access.row_walk import WithheldError
from relayauth.access.rows import Filtered, RowCounts
from relayauth.config.model import Rows
from relayauth.errors import RelayAuthError, UnavailableError, did_you_mean
from relayauth.guard.arguments.authorized import authorized_call
from relayauth.guard.request import current_request
from relayauth.guard.results.filtering import record_result
from relayauth.guard.results.tracing import Tracer
from relayauth.policy.cedar.schema import row_types
from relayauth.policy.operation import ROW_VIEW
from relayauth.policy.results.layout import Layout

Row = dict[str, Any]


async def filter_rows(entity: str, rows: Iterable[Any]) -> list[Row]:
    """The rows that the caller may see as `entity`, in their order, less the fields they may not.

    A row is a mapping, a SQLAlchemy row, a pydantic model or a dataclass. Each comes back as a
    dict. The rows are written to the audit log, and count for history, before they are returned.
    """
    request, authorized = current_request(), authorized_call.get()
    entities = request.version.settings.entities
    if entity not in entities:
        raise RelayAuthError(
            f'"{entity}" is not declared under entities{did_you_mean(entity, entities)}'
        )
    if entity not in row_types(request.version.settings):
        raise RelayAuthError(
            f"the policies on {ROW_VIEW} have not been checked against {entity}; "
            "name it in the `rows` of some tool, or give it a guarded field"
        )
    if isinstance(rows, str | bytes | Mapping):
        raise RelayAuthError(f"filter_rows takes many rows, and this is one {type(rows).__name__}")
    request.inner_requests += 1  # so a cache gives the tool's result to no other caller
    given, guarded = list(map(_as_a_dict_if_it_maps, rows)), frozenset(entities[entity].guarded)
    written, layout = await offload(
        lambda: _as_json(given, guarded), when=len(given) > LARGE_RESULT // 10
    )
    principal, now, loader = request.principal, request.clock(), request.loader()
    tool = authorized.hops[0].component.name if authorized else "filter_rows"
    try:
        places = [Rows(entity=entity)]
        filtered = await layers.rows(
            principal, places, written, layout, now, loader, notes_rows=True
        )
        if filtered.withheld is None:
            history = CallHistory(request.store, request.verified.sign_in, "serves")
            action = principal.row_action(ROW_VIEW, entity)
            await history.record_success(principal, action, None, filtered.rows, now, loader)
    except UnavailableError as error:
        filtered = Filtered(None, RowCounts(), WithheldError(str(error)))
    record_result(request, tool, filtered, entity=entity)
    if filtered.withheld:
        raise RelayAuthError(
            f"the rows cannot be judged; the server's log has request {request.request_id}"
        )
    return _with_own_values(filtered, given, written)


def _as_a_dict_if_it_maps(row: Any) -> Any:
    row = getattr(row, "_mapping", row)
    return dict(row) if isinstance(row, Mapping) else row


def _as_json(given: list[Any], guarded: frozenset[str]) -> tuple[list[Row], Layout]:
    advice = "filter_rows takes mappings, pydantic models and dataclasses"
    try:
        written = to_jsonable_python(given, bytes_mode="base64")
    except PydanticSerializationError as error:
        raise RelayAuthError(f"{advice}, with values that have a JSON form: {error}") from None
    for row, as_json in zip(given, written, strict=True):
        if not isinstance(as_json, dict):
            raise RelayAuthError(f"{advice}, and not a {type(row).__name__}")
    return written, Layout(notes=tuple(Tracer(guarded).trace([(given, written)], Layout((), ()))))


def _with_own_values(filtered: Filtered, given: list[Any], written: list[Row]) -> list[Row]:
    """Return the kept rows, with a mapping's decimals and times as given and not as text."""
    sources = {id(as_json): (row, as_json) for row, as_json in zip(given, written, strict=True)}
    origins = {id(row.sent): getattr(row.judged, "row", row.judged) for row in filtered.rows}

    def restored(kept: Row) -> Row:
        row, as_json = sources.get(id(origins.get(id(kept))), (None, {}))
        if not isinstance(row, dict):
            return kept
        untouched = (key for key in kept if key in row and kept[key] is as_json[key])
        return kept | {key: row[key] for key in untouched if not isinstance(kept[key], dict | list)}

    return list(map(restored, filtered.value))
