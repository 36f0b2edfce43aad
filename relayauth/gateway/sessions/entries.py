"""Reads an upstream's list one entry at a time, so that a malformed entry costs only itself."""

import json

import mcp_types as types
from mcp_types.methods import validate_server_result
from pydantic import ValidationError

from relayauth.cache import memoized
from relayauth.config.limits import nested_too_deep

Entry = types.Tool | types.Prompt | types.Resource | types.ResourceTemplate

_LEGACY = "2025-11-25"
LISTS: dict[str, tuple[str, type[Entry]]] = {
    "tools/list": ("tools", types.Tool),
    "prompts/list": ("prompts", types.Prompt),
    "resources/list": ("resources", types.Resource),
    "resources/templates/list": ("resourceTemplates", types.ResourceTemplate),
}
_NEEDED = {"name", "inputSchema", "uri", "uriTemplate", "arguments"}
# Only what MCP Apps need is kept of `_meta`. Tags and versions are there too, but an upstream's
# count for nothing here.
_FOR_APPS = ("ui", "ui/resourceUri")


def read_entry(method: str, given: object, *, is_modern: bool) -> tuple[Entry | None, str]:
    """Read one entry of a list, and return it with a note of what had to be left out.

    The entry is None if it cannot be used at all. The note is empty if nothing was left out.
    """
    return _read(method, json.dumps(given), is_modern)


@memoized("upstream_listings", 20_000)
def _read(method: str, text: str, is_modern: bool) -> tuple[Entry | None, str]:
    key, kind = LISTS[method]
    given = json.loads(text)
    entry = {k: v for k, v in given.items() if v is not None} if isinstance(given, dict) else {}
    meta, name = entry.pop("_meta", None), f"{str(entry.get('name', '?'))[:200]!r} in {method}"
    if nested_too_deep(f"[[{text}]]".encode()):  # as it would stand in a snapshot
        return None, f"{name} is left out: it is nested too deeply"
    if kept := {k: meta[k] for k in _FOR_APPS if k in meta} if isinstance(meta, dict) else {}:
        entry["_meta"] = kept
    address = entry.get("uri") or entry.get("uriTemplate")
    if address and not isinstance(entry.get("name"), str):
        entry["name"] = address  # left out, it would be served by any template that covers it
    if kind is types.Tool and isinstance(schema := entry.get("inputSchema", {}), dict):
        entry["inputSchema"] = {"type": "object", **schema}  # arguments always are one
    # The newer era allows any output schema, and FastMCP wraps it for the older.
    is_free = is_modern and isinstance(entry.get("outputSchema"), dict)
    try:
        checked = {k: v for k, v in entry.items() if not (is_free and k == "outputSchema")}
        validate_server_result(method, _LEGACY, {key: [checked]})
        unfit = {}
    except ValidationError as error:
        unfit = {str(fault["loc"][2]): fault["msg"] for fault in error.errors()}
    if lacking := sorted(unfit.keys() & _NEEDED):
        return None, f"{name} is left out: {lacking[0]}: {unfit[lacking[0]]}"
    try:
        made = kind.model_validate({k: v for k, v in entry.items() if k not in unfit})
        made.model_dump_json()
    except ValueError as error:
        return None, f"{name} is left out: {' '.join(str(error).split())[:300]}"
    why = "; ".join(f"{key}: {fault}" for key, fault in unfit.items())
    return made, why and f"{name} is served without its {why}"
