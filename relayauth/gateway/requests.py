"""Completions and resource subscriptions, which FastMCP leaves to the server and not to providers.

The guard has judged each of these requests before it gets here.
"""

import inspect
from contextlib import suppress
from functools import partial
from typing import Any
from weakref import WeakSet

import mcp_types as types
from fastmcp import Context, FastMCP
from fastmcp.exceptions import to_mcp_error
from fastmcp.server.dependencies import bind_request_context
from fastmcp.utilities.async_utils import call_sync_fn_in_threadpool, is_coroutine_function
from mcp import MCPError
from mcp.server.connection import Connection
from mcp.server.context import ServerRequestContext

from relayauth.components.kinds import look_up
from relayauth.gateway.components import Origin, origin_of
from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.sessions.link import Link
from relayauth.gateway.sessions.relay import Relay
from relayauth.hooks.server import completion_handler, completion_target, sdk_server
from relayauth.hooks.sessions import connection_of

Request = ServerRequestContext[Any, Any]

_MOST_SUBSCRIPTIONS = 10_000
_LONGEST_URI = 4096


def relay_completions(server: FastMCP[Any]) -> None:
    own = completion_handler(server)

    async def complete(ref: Any, argument: types.CompletionArgument, given: Any) -> Any:
        is_prompt = isinstance(ref, types.PromptReference)
        async with Context(fastmcp=server):
            target = await completion_target(server, ref.type, ref.name if is_prompt else ref.uri)
            if (origin := origin_of(target)) is None:
                if own is None or is_coroutine_function(own):
                    answer = own(ref, argument, given) if own else None
                else:
                    answer = await call_sync_fn_in_threadpool(own, ref, argument, given)
                return await answer if inspect.isawaitable(answer) else answer
            there = ref.model_copy(update={"name": origin.entry.name}) if is_prompt else ref

            async def send(link: Link, _relay: Relay) -> types.Completion | None:
                if getattr(link.session.server_capabilities, "completions", None) is None:
                    return None
                asked = {"name": argument.name, "value": argument.value}
                result = await link.session.complete(there, asked, given and given.arguments)
                return result.completion

            try:
                return await origin.request(send)
            except UpstreamError as error:
                raise to_mcp_error(error) from None

    server.add_completion_handler(complete)


def relay_subscriptions(server: FastMCP[Any]) -> None:
    """For the legacy era's `resources/subscribe`."""
    low = sdk_server(server)

    def serve(method: str, params_type: Any, act: Any) -> None:
        own = low.get_request_handler(method)

        async def handle(request: Request, params: Any) -> Any:
            with bind_request_context(request):
                async with Context(fastmcp=server):
                    found = await look_up(server, "resource", params.uri, None)
                    try:
                        if origin := origin_of(found):
                            await act(origin, params.uri, connection_of(request.session))
                            return types.EmptyResult()
                    except UpstreamError as error:
                        raise to_mcp_error(error) from None
            if own:
                return await own.handler(request, params)
            if act is _subscribe:
                raise MCPError(types.INVALID_PARAMS, "This resource has no subscriptions")
            return types.EmptyResult()  # as for one that is hidden, or was never subscribed to

        low.add_request_handler(method, params_type, handle)

    serve("resources/subscribe", types.SubscribeRequestParams, _subscribe)
    serve("resources/unsubscribe", types.UnsubscribeRequestParams, _unsubscribe)


async def _subscribe(origin: Origin, uri: str, client: Connection) -> None:
    if len(uri) > _LONGEST_URI:
        raise UpstreamError(f"A subscription's URI is over the limit of {_LONGEST_URI} characters")

    async def send(link: Link, _relay: Relay) -> None:
        link.subscribers = {key: who for key, who in link.subscribers.items() if who}
        if len(link.subscribers) >= _MOST_SUBSCRIPTIONS:
            raise UpstreamError(f"There are {_MOST_SUBSCRIPTIONS} subscriptions already")
        request = types.SubscribeRequest(params=types.SubscribeRequestParams(uri=uri))
        await link.session.send_request(request, types.EmptyResult)
        link.subscribers.setdefault(uri, WeakSet()).add(client)

    await origin.request(send)


async def _unsubscribe(origin: Origin, uri: str, client: Connection) -> None:
    """Anybody may ask this of any URI, so the answer never depends on the upstream."""
    for link in origin.connections.holding(uri):
        if client in (subscribers := link.subscribers.get(uri, WeakSet())):
            subscribers.discard(client)
            if not subscribers:
                with suppress(MCPError, UpstreamError):
                    await origin.request(partial(_cancel, link, uri))


async def _cancel(link: Link, uri: str, *_current: object) -> None:
    request = types.UnsubscribeRequest(params=types.UnsubscribeRequestParams(uri=uri))
    await link.session.send_request(request, types.EmptyResult)
