"""Puts a message of one protocol era in the terms of the other, where the two differ."""

import secrets

import mcp_types as types
from fastmcp.utilities.json_schema import is_object_schema
from mcp import MCPError
from msgspec import Raw

from relayauth.gateway.sessions.messages import Members, is_an_object, meta_of, without

RESOURCE_NOT_FOUND = -32002
"""The legacy era's error code for an unknown resource. The modern era says INVALID_PARAMS."""

_NULL = Raw(b"null")
_ONLY_MODERN = ("resultType", "ttlMs", "cacheScope", "inputRequests", "requestState")
_NOT_THE_UPSTREAMS = ("io.modelcontextprotocol/", "relayauth/")


def without_reserved_meta(result: Members) -> Members:
    """Return a result without the `_meta` keys that belong to the protocol or to relayauth.

    The protocol's keys describe the hop to the upstream, and ours are not the upstream's to set.
    """
    if "_meta" not in result:
        return result
    meta = {k: v for k, v in meta_of(result).items() if not k.startswith(_NOT_THE_UPSTREAMS)}
    return {**result, "_meta": meta} if meta else without(result, "_meta")


def as_legacy(result: Members) -> Members:
    return without(result, *_ONLY_MODERN)


def as_modern(result: Members, method: str, server_info: Members) -> Members:
    """Return a result with the members that a modern client expects.

    `server_info` is the gateway's own.
    """
    meta = {**meta_of(result), types.SERVER_INFO_META_KEY: server_info}
    shaped = {"resultType": "complete", **result, "_meta": meta}
    if method == "resources/read" and shaped["resultType"] == "complete":
        return {"ttlMs": 0, **shaped, "cacheScope": "private"}
    return shaped


def with_an_object_as_structure(result: Members, output_schema: Members | None) -> Members:
    """Wrap a result's structured content in an object if need be, for a legacy client.

    A legacy client takes only an object. FastMCP lists the schema with the same wrapper.
    """
    if "structuredContent" not in result:
        return result
    value = result["structuredContent"]
    has_an_object_schema = output_schema is None or is_object_schema(output_schema)
    if has_an_object_schema and is_an_object(value):
        return result
    if has_an_object_schema and value in (None, _NULL):
        return without(result, "structuredContent")
    meta = {**meta_of(result), "fastmcp": {"wrap_result": True}}
    return {**result, "structuredContent": {"result": value}, "_meta": meta}


def for_a_legacy_client(question: Members) -> Members:
    """Return the params of a modern upstream's question as a legacy client needs them."""
    if question.get("mode") == "url":
        return {"elicitationId": secrets.token_urlsafe(16), **question}
    return question


def for_a_modern_client(question: Members) -> Members:
    """Return the params of a legacy upstream's question as a modern client needs them."""
    return without(question, "_meta", "elicitationId", "task")


def pages_to_open(error: MCPError) -> list[Members]:
    """Return the URL elicitations in a legacy upstream's -32042, as a modern client gets them."""
    listed = error.data.get("elicitations") if isinstance(error.data, dict) else None
    return [
        {"mode": "url", "message": str(page.get("message", "")), "url": page["url"]}
        for page in (listed if isinstance(listed, list) else ())
        if isinstance(page, dict) and isinstance(page.get("url"), str)
    ]
