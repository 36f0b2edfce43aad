"""Judges the contents of one read, which may each have their own URI, and so their own policies."""

import re
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import unquote

from relayauth.access.loader import Loader
from relayauth.components.inventory import Entry
from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.sessions.messages import Members, objects_in, parsed
from relayauth.guard.messages.reads import decide_read
from relayauth.guard.request import current_request
from relayauth.guard.runtime import Runtime

_MOST_URIS = 10_000


class AllowedRead(NamedTuple):
    """A read that was allowed, and what is known of its upstream."""

    sent_uri: str
    uri_sent_for: Callable[[Entry], str | None]
    """Returns the URI that this upstream is sent for a resource, or None if it is another's."""
    may_be_listed: Callable[[str, str], bool]
    """Says whether a URI may be a spelling of something listed, other than the sent URI."""


async def without_forbidden_contents(
    runtime: Runtime, result: Members, read: AllowedRead
) -> Members:
    try:
        contents = [
            {**content, "uri": parsed(content["uri"])} for content in objects_in(result["contents"])
        ]
        others = {content["uri"] for content in contents} - {read.sent_uri}
    except (KeyError, TypeError, ValueError):
        raise UpstreamError("The upstream's reply is malformed").logged() from None
    if len(others) > _MOST_URIS:
        raise UpstreamError(f"The upstream's reply has over {_MOST_URIS} URIs").logged()
    request, allowed = current_request(), {read.sent_uri}
    loader = request.loader()
    for uri in others:
        if isinstance(uri, str) and await _is_allowed(runtime, loader, uri, read):
            allowed.add(uri)
    kept = [content for content in contents if content["uri"] in allowed]
    if hidden := len(contents) - len(kept):
        counts = {"shown": len(kept), "hidden": hidden}
        request.record("request", method="resources/read", outcome="allow", **counts)
    return {**result, "contents": kept}


async def _is_allowed(runtime: Runtime, loader: Loader, uri: str, read: AllowedRead) -> bool:
    """Judges a URI as if the caller had asked for it, or else for the resource that it is part of.

    A URI that no list can cover has no policy, and counts as a part of what was read.
    """
    request, whole = current_request(), re.split("[?#]", uri)[0]
    for spelling in dict.fromkeys((uri, uri.partition("#")[0], whole, unquote(whole))):
        found, decision = await decide_read(runtime, request, spelling, loader)
        if found is None:
            continue
        if (sent := read.uri_sent_for(found)) == read.sent_uri:
            return True  # it is what was read, in another spelling
        # Its rows would not be filtered here, and its history would not be recorded.
        action = request.principal.action(found.operation)
        needs_its_own_read = action.declared.rows or action.effects.counts_towards
        return sent is not None and decision.allowed and not needs_its_own_read
    return not read.may_be_listed(uri, read.sent_uri)
