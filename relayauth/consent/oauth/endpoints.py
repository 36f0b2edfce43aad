"""The endpoints that programs call: metadata, keys, tokens, revocation and registration."""

import json
from collections.abc import Awaitable, Callable
from typing import Any, cast

from mcp.server.auth.handlers.register import RegistrationHandler
from mcp.server.auth.handlers.revoke import RevocationHandler
from mcp.server.auth.handlers.token import TokenHandler
from mcp.server.auth.settings import ClientRegistrationOptions
from mcp.shared.auth import OAuthClientInformationFull
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response

from relayauth.config.consent import REGISTERED
from relayauth.consent.oauth import assertions, exchange
from relayauth.consent.oauth.clients import NOT_ALLOWED, Authenticated
from relayauth.consent.oauth.protocol import (
    METADATA_BYTES,
    OAuthError,
    Parameters,
    client_name,
    read_body,
    replayed,
)
from relayauth.consent.oauth.redemption import Redemption
from relayauth.consent.oauth.terms import meant_for_us
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.storage.records import Registered
from relayauth.errors import UnavailableError
from relayauth.guard.http.errors import as_http_error
from relayauth.guard.http.routes import scopes_supported
from relayauth.store_keys import key_of
from relayauth.windows import Window, use_one

Endpoint = Callable[[Request], Awaitable[Response]]

_NO_STORE = {"Cache-Control": "no-store", "Pragma": "no-cache"}
_GRANT_TYPES = ["authorization_code", "refresh_token", exchange.GRANT_TYPE]
_CLIENT_AUTH = ["client_secret_basic", "client_secret_post", "none"]
# Anyone may register, so these two bound what strangers can put in the store.
REGISTRATIONS = Window(key_of("consent", "registrations"), "uses", 3600, limit=500)
_KEPT_UNUSED = 86400


def in_json(endpoint: Endpoint) -> Endpoint:
    """Turns refusals and outages into the answers of RFC 6749, 5.2."""

    async def answer(request: Request) -> Response:
        if request.method == "OPTIONS":  # one that is no CORS preflight must not act as a POST
            return Response(status_code=204)
        try:
            response = await endpoint(request)
        except ClientDisconnect:
            response = Response(status_code=400)
        except OAuthError as error:
            response = JSONResponse(error.fields, error.status)
            if error.status == 401:
                response.headers["WWW-Authenticate"] = 'Basic realm="relayauth"'
        except UnavailableError as error:
            fields = OAuthError("temporarily_unavailable", as_http_error(error).message).fields
            response = JSONResponse(fields, 503, {"Retry-After": str(error.retry_after)})
        response.headers.update(_NO_STORE)
        return response

    return answer


