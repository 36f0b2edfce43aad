"""Dynamic client registration (RFC 7591), behind the SDK's handler."""

from typing import Any, cast

from mcp.server.auth.handlers.register import RegistrationHandler
from mcp.server.auth.settings import ClientRegistrationOptions
from mcp.shared.auth import OAuthClientInformationFull
from starlette.requests import Request
from starlette.responses import Response

from relayauth.config.consent import REGISTERED
from relayauth.consent.oauth.clients import Registered
from relayauth.consent.oauth.protocol import OAuthError, read_body, replayed
from relayauth.consent.server import AuthorizationServer
from relayauth.errors import UnavailableError
from relayauth.state.store import Allowance, key_of

# Anyone may register, so these three bound what strangers can put in the store.
ALLOWANCE = Allowance(key_of("consent", "registrations"), 500, 3600)
_KEPT_UNUSED = 86400
_BODY_BYTES = 8 * 1024

_LONGEST_NAME = 80


class Registrar:
    def __init__(self, server: AuthorizationServer) -> None:
        self._server = server

    async def register(self, request: Request) -> Response:
        handler = RegistrationHandler(cast(Any, self), ClientRegistrationOptions(enabled=True))
        return await handler.handle(replayed(request, await read_body(request, _BODY_BYTES)))

    async def register_client(self, info: OAuthClientInformationFull) -> None:
        """What is changed in `info` here is what the SDK's handler answers with."""
        server, runtime = self._server, self._server.runtime
        uris = tuple(map(str, info.redirect_uris or ()))
        for uri in uris:
            if not server.clients.may_register(uri):
                raise OAuthError(
                    "invalid_redirect_uri",
                    f"{uri[:200]} is neither on loopback nor in consent.registration.redirect_uris",
                )
        name = " ".join((info.client_name or "").split()) or "Unnamed client"
        if len(name) > _LONGEST_NAME or not name.isprintable():
            raise OAuthError(
                "invalid_client_metadata",
                f"client_name must be at most {_LONGEST_NAME} printable characters",
            )
        if refused := await runtime.store.spend([ALLOWANCE]):
            raise UnavailableError(
                f"consent: over {ALLOWANCE.limit} clients have registered in an hour", refused[1]
            )
        # A secret that anyone can get proves nothing, so all such clients are public.
        info.client_id = REGISTERED + info.client_id
        info.token_endpoint_auth_method = "none"
        info.client_secret = info.client_secret_expires_at = None
        info.grant_types = ["authorization_code", "refresh_token"]
        info.scope = None  # the ceiling is the config's, and may change
        runtime.audit.record(
            "registration",
            outcome="registered",
            client=info.client_id,
            client_name=name,
            redirect_uris=uris,
        )
        record = Registered(name=name, redirect_uris=uris)
        await server.clients.add(info.client_id, record, _KEPT_UNUSED)
