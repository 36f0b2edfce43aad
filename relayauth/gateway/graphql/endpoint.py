"""Posts one operation to a GraphQL API."""

import asyncio
from contextlib import suppress
from typing import Any

import httpx
from fastmcp.tools.base import ToolResult
from mcp_types import TextContent
from pydantic_core import from_json, to_json

from relayauth.audit.telemetry import count_upstream_failures
from relayauth.config.limits import nested_too_deep
from relayauth.config.services import GraphQL
from relayauth.gateway.failure import RefusedError, UpstreamError, too_slow, unreachable
from relayauth.gateway.graphql.operations import Prepared
from relayauth.gateway.pausing import Sender, ServicePauses
from relayauth.gateway.tokens import UpstreamHeaders
from relayauth.guard.request import current_request
from relayauth.guard.runtime import Runtime
from relayauth.replies import read_capped

_NAME = "graphql"
_LABEL = "The GraphQL API"
_HEADERS = {
    "Accept": "application/graphql-response+json, application/json",
    "User-Agent": "relayauth",
}


def _reported(failure: UpstreamError) -> UpstreamError:
    count_upstream_failures(_NAME)
    return failure.logged()


class GraphQLEndpoint:
    """Sends operations to a GraphQL API, with the configured credentials and limits."""

    def __init__(self, config: GraphQL, runtime: Runtime) -> None:
        self._config = config
        self._clients = runtime.http
        self._service_headers = UpstreamHeaders("graphql", config, runtime.http, runtime.clock)
        self._requests = runtime.pools.upstream_requests
        self._pauses = ServicePauses(_LABEL, runtime.clock)
        count_upstream_failures(_NAME, 0)

    async def run(self, operation: Prepared, variables: dict[str, Any]) -> ToolResult:
        """Send an operation, and return the response's `data` as a tool's result.

        If the response has `errors`, the result is an error that holds them and any data.
        """
        request = {"query": operation.text, "variables": variables}
        request |= {"operationName": operation.name} if operation.name else {}
        try:
            owner = _LABEL, current_request().caller.tenant
            async with asyncio.timeout(self._config.timeout), self._requests.place(owner):
                reply = await self._post(request)
        except TimeoutError:
            raise _reported(too_slow(_LABEL, self._config.timeout)) from None
        except (httpx.HTTPError, OSError) as error:
            raise _reported(unreachable(_LABEL, error)) from None
        except UpstreamError as error:
            raise _reported(error) from None
        failed = bool(reply.get("errors"))
        shown = {k: reply[k] for k in ("data", "errors") if k in reply} if failed else reply["data"]
        return ToolResult.model_construct(
            content=[TextContent(type="text", text=to_json(shown).decode())],
            structured_content=None if failed else shown,
            is_error=failed,
        )

    async def _post(self, request: dict[str, Any]) -> dict[str, Any]:
        subject = current_request().subject
        sender = Sender(current_request().caller.tenant, self._service_headers.holder(subject))
        self._pauses.refuse_during_one(sender)
        headers = httpx.Headers(_HEADERS)
        headers.update(await self._service_headers.headers(subject))
        client = self._clients.get(self._config.ca_file)
        async with client.stream("POST", self._config.url, json=request, headers=headers) as answer:
            body = await read_capped(answer)
        self._pauses.note(sender, answer.status_code, answer.headers)
        if body is None:
            raise UpstreamError(f"{_LABEL} sent a reply over the limit of 4 MiB")
        status = answer.status_code
        if status == 401:
            self._service_headers.forget(subject)
        if not (answer.is_success or status in (400, 422)):  # those two may carry `errors`
            raise RefusedError(_LABEL, status)
        with suppress(ValueError):
            reply = None if nested_too_deep(body) else from_json(body, allow_inf_nan=False)
            if isinstance(reply, dict) and (
                reply.get("errors") or isinstance(reply.get("data"), dict)
            ):
                return reply
        raise UpstreamError(f"{_LABEL} answered HTTP {status} with no GraphQL response")
