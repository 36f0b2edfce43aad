"""The fourth layer: every copy of a result is rebuilt from the filtered rows, or dropped."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

from fastmcp.prompts.base import Message, PromptResult
from fastmcp.resources.base import ResourceContent, ResourceResult
from fastmcp.tools.base import RawStructuredToolResult, ToolResult
from mcp_types import TextContent
from pydantic_core import from_json, to_json

from relayauth.guard import shadow
from relayauth.guard.admission import Admission
from relayauth.guard.offload import is_large, offload
from relayauth.policy.action import Action
from relayauth.policy.layout import Layout
from relayauth.policy.rows import ForbiddenError, RowFilter, Tally, WithheldError

logger = logging.getLogger("relayauth")

Rebuild = Callable[[Any], Any]

_MOST_ON_THE_LOOP = 2000
_WRAPPED = {"fastmcp": {"wrap_result": True}}


async def filtered(
    admission: Admission,
    action: Action,
    result: Any,
    output_schema: Any,
    layout_for: Callable[[Any], Layout],
    now: float,
) -> Any:
    """Raises WithheldError where nothing can be given."""
    whole = kept = rows = None
    outcome: dict[str, object] = {"outcome": "withheld"}
    try:
        whole, rebuild = _open(result, output_schema)
        is_long = is_large(whole, _MOST_ON_THE_LOOP)
        layout = await offload(lambda: layout_for(whole), when=is_long)
        rows = RowFilter(admission.seat.standing, action.declared.rows, now, layout)
        kept = await offload(partial(rows.apply, whole), when=is_long or rows.uses_cedar)
        answer, outcome = rebuild(kept), {"outcome": "allow"}
        return answer
    except WithheldError as error:
        outcome = {"outcome": "deny" if isinstance(error, ForbiddenError) else "withheld"}
        outcome["detail"] = str(error)
        if not isinstance(error, ForbiddenError):
            logger.error("the result of %s is withheld: %s", action.name, error)
        raise
    finally:
        tally = rows.tally if rows else Tally()
        for fault, count in tally.faults.items():
            logger.warning("%s: dropped %d row(s) of %s", action.name, count, fault)
        if tally.faults:
            outcome["malformed"] = dict(tally.faults)
        admission.record(
            "result",
            tool=action.name,
            rows_kept=tally.kept,
            rows_dropped=tally.dropped,
            fields_removed=tally.fields_removed,
            **outcome,
        )
        other = shadow.filter_of(admission, action, now, layout) if rows else None
        if other is not None:
            differs = await offload(partial(shadow.differs, other, whole, kept))
            if differs:
                shadow.report_rows(admission, action, tally, other.tally)


def _open(result: Any, output_schema: Any) -> tuple[Any, Rebuild]:
    """The result as one JSON value, and how to make a result of what is left of it."""
    if isinstance(result, ToolResult):
        return _open_tool_result(result, output_schema)
    if isinstance(result, ResourceResult):
        contents = [one.content for one in result.contents]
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
    """FastMCP and the MCP SDK put a value that is not an object under "result"."""
    structured = result.structured_content
    if not isinstance(structured, dict) or structured.keys() != {"result"}:
        return False
    schema, meta = output_schema or {}, (result.meta or {}).get("fastmcp")
    by_the_sdk = str(schema.get("title")).endswith("Output")
    return bool(
        schema.get("x-fastmcp-wrap-result")
        or by_the_sdk
        or (isinstance(meta, dict) and meta.get("wrap_result"))
    )


def _parsed(texts: list[Any]) -> Any:
    """One block of JSON is the value; several are a list, as some servers send a block a row."""
    try:
        values = [from_json(text, allow_inf_nan=False) for text in texts]
    except (ValueError, TypeError):
        raise WithheldError("it has a part that is not JSON") from None
    return values[0] if len(values) == 1 else values or None


def _text(value: Any) -> str:
    return to_json(value).decode()
