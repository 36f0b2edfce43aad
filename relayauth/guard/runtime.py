"""What a protected server keeps while it runs, and the first layer: who is let in."""

import logging
import os
from collections.abc import Callable
from typing import Any

from fastmcp import FastMCP

from relayauth.audit.log import AuditLog
from relayauth.config.settings import Settings
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.guard import refusal
from relayauth.guard.admission import Admission
from relayauth.guard.catalog import Catalog
from relayauth.guard.refusal import RefusedError
from relayauth.guard.version import Version
from relayauth.identity.http import HttpClients
from relayauth.identity.resolver import Resolver
from relayauth.state import open_store

logger = logging.getLogger("relayauth")


class Runtime:
    def __init__(
        self, server: FastMCP[Any], settings: Settings, clock: Callable[[], float]
    ) -> None:
        self.server = server
        self.clock = clock
        self.store = open_store(settings.state)
        self.audit = AuditLog(settings.audit, clock)
        self.http = HttpClients()
        self.resolver = Resolver(self.store, self.audit, clock)
        self.catalog = Catalog(server)
        self.version: Version | None = None
        """None until the server has started."""
        self._first_settings = settings

    @property
    def settings(self) -> Settings:
        return self.version.settings if self.version else self._first_settings

    def serving(self) -> Version:
        if self.version is None:
            raise UnavailableError("the server has not started; is its lifespan being run?")
        return self.version

    async def admit(self, token: str | None, tenant_hint: str | None = None) -> Admission:
        """Raises RefusedError unless the token is good and has the connect scopes."""
        request_id = os.urandom(8).hex()
        try:
            version = self.serving()
            settings = version.settings
            if not token:
                self.audit.record(
                    "verification", request_id=request_id, outcome="refused", reason="no_token"
                )
                raise RefusedError(refusal.no_token(settings))
            verified = await self.resolver.resolve(
                version.tenants, token, tenant_hint, request_id=request_id
            )
            seat = version.seat(verified)
            admission = Admission(
                self.audit, version, verified, seat, request_id, token, tenant_hint
            )
            self.require_scopes(admission, "connect", settings.scopes.connect)
        except TokenRejectedError as error:
            raise RefusedError(refusal.bad_token(settings, error)) from None
        except UnavailableError as error:
            raise RefusedError(refusal.unavailable(error)) from None
        except RefusedError:
            raise
        except Exception as error:
            logger.exception("request %s: the token could not be verified", request_id)
            raise RefusedError(
                refusal.unavailable(UnavailableError(type(error).__name__))
            ) from None
        return admission

    def require_scopes(self, admission: Admission, event: str, scopes: tuple[str, ...]) -> None:
        if not admission.caller.scopes.issuperset(scopes):
            answer = refusal.lacking_scopes(admission.version.settings, admission.verified, scopes)
            outcome = "challenge" if answer.error else "deny"
            admission.record(event, outcome=outcome, needs=scopes, reason=answer.message)
            raise RefusedError(answer)

    async def close(self) -> None:
        self.version = None
        self.resolver.close()
        await self.http.close()
        await self.store.close()
        self.audit.close()
