"""The errors that a tool with `rows` and `show_errors` may tell its caller."""

from fastmcp.exceptions import ToolError
from fastmcp.tools.base import ToolResult
from mcp_types import TextContent

from relayauth.policy.results import json_text

_ONLY_DATA = "The tool failed. Its error is withheld, since it is data that may hold rows."
_LIBRARIES = ("fastmcp", "mcp", "relayauth")


def is_deliberate(error: Exception) -> bool:
    """Say whether the server's own code raised this error as a ToolError.

    FastMCP makes a ToolError of every other exception, whose text may quote a query or a row.
    """
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    module = str(trace.tb_frame.f_globals.get("__name__")) if trace else _LIBRARIES[0]
    return isinstance(error, ToolError) and module.partition(".")[0] not in _LIBRARIES


def only_its_text(error: ToolResult) -> ToolResult:
    """Return an error result with only its text blocks that are not data.

    Its structured content and its `_meta` could hold rows, and so could a text that is JSON.
    FastMCP, like many servers, writes the structured content a second time as such a text.
    """
    written = (block.text for block in error.content if isinstance(block, TextContent))
    texts = [text for text in written if not _may_be_data(text)] or [_ONLY_DATA]
    return ToolResult([TextContent(type="text", text=text) for text in texts], is_error=True)


def _may_be_data(text: str) -> bool:
    """Say whether a text looks like JSON, or has JSON inside it.

    JSON that is cut short, or written a row to a line, does not parse and still holds rows.
    """
    begins_as_json = text.lstrip("\ufeff \t\r\n").startswith(("{", "[", '"'))
    return (begins_as_json and "{" in text) or json_text.inside(text) is not None
