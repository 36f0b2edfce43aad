"""The state that a client carries between the rounds of one modern call."""

import json
import logging
import secrets
from dataclasses import replace
from typing import Any

from mcp import MCPError
from mcp.server.context import CallNext, HandlerResult, ServerRequestContext
from mcp.server.request_state import (
    AESGCMRequestStateCodec,
    RequestStateBoundary,
    RequestStateSecurity,
)
from mcp_types.methods import INPUT_REQUIRED_METHODS, is_input_required

from relayauth.errors import UnavailableError
from relayauth.guard.request import ConfirmationReply, Shown, authenticated
from relayauth.state.store import Store, stored_secret
from relayauth.store_keys import key_of

logger = logging.getLogger("relayauth")

ANSWER_KEY = "relayauth_confirmation"

_MARK = "relayauth:"
_KEY = key_of("secret", "request-state")


def wrap(ticket: str | None, inner: str | None, shown: Shown | None, round_: str | None) -> str:
    """Return a request state that has our part around whatever state the tool has of its own."""
    return _MARK + json.dumps([ticket, inner, shown, round_], default=str)


class SharedRequestState:
    """Seals and unseals request state with a key that all replicas share.

    It takes the place of the SDK's boundary, whose key would differ from process to process.
    """

    def __init__(self, store: Store, configured: RequestStateSecurity | None) -> None:
        self._store = store
        self._is_ours = configured is None
        self._security = configured or RequestStateSecurity.ephemeral()
        self._boundary = RequestStateBoundary(self._security, default_audience="relayauth")

    async def __call__(
        self, ctx: ServerRequestContext[Any, Any], call_next: CallNext
    ) -> HandlerResult:
        if ctx.method not in INPUT_REQUIRED_METHODS:
            return await call_next(ctx)

        async def unsealed(ctx: ServerRequestContext[Any, Any]) -> HandlerResult:
            result = await call_next(_without_our_part(ctx))
            if is_input_required(result):
                try:
                    await self._load_key()
                except UnavailableError as error:
                    if not (request := authenticated.get()) or not request.decided:
                        raise
                    logger.warning("a tool's question is lost: %s", error)
                    raise MCPError(503, "The tool ran, but its question cannot be put") from None
            return result

        if ctx.params and "requestState" in ctx.params:
            await self._load_key()
        return await self._boundary(ctx, unsealed)

    async def _load_key(self) -> None:
        """Load the shared key from the state store, unless the server has set its own.

        It is read each time it is needed, so that replicas agree even after the store is emptied.
        """
        if self._is_ours:
            key = await stored_secret(self._store, _KEY, lambda: secrets.token_hex(32))
            self._security.codec = AESGCMRequestStateCodec([key])


def _without_our_part(ctx: ServerRequestContext[Any, Any]) -> ServerRequestContext[Any, Any]:
    """Move our ticket and its answer to the request, so that the tool sees only its own."""
    request, given = authenticated.get(), ctx.params or {}
    if request is None or not ("requestState" in given or "inputResponses" in given):
        return ctx
    params, answer, ticket, shown, round_ = dict(given), None, None, None, None
    if isinstance(answers := params.get("inputResponses"), dict) and ANSWER_KEY in answers:
        answer = answers[ANSWER_KEY] or {"action": "cancel"}
        # Only the confirmation was asked, so any other answer beside it is not the tool's to see.
        del params["inputResponses"]
    if str(params.get("requestState")).startswith(_MARK):
        parts = json.loads(params["requestState"][len(_MARK) :])  # earlier releases wrote fewer
        ticket, params["requestState"], shown, round_ = [*parts, None, None][:4]
    request.reply = ConfirmationReply(ticket, answer, Shown(*shown) if shown else None, round_)
    return replace(ctx, params={key: value for key, value in params.items() if value is not None})
