"""The contents of one read, which may each have their own URI, and so their own policies."""

from collections.abc import Callable

from relayauth.components.kinds import Component
from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.sessions.messages import Members, objects_in, parsed
from relayauth.guard.messages.reads import decide_read
from relayauth.guard.request import current_request
from relayauth.guard.runtime import Runtime

_MOST_URIS = 10_000


async def without_forbidden_contents(
    runtime: Runtime,
    result: Members,
    sent_uri: str,
    is_of_this_upstream: Callable[[Component], bool],
    may_be_listed: Callable[[str], bool],
) -> Members:
    """Another URI is judged as if the caller had asked for it.

    One that no list can cover has no policy, and counts as a part of what was read.
    """
    try:
        contents = [
            {**content, "uri": parsed(content["uri"])} for content in objects_in(result["contents"])
        ]
        others = {content["uri"] for content in contents} - {sent_uri}
    except (KeyError, TypeError, ValueError):
        raise UpstreamError("The upstream's reply is malformed").logged() from None
    if len(others) > _MOST_URIS:
        raise UpstreamError(f"The upstream's reply has over {_MOST_URIS} URIs").logged()
    request, allowed = current_request(), {sent_uri}
    loader = request.loader()
    for uri in (uri for uri in others if isinstance(uri, str)):
        found, decision = await decide_read(runtime, request, uri, loader)
        if found is None:
            is_allowed = not may_be_listed(uri)
        else:
            has_rows = request.principal.action(found.operation).declared.rows
            is_allowed = decision.allowed and is_of_this_upstream(found.component) and not has_rows
        if is_allowed:
            allowed.add(uri)
    kept = [content for content in contents if content["uri"] in allowed]
    if hidden := len(contents) - len(kept):
        counts = {"shown": len(kept), "hidden": hidden}
        request.record("request", method="resources/read", outcome="allow", **counts)
    return {**result, "contents": kept}
