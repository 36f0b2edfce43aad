"""Decides whether a caller may read a resource, without reading it."""

import asyncio
from functools import partial

from fastmcp import Context
from fastmcp.exceptions import FastMCPError, NotFoundError
from pydantic import ValidationError

from relayauth.access import layers
from relayauth.access.decision import HIDDEN, Decision
from relayauth.access.history.call_history import CallHistory
from relayauth.access.loader import Loader
from relayauth.components.inventory import Entry
from relayauth.config.limits import ADDRESS_LENGTH
from relayauth.guard.arguments.validation import arguments_of
from relayauth.guard.messages import lists
from relayauth.guard.request import McpRequest
from relayauth.guard.runtime import Runtime
from relayauth.hooks.server import canonical_uri


async def decide_read(
    runtime: Runtime, request: McpRequest, uri: object, loader: Loader
) -> tuple[Entry | None, Decision]:
    """Decide whether the caller may read a URI.

    The Decision is returned with the resource or template that the URI leads to, if there is one.
    """
    await asyncio.sleep(0)  # one request may name a thousand
    if not isinstance(uri, str) or len(uri) > ADDRESS_LENGTH:
        return None, HIDDEN
    found = None
    try:
        async with Context(fastmcp=runtime.server):
            address = await canonical_uri(runtime.server, uri)
            if (found := await lists.find(runtime, request, "resource", address, None)) is None:
                return None, HIDDEN
            validate = partial(arguments_of, found.path, {}, found.operation.input)
            history, now = (
                CallHistory(runtime.store, request.verified.sign_in, "asks"),
                runtime.clock(),
            )
            decision, _ = await layers.call(
                request.principal, found.operation, validate, now, loader, history=history
            )
    except (FastMCPError, NotFoundError, ValidationError):
        return found, HIDDEN
    return found, decision
