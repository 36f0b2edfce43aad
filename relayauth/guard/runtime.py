"""What a protected server keeps while it runs, and the way from a token to a request."""

import logging
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

import anyio
from fastmcp import FastMCP

from relayauth.access import layers
from relayauth.access.decision import Decision
from relayauth.access.offload import working_for
from relayauth.access.principal import Principal
from relayauth.audit.log import AuditLog
from relayauth.components.inventory import Inventory
from relayauth.config.settings import Settings
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.guard.http.errors import (
    HttpError,
    as_http_error,
    bad_token,
    lacking_scopes,
    no_token,
)
from relayauth.guard.pools import Pools
from relayauth.guard.request import McpRequest
from relayauth.guard.version import PolicyVersion
from relayauth.http_clients import HttpClients
from relayauth.identity.resolver import Resolver
from relayauth.state import open_store

if TYPE_CHECKING:
    from relayauth.guard.messages.judging import AskPeople

logger = logging.getLogger("relayauth")

T = TypeVar("T")

RECHECK_SECONDS = 1.0


class Runtime:
    """What a protected server keeps while it runs: its store, audit log, inventory and policies."""

    def __init__(
        self, server: FastMCP[Any], settings: Settings, clock: Callable[[], float]
    ) -> None:
        self.server = server
        self.clock = clock
        self.store = open_store(settings.state)
        self.audit = AuditLog(settings.audit, clock)
        self.http = HttpClients()
        self.resolver = Resolver(self.store, self.audit, clock)
        self.inventory = Inventory(server)
        self.pools = Pools()
        self.relays_tasks = False
        """Whether the gateway answers every request about a task. If not, they are all denied."""
        self.ask_people: AskPeople | None = None
        """Handles each call that needs someone's yes, when approvals are on.

        If it is None, the person is asked through their client.
        """
        self.version: PolicyVersion | None = None
        """The version of the policies that is being served. It is None until the server starts."""
        self._first_settings = settings

    @property
    def settings(self) -> Settings:
        return self.version.settings if self.version else self._first_settings

    def serving(self) -> PolicyVersion:
        if self.version is None:
            raise UnavailableError("the server has not started; is its lifespan being run?")
        return self.version

    async def authenticate(
        self,
        token: str | None,
        tenant_hint: str | None = None,
        gate: Callable[[Principal], Decision] = layers.connect,
    ) -> McpRequest:
        """Verify a bearer token, apply the gate, and return the request with its caller.

        Raises HttpError with the status 401, 403 or 503.
        """
        request_id = os.urandom(8).hex()
        try:
            version = self.serving()
            if not token:
                self.audit.record(
                    "verification", request_id=request_id, outcome="refused", reason="no_token"
                )
                raise no_token(version.settings)
            # The token's tenant, its provider's checks, the claim mapping, and revocation.
            verified = await self.resolver.resolve(
                version.tenants, token, tenant_hint, request_id=request_id
            )
            working_for.set(verified.caller.tenant)
            principal = await version.principal(verified, token)
            request = McpRequest(
                self.audit,
                version,
                verified,
                principal,
                request_id,
                token,
                tenant_hint,
                store=self.store,
                clock=self.clock,
            )
            require_scopes(request, "connect", gate(principal))
        except TokenRejectedError as error:
            raise bad_token(version.settings, error) from None
        except (HttpError, UnavailableError) as error:
            raise as_http_error(error) from None
        except Exception as error:
            logger.exception("request %s: the token could not be verified", request_id)
            raise as_http_error(UnavailableError(type(error).__name__)) from None
        return request

    async def close(self) -> None:
        self.version = None
        self.resolver.close()
        await self.http.close()
        await self.store.close()
        self.audit.close()


def require_scopes(request: McpRequest, event: str, decision: Decision) -> None:
    if not decision.allowed:
        error = HttpError(403, decision.message)
        if decision.outcome == "challenge":
            error = lacking_scopes(request.version.settings, request.verified, decision.scopes)
        outcome = "challenge" if error.error else "deny"
        request.record(event, outcome=outcome, needs=decision.scopes, reason=error.message)
        raise error


async def while_token_is_valid(
    runtime: Runtime,
    request: McpRequest,
    stream: Callable[[], Awaitable[T]],
    still_allowed: Callable[[McpRequest, bool], Awaitable[bool]] | None = None,
) -> T | None:
    """Run a stream that stays open, and end it when its token is no longer good.

    Return the stream's result, or None if the token ended or cannot be checked. `still_allowed` can
    end the stream too. It is told whether the caller or the policies have changed.
    """
    outcome: list[T] = []
    failure: Exception | None = None

    async def watch() -> None:
        principal = request.principal
        with suppress(HttpError, UnavailableError):
            while True:
                left = (request.verified.good_until or float("inf")) - runtime.clock()
                await anyio.sleep(min(RECHECK_SECONDS, max(left, 0.01)))
                again = await runtime.authenticate(request.token, request.tenant_hint)
                if still_allowed and not await still_allowed(
                    again, again.principal is not principal
                ):
                    break
                principal = again.principal
        group.cancel_scope.cancel()

    async with anyio.create_task_group() as group:
        group.start_soon(watch)
        try:
            outcome.append(await stream())
        except Exception as error:  # raised below, so that it is not wrapped in a group
            failure = error
        group.cancel_scope.cancel()
    if failure:
        raise failure
    return outcome[0] if outcome else None