class Endpoints:
    """The endpoints for metadata, keys, tokens and revocation."""

    def __init__(self, server: AuthorizationServer) -> None:
        self._server = server

    async def metadata(self, _request: Request) -> Response:
        """Serve the authorization server's metadata (RFC 8414).

        It is built here, since the SDK's model has no `jwks_uri`, and its builder no token
        exchange.
        """
        server = self._server
        under = f"{server.issuer}/oauth"
        document = {
            "issuer": server.issuer,
            "authorization_endpoint": f"{under}/authorize",
            "token_endpoint": f"{under}/token",
            "revocation_endpoint": f"{under}/revoke",
            "jwks_uri": f"{under}/jwks",
            "scopes_supported": scopes_supported(server.runtime.serving().engine),
            "response_types_supported": ["code"],
            "response_modes_supported": ["query"],
            "grant_types_supported": _GRANT_TYPES,
            "code_challenge_methods_supported": ["S256"],
            "token_endpoint_auth_methods_supported": _CLIENT_AUTH,
            "revocation_endpoint_auth_methods_supported": _CLIENT_AUTH,
            "authorization_response_iss_parameter_supported": True,
        }
        if server.settings.takes_assertions:
            document["grant_types_supported"] = [*_GRANT_TYPES, assertions.GRANT_TYPE]
            document["authorization_grant_profiles_supported"] = [assertions.GRANT_PROFILE]
        if registration := server.options.registration:
            document["registration_endpoint"] = f"{under}/register"
            if registration.document_hosts:
                document["client_id_metadata_document_supported"] = True
        return JSONResponse(document)

    async def jwks(self, _request: Request) -> Response:
        return JSONResponse({"keys": await self._server.keys.published()})

    async def token(self, request: Request) -> Response:
        form, client = await Parameters.of(request), None
        try:
            client = await self._server.clients.authenticate(request, form.single())
            return await self._issue(request, form, client)
        except OAuthError as error:
            asked = dict(form.pairs)
            self._server.runtime.audit.record(
                "token",
                outcome="refused",
                client=client.info.client_id if client else None,
                grant_type=asked.get("grant_type", "")[:100],
                scopes_requested=asked.get("scope", "")[:1000].split(),
                reason=error.code,
                detail=error.description,
            )
            raise

    async def revoke(self, request: Request) -> Response:
        form = await Parameters.of(request)
        # The SDK refuses a hint that it does not know, which RFC 7009, 2.2, says to ignore.
        fields = {key: value for key, value in form.single().items() if key != "token_type_hint"}
        client = await self._server.clients.authenticate(request, fields)
        redemption = Redemption(self._server, client, form)
        handler = RevocationHandler(cast(Any, redemption), cast(Any, client))
        return await handler.handle(replayed(request, fields))

    async def _issue(self, request: Request, form: Parameters, client: Authenticated) -> Response:
        if form.require("grant_type") == exchange.GRANT_TYPE:
            hint = request.headers.get("x-tenant")
            return JSONResponse(await exchange.exchange(self._server, client, form, hint))
        if form.require("grant_type") == assertions.GRANT_TYPE:
            return JSONResponse(await assertions.redeem(self._server, client, form))
        redemption = Redemption(self._server, client, form)
        handler = TokenHandler(cast(Any, redemption), cast(Any, client))
        fields = form.single()
        engine = self._server.runtime.serving().engine
        fields["scope"] = " ".join(meant_for_us(engine, fields.get("scope", "").split()))
        response: Response = await handler.handle(replayed(request, fields))
        if response.status_code != 200:
            refused = json.loads(bytes(response.body))
            raise OAuthError(refused["error"], refused["error_description"].replace("\n", "; "))
        return response


class Registrar:
    """The endpoint for dynamic client registration."""

    def __init__(self, server: AuthorizationServer) -> None:
        self._server = server

    async def register(self, request: Request) -> Response:
        handler = RegistrationHandler(cast(Any, self), ClientRegistrationOptions(enabled=True))
        return await handler.handle(replayed(request, await read_body(request, METADATA_BYTES)))

    async def register_client(self, info: OAuthClientInformationFull) -> None:
        """Check and store a new client, for the SDK's handler.

        What is changed in `info` here is what that handler answers with.
        """
        server, runtime = self._server, self._server.runtime
        given = list(map(str, info.redirect_uris or ()))
        # An editor registers every address that it could use, so the others are left out.
        if not (uris := tuple(filter(server.clients.may_register, given))):
            raise OAuthError("invalid_redirect_uri", f"{' '.join(given)[:200]} {NOT_ALLOWED}")
        try:
            name = client_name(info.client_name)
        except ValueError as error:
            raise OAuthError("invalid_client_metadata", str(error)) from None
        if (wait := await use_one(runtime.store, REGISTRATIONS)) is not None:
            raise UnavailableError(
                f"consent: over {REGISTRATIONS.limit} clients have registered in an hour", wait
            )
        # A secret that anyone can get proves nothing, so all such clients are public.
        info.client_id = REGISTERED + info.client_id
        info.token_endpoint_auth_method = "none"
        info.client_secret = info.client_secret_expires_at = None
        info.grant_types = ["authorization_code", "refresh_token"]
        info.redirect_uris = [uri for uri in info.redirect_uris or () if str(uri) in uris]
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
