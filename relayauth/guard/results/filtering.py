"""Takes a result apart for the row filter, and rebuilds each copy of it from what is kept."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from fastmcp.prompts.base import Message, PromptResult
from fastmcp.resources.base import ResourceContent, ResourceResult
from fastmcp.tools.base import RawStructuredToolResult, ToolResult
from mcp_types import TextContent
from pydantic_core import from_json, to_json

from relayauth.access import layers
from relayauth.access.loaded_call import MOST_DOUBTS
from relayauth.access.offload import LARGE_MESSAGE, LARGE_RESULT, give_way, is_large, offload
from relayauth.access.row_walk import WithheldError
from relayauth.access.rows import Filtered, ForbiddenError, RowCounts
from relayauth.components.layouts import is_wrapper
from relayauth.components.paths import CallPath
from relayauth.errors import UnavailableError
from relayauth.guard.request import McpRequest
from relayauth.guard.results.layouts import Returned, as_returned
from relayauth.policy.action import Action
from relayauth.policy.cedar.shapes import Unknown

logger = logging.getLogger("relayauth")

Rebuild = Callable[[Any], Any]

_WRAPPED = {"fastmcp": {"wrap_result": True}}


async def filter_result(
    request: McpRequest,
    action: Action,
    path: CallPath,
    result: Any,
    returned: Returned | None,
    now: float,
) -> tuple[Any, Filtered]:
    """Filter a result's rows and fields, and return the result to send with what is in it.

    `returned` has the objects behind the result, if they are traced. Raises WithheldError if the
    result cannot be sent.
    """
    assert action.operation is not None  # only a tool, a resource or a prompt has a result
    layout = action.operation.output
    filtered = Filtered(None, RowCounts(), WithheldError("filtering it failed"))
    try:
        whole, rebuild = _open(result, getattr(path.hops[0].component, "output_schema", None))
        await give_way(when=is_large(whole, LARGE_MESSAGE))  # FastMCP has just written it
        if returned is not None:
            trace = partial(as_returned, layout, returned, result, whole)
            layout = await offload(trace, when=is_large(whole, LARGE_RESULT))
        loader = request.loader()  # not the call's: the tool may have changed what that holds
        outcome = await layers.result(request.principal, action, whole, layout, now, loader)
        answer, filtered = None if outcome.withheld else rebuild(outcome.value), outcome
    except (WithheldError, UnavailableError) as error:
        filtered = Filtered(None, RowCounts(), WithheldError(str(error)))
        raise
    finally:
        record_result(request, action.name, filtered)
    if shadow := request.shadow:
        await shadow.compare_result(action, whole, layout, filtered, now, loader)
    if filtered.withheld:
        raise filtered.withheld
    return answer, filtered


def result_as_json(result: Any, path: CallPath) -> Any:
    """Return the JSON value of a result that is not filtered.

    A text stays a text unless it is a JSON object or list. The id `12e4` is not the number 120000.
    """
    schema = getattr(path.hops[0].component, "output_schema", None)
    text = _only_text(result, schema) if isinstance(result, ToolResult) else None
    with suppress(WithheldError):
        value = _open(result, schema)[0]
        if text is None or isinstance(value, dict | list):
            return value
    return Unknown("result", "is not JSON") if text is None else text


def _only_text(result: ToolResult, output_schema: Any) -> str | None:
    if (structured := result.structured_content) is not None:
        value = structured["result"] if _is_wrapped(result, output_schema) else None
        return value if isinstance(value, str) else None
    blocks = result.content
    return blocks[0].text if len(blocks) == 1 and isinstance(blocks[0], TextContent) else None


def record_result(request: McpRequest, tool: str, filtered: Filtered, **more: object) -> None:
    counts, error = filtered.counts, filtered.withheld
    values: dict[str, object] = {"outcome": "allow"}
    if isinstance(error, ForbiddenError):
        values = {"outcome": "deny", "detail": str(error)}
    elif error:
        values = {"outcome": "withheld", "detail": str(error)}
        logger.error("the result of %s is withheld: %s", tool, error)
    for fault, count in counts.faults.items():
        logger.warning("%s: dropped %d row(s) of %s", tool, count, fault)
        values["malformed"] = dict(counts.faults)
    if doubts := dict(counts.doubts.most_common(MOST_DOUBTS)):
        logger.warning("%s: rows or fields are left out: %r", tool, "; ".join(doubts))
        values["unknown"] = doubts
    values |= {"rows_kept": counts.kept, "rows_dropped": counts.dropped}
    if counts.fields_masked:
        values["fields_masked"] = counts.fields_masked
    values |= {"fields_removed": counts.fields_removed, **more}
    # With the caller's claims, the line has all that the rows were judged on.
    rows = (counts.logged, request.principal.audit_claims) if counts.logged and not error else ()
    request.record("result", *rows, tool=tool, **values)


def _open(result: Any, output_schema: Any) -> tuple[Any, Rebuild]:
    """Return the result as one JSON value, and a function that makes a result of what is kept."""
    if isinstance(result, ToolResult):
        return _open_tool_result(result, output_schema)
    if isinstance(result, ResourceResult):
        contents = [part.content for part in result.contents]
        return _parsed(contents), lambda kept: ResourceResult(
            [ResourceContent(_text(kept), "application/json")]
        )
    if isinstance(result, PromptResult):
        texts = [getattr(message.content, "text", None) for message in result.messages]
        return _parsed(texts), lambda kept: PromptResult([Message(_text(kept))])
    raise WithheldError(f"a {type(result).__name__} cannot be filtered")


def _open_tool_result(result: ToolResult, output_schema: Any) -> tuple[Any, Rebuild]:
    if result.is_error:
        raise WithheldError("it is an error, whose text cannot be filtered")
    structured = whole = result.structured_content
    wrapped = _is_wrapped(result, output_schema)
    if structured is None:
        whole = _parsed([getattr(block, "text", None) for block in result.content])
    elif wrapped:
        whole = structured["result"]
    if as_text := structured is not None and isinstance(whole, str):
        whole = _parsed([whole])

    def rebuild(kept: Any) -> ToolResult:
        text = _text(kept)
        content = [] if kept is None else [TextContent(type="text", text=text)]
        copy = text if as_text else kept
        copy = None if structured is None else {"result": copy} if wrapped else copy
        # Constructed, not validated: ToolResult would serialise and parse the rows once more.
        kind = (
            RawStructuredToolResult if isinstance(result, RawStructuredToolResult) else ToolResult
        )
        marked = (result.meta or {}).get("fastmcp") == _WRAPPED["fastmcp"]
        return kind.model_construct(
            content=content, structured_content=copy, meta=dict(_WRAPPED) if marked else None
        )

    return whole, rebuild


def _is_wrapped(result: ToolResult, output_schema: Any) -> bool:
    structured = result.structured_content
    if not isinstance(structured, dict) or structured.keys() != {"result"}:
        return False
    meta = (result.meta or {}).get("fastmcp")
    return is_wrapper(output_schema or {}) or (
        isinstance(meta, dict) and bool(meta.get("wrap_result"))
    )


def _parsed(texts: list[Any]) -> Any:
    """Parse a result's text blocks as JSON.

    One block is the value itself. Several make a list, since some servers send a block for each
    row.
    """
    try:
        values = [from_json(text, allow_inf_nan=False) for text in texts]
    except (ValueError, TypeError):
        raise WithheldError("it has a part that is not JSON") from None
    return values[0] if len(values) == 1 else values or None


def _text(value: Any) -> str:
    return to_json(value).decode()
