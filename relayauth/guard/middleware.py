"""The outermost FastMCP middleware. Calls that tools make themselves come through here too."""

import logging
from contextlib import suppress
from typing import Any

from fastmcp.exceptions import FastMCPError, NotFoundError
from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext
from mcp import MCPError

from relayauth.config.settings import Kind
from relayauth.errors import UnavailableError
from relayauth.guard import lists
from relayauth.guard.admission import Admission, admitted
from relayauth.guard.approval import USES, approved
from relayauth.guard.call import Call, DeniedError, InBandError
from relayauth.guard.refusal import Refusal, RefusedError, refusal_for
from relayauth.guard.runtime import Runtime

logger = logging.getLogger("relayauth")


class Guard(Middleware):
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    async def __call__(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> Any:
        method = context.method or ""
        kind = USES.get(method)
        # A dict is a request that has failed already, shown to middleware on its way out.
        if (kind is None and method not in lists.LISTS) or isinstance(context.message, dict):
            return await call_next(context)
        admission = admitted.get()
        if admission is None or admission.audit is not self._runtime.audit:
            # Called from Python, or mounted under a server that has let nobody in for us.
            if kind is None:
                return []
            raise _in_band(kind, Refusal(401, "A bearer token is required"))
        outer = approved.set(None)
        try:
            if kind is None:
                return await lists.visible(
                    self._runtime, admission, method, await call_next(context)
                )
            return await self._use(admission, kind, context, call_next)
        finally:
            approved.reset(outer)

    async def _use(
        self,
        admission: Admission,
        kind: Kind,
        context: MiddlewareContext[Any],
        call_next: CallNext[Any, Any],
    ) -> Any:
        call = Call(self._runtime, admission, kind, context)
        try:
            return await call.run(call_next)
        except DeniedError as error:
            raise _in_band(kind, Refusal(403, str(error))) from None
        except (RefusedError, UnavailableError) as error:
            refusal = refusal_for(error)
            admission.refuse(refusal)
            raise _in_band(kind, refusal) from None
        except Exception as error:
            if call.started or isinstance(error, NotFoundError | FastMCPError | MCPError):
                raise
            logger.exception("request %s is denied after an error", admission.request_id)
            with suppress(UnavailableError):
                admission.record("call", outcome="error", detail=type(error).__name__)
            message = f"Denied after an error; the server's log has request {admission.request_id}"
            raise _in_band(kind, Refusal(403, message)) from None


def _in_band(kind: Kind, refusal: Refusal) -> Exception:
    """A tool's error is a result, for the model to read; any other is a JSON-RPC error."""
    if kind == "tool":
        return InBandError(refusal.message, log_level=logging.DEBUG)
    return MCPError(refusal.status, refusal.message, refusal.data or None)
