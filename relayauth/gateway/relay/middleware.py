"""The innermost middleware of the MCP SDK's server. It answers what is for an upstream.

Each message has passed the guard's table of methods before it gets here.
"""

from collections import defaultdict
from typing import Any
from urllib.parse import unquote

import mcp_types as types
from fastmcp import Context
from fastmcp.exceptions import to_mcp_error
from mcp import MCPError
from mcp.server.context import CallNext, HandlerResult, ServerRequestContext
from mcp.shared.inbound import MCP_NAME_HEADER, decode_header_value

from relayauth.components.kinds import look_up
from relayauth.gateway.components import origin_of, uri_sent_for
from relayauth.gateway.entrance.response import ClientResponse
from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.provider import Upstreams
from relayauth.gateway.relay import news
from relayauth.gateway.relay.client import CallingClient, current_client
from relayauth.gateway.relay.completions import complete
from relayauth.gateway.relay.direct import Direct, is_plain, is_well_formed
from relayauth.gateway.relay.eras import as_legacy, as_modern
from relayauth.gateway.relay.tasks import LEGACY_CAPABILITY, Tasks
from relayauth.gateway.sessions.abilities import TASKS_EXTENSION
from relayauth.gateway.sessions.connections import Connections
from relayauth.gateway.sessions.messages import Members, parsed
from relayauth.guard.request import current_request
from relayauth.guard.runtime import Runtime
from relayauth.hooks.server import canonical_uri, completion_target, sdk_server
from relayauth.hooks.sessions import request_channel

Request = ServerRequestContext[Any, Any]


class Relay:
    """The SDK middleware that answers the requests for upstreams, and passes on all others."""

    def __init__(self, runtime: Runtime, upstreams: Upstreams) -> None:
        self._server = runtime.server
        self._upstreams = upstreams
        self._tasks = Tasks(runtime, upstreams.connections)
        self._direct = Direct(runtime, upstreams, self._tasks)

    async def __call__(self, ctx: Request, call_next: CallNext) -> HandlerResult:
        if ctx.request_id is None:
            return await call_next(ctx)
        previous = current_client.set(client := CallingClient(ctx))
        try:
            if (result := await self._answer(ctx, client)) is None:
                return self._with_our_capabilities(ctx.method, await call_next(ctx))
        except UpstreamError as error:
            raise to_mcp_error(error.logged()) from None
        finally:
            current_client.reset(previous)
        if not client.is_legacy:
            result = as_modern(result, ctx.method, sdk_server(self._server).server_info_stamp)
        # The SDK writes only parsed values.
        channel: object = request_channel(ctx.session)
        return result if isinstance(channel, ClientResponse) else parsed(result)

    async def _answer(self, ctx: Request, client: CallingClient) -> Members | None:
        """Return the result, or None to leave the request to the server.

        A request about a task is never left to the server.
        """
        match ctx.method:
            case "tools/call" | "resources/read" | "prompts/get":
                return await self._direct.answer(current_request(), ctx, client)
            case "tasks/get" | "tasks/result" | "tasks/update" | "tasks/cancel" | "tasks/list":
                _require_the_header_to_match(ctx, client)
                return await self._tasks.answer(current_request(), ctx.method, client)
            case "completion/complete" if is_well_formed(ctx):
                return await self._complete(client)
            case "resources/subscribe" | "resources/unsubscribe" if is_well_formed(ctx):
                return await self._subscribe(ctx.method, client)
            case "subscriptions/listen" if is_well_formed(ctx):
                return await self._listen(ctx, client)
        return None

    async def _complete(self, client: CallingClient) -> Members | None:
        reference = client.params["ref"]
        key = reference["name" if reference["type"] == "ref/prompt" else "uri"]
        async with Context(fastmcp=self._server):
            origin = origin_of(await completion_target(self._server, reference["type"], key))
        if origin is None:
            return None
        return as_legacy(await complete(origin.connections, origin.entry, client))

    async def _subscribe(self, method: str, client: CallingClient) -> Members | None:
        uri = client.params["uri"]
        if method == "resources/unsubscribe":
            return {} if news.unsubscribe(uri, client) else None
        upstream, sent_uri = await self._upstream_of(uri)
        if upstream is None:
            return None
        await news.subscribe(upstream, uri, sent_uri, client)
        return {}

    async def _listen(self, ctx: Request, client: CallingClient) -> Members | None:
        """Serve a `subscriptions/listen` with the news of the server and of its upstreams.

        The acknowledgement names only the URIs whose updates will be delivered.
        """
        if (bus := getattr(sdk_server(self._server), "subscriptions", None)) is None:
            return None
        params = types.SubscriptionsListenRequestParams.model_validate(client.params)
        wanted, asked = params.notifications, params.notifications.resource_subscriptions or []
        by_upstream: dict[Connections | None, dict[str, set[str]]] = defaultdict(dict)
        for uri in asked:
            upstream, sent_uri = await self._upstream_of(uri)
            by_upstream[upstream].setdefault(sent_uri, set()).add(uri)
        wants_lists = bool(
            wanted.tools_list_changed
            or wanted.prompts_list_changed
            or wanted.resources_list_changed
        )
        delivered = set(by_upstream[None])
        with news.Listening(bus, client) as listening:
            for upstream in self._upstreams.connections:
                has_own_lists = wants_lists and upstream.service_headers.needs_a_caller
                if (uris := by_upstream[upstream]) or has_own_lists:
                    delivered |= await listening.watch(upstream, uris, lists=has_own_lists)
            if wants_lists:
                self._upstreams.follow_lists()
            wanted.resource_subscriptions = [uri for uri in asked if uri in delivered]
            result = await listening.serve(ctx, params)
        return result.model_dump(mode="json", by_alias=True, exclude_none=True)

    async def _upstream_of(self, uri: str) -> tuple[Connections | None, str]:
        """Return the upstream that serves a URI, if any, and the URI to subscribe to there.

        That URI has no query that was not judged.
        """
        async with Context(fastmcp=self._server):
            address = await canonical_uri(self._server, uri)
            found = await look_up(self._server, "resource", address, None)
        if not (found and (origin := origin_of(found)) and (sent := uri_sent_for(found, address))):
            return None, uri
        # An upstream compares these URIs as text, so the caller's own escapes are kept.
        return origin.connections, uri if unquote(uri) == unquote(sent) else sent

    def _with_our_capabilities(self, method: str, result: HandlerResult) -> HandlerResult:
        if method not in ("initialize", "server/discover") or not isinstance(result, dict):
            return result
        if self._tasks.are_offered and is_plain(self._server):
            capabilities = result["capabilities"]
            if method == "initialize":
                capabilities["tasks"] = LEGACY_CAPABILITY
            else:
                capabilities.setdefault("extensions", {})[TASKS_EXTENSION] = {}
        return result


def _require_the_header_to_match(ctx: Request, client: CallingClient) -> None:
    """Raise MCPError if a task request's `Mcp-Name` header is not its `taskId`.

    The SDK compares that header with the body only for the methods that it knows.
    """
    if ctx.request and not client.is_legacy and isinstance(client.params.get("taskId"), str):
        named = decode_header_value(ctx.request.headers.get(MCP_NAME_HEADER))
        if named not in (None, client.params["taskId"]):
            raise MCPError(types.HEADER_MISMATCH, "The Mcp-Name header is not the request's taskId")
